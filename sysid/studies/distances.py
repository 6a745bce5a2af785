"""How far a model is from the true one, and how fast that grows as its entries move.

A *change* is one of the matrix [A B offset; C D sensor_offset]. Each distance is a sum of norms,
and `squares` gives the square of each to first order, with a column for each change.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sysid.common.checks import Array
from sysid.data.log import Log
from sysid.data.model import Model
from sysid.model.fitted import FittedModel
from sysid.posing.scaling import Frame
from sysid.studies.cases import model_error

_FREQUENCIES = 200  # over five decades, neighbours are 6% apart


@dataclass(frozen=True, eq=False)
class EntryDistance:
    """Error (59), for a model whose sensors are its states."""

    truth: Model
    name: ClassVar = "entries"
    description: ClassVar = "distance (59) from the true A and B, in the log's units"

    def of(self, model: Model) -> float:
        return model_error(model, self.truth)

    def squares(self, changes: Array) -> Array:
        n, m = self.truth.B.shape
        of_A, of_B = changes[:, :n, :n] / n, changes[:, :n, n:-1] / np.sqrt(n * m or 1)
        return np.array([np.sum(part**2, axis=(1, 2)) for part in (of_A, of_B)])


class ResponseDistance:
    """The relative RMS error of the frequency response, which no choice of states changes.

    Frequencies are spaced as on a Bode plot, from one cycle a run up to Nyquist's, and channels
    count in units of their standard deviations. With no inputs, 1/det(zI − A) is the response.
    """

    name: ClassVar = "response"
    description: ClassVar = "relative error of the frequency response"

    def __init__(self, truth: Model, runs: Sequence[Log]) -> None:
        self._truth, longest = truth, max(len(run.states) for run in runs)
        self._z = np.exp(1j * np.geomspace(2 * np.pi / longest, np.pi, _FREQUENCIES))
        inputs = Frame.of(np.vstack([run.inputs for run in runs])).unit
        sensors = Frame.of(np.vstack([run.states for run in runs])).unit
        weights = inputs / sensors[:, None] if len(inputs) else np.ones((1, 1))
        self._true_response = self._response(truth)
        self._weights = weights / (np.linalg.norm(weights * self._true_response) or 1)

    def of(self, model: Model) -> float:
        return float(np.linalg.norm(self._weights * (self._response(model) - self._true_response)))

    def squares(self, changes: Array) -> Array:
        truth, (n, m) = self._truth, self._truth.B.shape
        total = np.zeros(len(changes))
        for resolvent, response in zip(
            np.linalg.inv(self._pencil(truth)), self._true_response, strict=True
        ):
            if m:
                left = np.hstack([truth.C @ resolvent, np.eye(len(truth.C))])
                moved = left @ changes[..., :-1] @ np.vstack([resolvent @ truth.B, np.eye(m)])
            else:
                trace = np.einsum("ij,kji->k", resolvent, changes[:, :n, :n])
                moved = response * trace[:, None, None]
            total += np.sum(np.abs(self._weights * moved) ** 2, axis=(1, 2))
        return total[None]

    def _pencil(self, model: Model) -> np.ndarray:
        return self._z[:, None, None] * np.eye(len(model.A)) - model.A

    def _response(self, model: Model) -> np.ndarray:
        if not model.B.size:
            return 1 / np.linalg.det(self._pencil(model))[:, None, None]
        later = self._z[:, None, None] ** (self._truth.delay - model.delay)
        return (model.C @ np.linalg.solve(self._pencil(model), model.B[None]) + model.D) * later


Distance = EntryDistance | ResponseDistance


def distance_from(truth: FittedModel, runs: Sequence[Log]) -> Distance:
    """A dead time changes which states a model has, so then only its response compares."""
    model = truth.model
    measured = (
        np.array_equal(model.C, np.eye(len(model.A))) and not truth.longest_dead_times().any()
    )
    return EntryDistance(model) if measured else ResponseDistance(model, runs)
