"""The models near a fit's own: drawn at random, or moved a little to see what follows."""

from dataclasses import replace

import numpy as np

from sysid.common.checks import Array, whole_number
from sysid.common.errors import InputError
from sysid.data.model import Model, joint_matrix
from sysid.data.structure import entry_limits
from sysid.model.parameter_table import ParameterTable
from sysid.posing.posing import delays
from sysid.result.record import FitRecord
from sysid.uncertainty.covariance import directions
from sysid.use.fitted import level_of, moved_values, run_values, tangent_of

_TRIES = 200  # to draw within the bounds, after which the last is moved onto them


class Variations:
    """A change is of the parameters of equations, or else of the first entries of the matrices."""

    def __init__(self, fit: FitRecord) -> None:
        self._fit, found, model = fit, fit._estimates, fit.model
        self.covariance, self._tangent = fit._joint_covariance, tangent_of(fit)
        self._late = delays(fit.settings, model.sensor_names)[:, None]
        self._named = False
        if (
            self._tangent
            and found
            and found.covariance is not None
            and np.isfinite(found.covariance).all()
        ):
            self._named, self.covariance, binding = True, found.covariance, self._tangent.binding
            own = ParameterTable.of(binding, np.ones(len(binding.parameters)))
            names = [
                name if name in binding.parameters else name.rpartition("[")[0]
                for name in found.names
            ]
            columns = [binding.parameters.index(name) for name in names]
            self._values, self._scales = found.table[:, 0], own.scales[columns]
            self._limits = own.least[columns], own.most[columns]
            return
        joint = joint_matrix(model)
        limits = np.array([joint - np.inf, joint + np.inf])
        if not fit.settings.equations:
            given = model.state_names, model.input_names, model.hidden
            limits[:, : len(model.A), :-1] = entry_limits(fit.settings.structure, *given)
        self._values = joint.ravel()[: len(self.covariance)]
        self._limits = tuple(limits.reshape(2, -1)[:, : len(self.covariance)])
        self._scales = np.zeros(len(self._values), dtype=bool)

    def model(self, change: Array, *, resized: bool = False) -> Model:
        """Unless `resized`, it has the states and the delays of the fit's own."""
        fit, tangent = self._fit, self._tangent
        if not (self._named and tangent):
            M, n = joint_matrix(fit.model), len(fit.model.A)
            M.flat[: len(change)] += change
            return replace(
                fit.model,
                A=M[:n, :n],
                B=M[:n, n:-1],
                offset=M[:n, -1],
                C=M[n:, :n],
                D=M[n:, n:-1],
                sensor_offset=M[n:, -1],
            )
        values = self._row(change)
        tangent = tangent.sized_for(values) if resized else tangent
        joint = np.nan_to_num(tangent.stepped(values))
        joint[-len(fit.model.C) :, -1] += level_of(fit)
        return tangent.model(joint)

    def dead_times(self, change: Array) -> Array:
        """In steps, from each input to each sensor's report."""
        if not self._tangent:
            return 1.0 * self._late + self._fit.model.delay
        return self._late + self._tangent.dead_times(self._row(change))

    def drawn(self, rows: Array, rng: np.random.Generator) -> Model:
        """A parameter that keeps its sign is Gaussian in its logarithm."""
        values, (low, high) = self._values, self._limits
        for _ in range(_TRIES):
            change = rng.standard_normal(len(rows)) @ rows
            shares = np.divide(change, values, out=0 * change, where=self._scales)
            moved = np.where(self._scales, values * np.exp(shares), values + change)
            if ((low <= moved) & (moved <= high)).all() and self._steady(moved - values):
                break
        change = np.clip(moved, low, high) - values
        while not self._steady(change) and np.abs(change).max() > 0:
            change /= 2
        return self.model(change, resized=True)

    def _steady(self, change: Array) -> bool:
        return not self._fit.settings.structure.stable or abs(self.model(change).poles[0]) < 1

    def _row(self, change: Array) -> Array:
        fit, row = self._fit, run_values(self._fit)[0]
        if not (self._named and self._tangent and fit._estimates):
            return row
        return row + moved_values(self._tangent.binding, fit._estimates.names, change, 0)


def draws(fit: FitRecord, count: int, seed: int | None) -> list[Model]:
    count = whole_number("count", count, least=1)
    rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, least=0))
    near = Variations(fit)
    if not np.isfinite(near.covariance.diagonal()).all():
        raise InputError(
            "The log does not determine the model, so there is no spread to draw from. "
            "fit.warnings names the cause."
        )
    rows = directions(near.covariance, most=len(near.covariance))
    return [near.drawn(rows, rng) for _ in range(count)]
