"""The Cramér–Rao bound: the least error that an unbiased estimate from these samples can expect.

The information is that of the estimator's own likelihood, taken at the true system, with the noises
and each run's initial state unknown too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.data.controller import Controller
from sysid.data.log import Log, beyond_limits
from sysid.estimate.censoring import SampleWeights
from sysid.estimate.likelihood import Likelihood
from sysid.model.fitted import FittedModel
from sysid.model.modes import cut_at_long_gaps
from sysid.model.parameters import CLEAN
from sysid.posing.posing import blanked
from sysid.studies.distances import Distance

_SINGULAR = 1e-13  # information, relative to that of each entry alone, that is only rounding


@dataclass(frozen=True, eq=False)
class Truth:
    """A system. A fit must find those of its values that have a variance."""

    fitted: FittedModel
    unknowns: int
    controller: Controller | None = None


def least_error(
    truth: Truth,
    logs: Sequence[Log],
    own: Sequence[int],
    distance: Distance,
    level_steps: tuple[int, ...] = (),
) -> float:
    """With each norm of `distance` at its RMS, for logs like those runs of the fit. It is infinite
    if the samples do not determine the model, and otherwise zero if there is no noise."""
    fitted = truth.fitted if truth.fitted.settings.offset else truth.fitted.uncentred()
    problem = fitted.posed(blanked(logs, beyond_limits(logs)), level_steps=level_steps)
    weights = SampleWeights.of(logs, fitted.settings)
    if problem.trimmed().equations < truth.unknowns:
        return np.inf
    plant = fitted.plant(problem, own)
    at = fitted.parameters(plant, expected=False)
    if at.level < CLEAN**2 or not truth.unknowns:
        return 0.0

    problem = cut_at_long_gaps(problem, fitted.model.A)
    with np.errstate(all="ignore"):  # an unstable filter may overflow, and then knows nothing
        if weights:
            problem = weights.weighed(Likelihood(problem, plant), at, fitted.scaling)
        if controller := truth.controller:
            gains, dither = controller.scaled(*fitted.frames)
            problem, at = (
                replace(problem, law=controller._law),
                replace(at, law=gains, dither=dither),
            )
        derivatives = Likelihood(problem.trimmed(), plant).derivatives(at, precise=True)
        information = derivatives.information_on(np.flatnonzero(plant.free))

    axes, singular = _error_axes(information)
    steps = np.zeros((len(axes), *plant.free.shape))
    steps[:, plant.free] = axes
    squares = distance.squares(fitted.model_changes(plant.changes(steps)))
    # A direction with no information is harmless if it only redefines the hidden states.
    if singular.all() or squares[:, singular].sum() > squares[:, ~singular].sum():
        return np.inf
    return float(np.sqrt(squares.sum(axis=1)).sum())


def _error_axes(information: Array) -> tuple[Array, Mask]:
    """Rows whose Gram matrix is the inverse, and those of them that only rounding limits."""
    unit = np.maximum(information.diagonal(), np.finfo(float).tiny) ** -0.5
    unit[information.diagonal() <= 0] = 1
    values, vectors = np.linalg.eigh(information * np.outer(unit, unit))
    return (vectors / np.sqrt(np.maximum(values, _SINGULAR))).T * unit, values < _SINGULAR
