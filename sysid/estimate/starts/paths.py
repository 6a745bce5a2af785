"""A gain, a time constant and a dead time for each path to one sensor, by output error.

A grid finds each input's path beside the others', and Gauss–Newton steps refine them together.
Each sample is taken less a share of the one before, so that a slow disturbance does little harm.
Times are in steps, and gains in scaled units.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import chdtri

from sysid.common.checks import Array, Index
from sysid.common.policy import POLICY
from sysid.posing.problem import Problem

FASTEST = 0.25  # steps: the least time constant, since any below it look alike
_MOST_SAMPLES, _MOST_RUNS, _MOST_STEPS = 1000, 12, 20_000  # that are screened
_TIME_CONSTANTS = 10  # on the grid
_PASSES = 2  # over the inputs, since one wrong path blurs the others
_ITERATIONS = 8
_FIRST_SHARE = 0.9  # of the sample before: at first the other inputs are slow disturbances
_NOISE_ORDER = 4  # of the autoregression that predicts the output errors
_DIFFERENCE = 1e-4


class Path(NamedTuple):
    input: int
    gain: float
    time_constant: float
    dead_time: float
    dead_time_stderr: float


class SensorPaths(NamedTuple):
    paths: list[Path]  # those that matter
    level: float  # with every input at its centre
    variance: float  # of the errors in predicting its next sample


def screened_paths(
    problem: Problem, sensor: int, dead_times: Sequence[Index]
) -> SensorPaths | None:
    """Each input is tried at its `dead_times`. None if the sensor has too few samples."""
    screen = _Screen(problem, sensor)
    unknowns = 3 * problem.m + screen.levels.shape[1] + _NOISE_ORDER
    if len(screen.samples) < POLICY.equations_per_unknown * unknowns:
        return None
    shapes: dict[int, Array] = {}  # by input: the time constant's logarithm, and the dead time
    for _ in range(_PASSES):
        for j, tried in enumerate(dead_times):
            shapes.pop(j, None)
            if (shape := screen.best_on_grid(j, tried, shapes)) is not None:
                shapes[j] = shape
        shapes, stderrs = screen.refined(shapes)
        coefficients, errors = screen.output_errors(shapes)
        screen.share = float(np.clip(errors[1:] @ errors[:-1] / (errors @ errors + 1e-30), 0, 1))

    paths = [
        Path(j, gain, float(np.exp(shape[0])), shape[1], stderr)
        for (j, shape), gain, stderr in zip(shapes.items(), coefficients, stderrs, strict=False)
    ]
    level = np.mean(coefficients[len(paths) :][: screen.runs])
    windows = np.lib.stride_tricks.sliding_window_view(errors, _NOISE_ORDER + 1)
    innovations = _unexplained(windows[:, :-1], windows[:, -1])
    return SensorPaths(paths, float(level), float(np.mean(innovations**2)))


class _Screen:
    """One sensor's samples, and the inputs at whole steps with the runs end to end."""

    def __init__(self, problem: Problem, sensor: int) -> None:
        clock = problem.clock(0)
        clock = clock - clock[0]
        usable = ~problem.unknown[:, sensor] & (problem.run <= _MOST_RUNS) & (clock < _MOST_STEPS)
        rows = np.flatnonzero(usable)[:_MOST_SAMPLES]
        self.samples, self.share = problem.samples[rows, sensor], _FIRST_SHARE
        # A mean describes the middle of its window.
        self._times = clock[rows] - (problem.windows[sensor] - 1) / 2
        self._begins = clock[rows] - problem.elapsed[rows]
        self._follows = np.append(False, np.diff(problem.run[rows]) == 0)
        self._slowest = max(problem.duration, 2.0)

        steps = np.arange(np.ceil(clock[rows].max(initial=0)) + 2)
        held = np.searchsorted(clock, steps, side="right") - 1
        self._inputs = problem.drive[held, : problem.m]
        self._fresh = np.append(True, np.diff(problem.run[held]) > 0)

        # Each run has a level, and a decay from wherever it began.
        of_run = problem.run[rows, None] == np.unique(problem.run[rows])
        self.runs, self.levels = of_run.shape[1], of_run.astype(float)
        self._elapsed = problem.elapsed[rows, None]

    def best_on_grid(self, j: int, dead_times: Index, others: dict[int, Array]) -> Array | None:
        """None if the input explains no more than chance would."""
        basis = np.linalg.qr(self._whitened(self._regressors(others)))[0]
        target = self._whitened(self.samples)
        target = target - basis @ (basis.T @ target)
        rows = np.maximum(self._times[:, None] - dead_times, self._begins[:, None])
        rows = rows.round().astype(np.intp)
        time_constants = np.geomspace(1, self._slowest / 2, _TIME_CONSTANTS)
        explained = np.empty((len(time_constants), len(dead_times)))
        for i, time_constant in enumerate(time_constants):
            columns = self._whitened(self._lagged(j, time_constant)[rows])
            energy = np.sum(columns**2, axis=0)
            new_energy = energy - np.sum((basis.T @ columns) ** 2, axis=0)
            explained[i] = (target @ columns) ** 2 / np.maximum(new_energy, 1e-9 * energy + 1e-30)

        variance = (target @ target - explained.max()) / len(target)
        if not explained.max() > variance * chdtri(1, POLICY.screening_level / len(dead_times)):
            return None
        row, column = np.unravel_index(explained.argmax(), explained.shape)
        return np.array([np.log(time_constants[row]), dead_times[column]])

    def refined(self, shapes: dict[int, Array]) -> tuple[dict[int, Array], Array]:
        """With the standard errors of the dead times. The gains are eliminated at each step."""
        if not shapes:
            return shapes, np.empty(0)
        target = self._whitened(self.samples)
        least, most = [np.log(FASTEST), 0], [np.log(2 * self._slowest), self._slowest]

        def errors(point: Array) -> Array:
            regressors = self._regressors(dict(zip(shapes, point, strict=True)))
            return _unexplained(self._whitened(regressors), target)

        point = np.array(list(shapes.values()))
        here, nudges = errors(point), _DIFFERENCE * np.eye(point.size).reshape(-1, *point.shape)
        for _ in range(_ITERATIONS):
            slopes = np.transpose([errors(point + nudge) - here for nudge in nudges]) / _DIFFERENCE
            step = np.linalg.lstsq(slopes, -here, rcond=1e-6)[0].reshape(point.shape)
            trials = (np.clip(point + step / 4**k, least, most) for k in range(3))
            # A step must gain more than one standard error does.
            enough = here @ here * (1 - 1 / len(here))
            better = next((trial for trial in trials if np.sum(errors(trial) ** 2) < enough), None)
            if better is None:
                break
            point, here = better, errors(better)
        variances = np.linalg.pinv(slopes.T @ slopes).diagonal() * np.mean(here**2)
        return dict(zip(shapes, point, strict=True)), np.sqrt(np.abs(variances[1::2]))

    def output_errors(self, shapes: dict[int, Array]) -> tuple[Array, Array]:
        """The gains, the levels and the decays; and what they leave of the samples."""
        regressors = self._regressors(shapes)
        coefficients = np.linalg.lstsq(self._whitened(regressors), self._whitened(self.samples))[0]
        return np.asarray(coefficients, float), self.samples - regressors @ coefficients

    def _regressors(self, shapes: dict[int, Array]) -> Array:
        responses = []
        for j, (log_time_constant, dead_time) in shapes.items():
            lagged = self._lagged(j, np.exp(log_time_constant))
            times = np.maximum(self._times - dead_time, self._begins)
            responses.append(np.interp(times, np.arange(len(lagged)), lagged))
        decays = []
        if shapes:
            typical = np.exp(np.mean([shape[0] for shape in shapes.values()]))
            decays.append(self.levels * np.exp(-self._elapsed / typical))
        return np.column_stack([*responses, self.levels, *decays])

    def _lagged(self, j: int, time_constant: float) -> Array:
        """The input through a lag of unit gain, which is at rest as each run begins."""
        pole, u = np.exp(-1 / time_constant), self._inputs[:, j]
        pushes = np.where(self._fresh, u, (1 - pole) * np.roll(u, 1))
        bands = np.array([np.ones(len(u)), -pole * ~np.roll(self._fresh, -1)])
        return np.asarray(lapack.dtbtrs(bands, pushes[:, None], uplo="L", diag="U")[0][:, 0])

    def _whitened(self, series: Array) -> Array:
        """A run's first sample has no other before it, and keeps a small weight."""
        own = np.where(self._follows, 1, np.sqrt(1.01 - self.share**2))
        return np.asarray(
            (own * series.T - self.share * self._follows * np.roll(series.T, 1, -1)).T
        )


def _unexplained(regressors: Array, target: Array) -> Array:
    return np.asarray(target - regressors @ np.linalg.lstsq(regressors, target)[0])
