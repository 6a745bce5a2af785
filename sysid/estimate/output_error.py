"""The likelihood of a model with no disturbances, as least squares on its free simulation.

Each run's initial state and each sensor's variance are solved for, so the point is θ alone. A step
costs a third of one of scoring, and ends near enough to the filter's optimum to compare models.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array
from sysid.estimate.likelihood import Likelihood
from sysid.estimate.objective import Quadratic
from sysid.kernel.output_error import differentiate
from sysid.model.modes import runs_away
from sysid.model.parameters import LEAST_VARIANCE, Parameters

_LEAST_METRIC = 1e-3  # of the mean, so that a weakly determined entry does not leap


def is_output_error(likelihood: Likelihood, at: Parameters) -> bool:
    """Whether the model is a stable free one whose only noises are its sensors' unknown ones."""
    problem, plant = likelihood.problem, likelihood.plant
    other_noises = at.q.any() or len(at.wander) or problem.guessed or problem.law
    weighed = problem.noise is not None or not problem.sensor_noise.free.all()
    if other_noises or weighed or plant.varies or not plant.copies:
        return False
    return not runs_away(problem, at.theta)


class _Simulation(NamedTuple):
    point: bytes
    matrices: tuple[Array, ...]
    begin: Array  # each run's best initial state
    variances: Array  # of each sensor's errors
    value: float


class OutputError:
    """For one descent from `like`."""

    def __init__(self, likelihood: Likelihood, like: Parameters) -> None:
        self._likelihood, self._like = likelihood, like
        data, self._free = likelihood.data, likelihood.plant.free.ravel()
        self._jacobian = likelihood.jacobian(like)
        rows, columns = np.nonzero(~np.isnan(data.y))
        self._sensor = likelihood.sensing.sensor_of[columns]
        self._counts = np.bincount(self._sensor, minlength=len(like.r))
        edges = np.append(np.searchsorted(rows, np.flatnonzero(data.fresh[:, 0])), len(rows))
        self._runs = [slice(*ends) for ends in pairwise(edges)]

        system = likelihood.system(like)
        self._precision = np.diag(1 / np.maximum(system.prior, LEAST_VARIANCE))
        self._variances = like.r
        # The matrices are a constant plus multiples of the entries.
        self._constant = likelihood.system(replace(like, theta=like.theta * ~likelihood.plant.free))
        self._ends = np.cumsum([matrix.size for matrix in system.matrices[:4]])
        self._last: _Simulation | None = None

    def parameters(self, point: Array) -> Parameters:
        self.value(point)
        assert self._last
        return replace(
            self._like, theta=point.reshape(self._like.theta.shape), r=self._last.variances
        )

    def value(self, point: Array) -> float:
        if self._last and self._last.point == point.tobytes():
            return self._last.value
        matrices, n = self._matrices(point), len(self._precision)
        begin, weights = np.zeros((len(self._runs), n)), 1 / self._variances[self._sensor]
        errors, slopes = self._simulated(matrices, begin, n)
        try:
            for run, cells in enumerate(self._runs):
                weighted = slopes[cells].T * weights[cells]
                normal = weighted @ slopes[cells] + self._precision
                begin[run] = np.linalg.solve(normal, weighted @ errors[cells])
                errors[cells] -= slopes[cells] @ begin[run]
        except np.linalg.LinAlgError:
            return np.inf
        squares = np.bincount(self._sensor, errors**2, len(self._counts))
        variances = np.maximum(squares / np.maximum(self._counts, 1), LEAST_VARIANCE)
        deviance = self._counts @ np.log(variances) + np.sum(begin @ self._precision * begin)
        value = float(deviance / 2) if np.isfinite(deviance) else np.inf
        self._last = _Simulation(point.tobytes(), matrices, begin, variances, value)
        return value

    def quadratic(self, point: Array) -> Quadratic:
        self.value(point)
        assert self._last
        _, matrices, begin, self._variances, _ = self._last
        size, n = self._jacobian.size, len(self._precision)
        errors, slopes = self._simulated(matrices, begin, size + n)
        weights = self._variances[self._sensor] ** -0.5
        slopes *= weights[:, None]

        placed = np.zeros((size, size))
        for cells in self._runs:  # each with its initial state eliminated
            gram = slopes[cells].T @ slopes[cells]
            shared = gram[size:, :size]
            normal = gram[size:, size:] + self._precision
            placed += gram[:size, :size] - shared.T @ np.linalg.solve(normal, shared)
        free = np.flatnonzero(self._free)
        places = self._jacobian.place[: len(free)]
        gradient, information = np.zeros(len(point)), np.zeros((len(point), len(point)))
        gradient[free] = -((errors * weights) @ slopes)[places]
        information[free[:, None], free] = placed[places[:, None], places]
        metric = np.abs(information.diagonal())
        metric = np.maximum(metric, _LEAST_METRIC * metric.mean() + 1e-12)
        plant = self._likelihood.plant
        return Quadratic(gradient, information, metric, plant.lower.ravel(), plant.upper.ravel())

    def _matrices(self, point: Array) -> tuple[Array, ...]:
        """A, B, C and D."""
        jacobian, entries = self._jacobian, self._constant.vector()
        moving = np.append(point[self._free], self._like.r)
        entries[jacobian.entries] += jacobian.values * moving[jacobian.parameters]
        begins = [0, *self._ends[:-1]]
        parts = zip(begins, self._ends, jacobian.shapes, strict=False)
        return tuple(entries[begin:end].reshape(shape) for begin, end, shape in parts)

    def _simulated(
        self, matrices: tuple[Array, ...], begin: Array, columns: int
    ) -> tuple[Array, Array]:
        errors, slopes = np.empty(len(self._sensor)), np.zeros((len(self._sensor), columns))
        work, data = np.zeros((begin.shape[1], columns)), self._likelihood.data
        differentiate(matrices, data, self._jacobian.table, begin, work, errors, slopes)  # type: ignore[arg-type]
        return errors, slopes
