"""What lies between a plant and its samples, as states that follow the plant's own.

- An input that was not logged has an **error**, which takes a random walk across each gap.
- A sensor that a varying plant computes has a **reading**.
- A **level** for each sensor adds to its reading. It is drawn afresh for each run, which gives
  baselines, and at each step of level. With drift it also takes a random walk, and follows a
  **slope** that takes one too.
- A sensor that averages reads a **sum**, which is cleared where its window begins. Windows that
  overlap take turns on several sums, each with a column of samples to itself.

The matrices are for one step. At uneven times the kernel scales them to each row's interval.
"""

from collections.abc import Sequence

import numpy as np

from sysid.common.checks import Array, Index
from sysid.kernel.system import ALIKE, Observations, System
from sysid.posing.problem import Problem


class Sensing:
    def __init__(self, problem: Problem, n: int, computed: Sequence[int] = ()) -> None:
        """For a plant of n states."""
        sensors, steps = problem.sensors, len(problem.samples)
        self._problem, self._n = problem, n
        self._guessed, self._computed = problem.guessed, list(computed)
        first_level = n + len(self._guessed) + len(computed)
        self.levels = first_level + np.arange(sensors if problem.baselines or problem.drift else 0)
        self._slopes = self.levels[: sensors if problem.drift else 0] + sensors
        self._first_sum = first_level + len(self.levels) + len(self._slopes)
        self.wandering = len(self.levels) + 2 * len(self._slopes)  # variances to estimate

        sums = [
            (k, rows)
            for k in np.flatnonzero(problem.windows > 1).tolist()
            for rows in _turns(problem, k)
        ]
        self._summed = [k for k, _ in sums]
        self.sensor_of = np.append(np.arange(sensors), self._summed).astype(np.intp)  # each column

        y = problem.samples[:, :sensors]
        if problem.windows.max() > 1:
            y = np.full((steps, len(self.sensor_of)), np.nan)
            y[:, :sensors] = np.where(problem.windows > 1, np.nan, problem.samples[:, :sensors])
        fresh = np.zeros((steps, self._first_sum + len(sums)), dtype=bool)
        fresh[problem.first] = True
        fresh[np.ix_(problem.stepped, self.levels)] = True
        for number, (k, rows) in enumerate(sums):
            y[rows, sensors + number] = problem.samples[rows, k]
            fresh[problem.window_starts(k)[rows], self._first_sum + number] = True
        if problem.unlogged is not None:
            fresh[:, n : n + len(self._guessed)] |= ~problem.unlogged[:, self._guessed]
        noise = ALIKE if problem.noise is None else problem.noise[:, self.sensor_of]
        series = y, problem.drive, fresh, noise, problem.row
        self.data = Observations._make(map(np.ascontiguousarray, series))

    def extended(self, plant: System, wander: Array) -> System:
        """`wander` holds the variances of the levels where they are drawn, and then of what the
        levels and the slopes each add over the drift's span."""
        size, n, sensors = self.data.fresh.shape[1], self._n, len(plant.C)
        if size == n:
            return plant
        varying = plant.varying._replace(sensed=size) if plant.varying else None
        levels, slopes, summed = self.levels, self._slopes, self._summed
        A, Q, prior = np.eye(size), np.zeros((size, size)), np.zeros(size)
        B, C = np.zeros((size, plant.B.shape[1])), np.zeros((sensors + len(summed), size))
        A[:n, :n], B[:n], C[:sensors, :n], Q[:n, :n] = plant.A, plant.B, plant.C, plant.Q
        prior[:n], prior[levels] = plant.prior, wander[: len(levels)]
        C[range(len(levels)), levels] = 1
        errors, guessed = n + np.arange(len(self._guessed)), self._guessed
        if self._problem.wobble is not None:
            A[:n, errors], C[:sensors, errors] = plant.B[:, guessed], plant.D[:, guessed]
            Q[errors, errors] = self._problem.wobble[guessed]
        C[self._computed, n + len(errors) + np.arange(len(self._computed))] = 1
        if span := self._problem.drift:
            walk, trend = wander[sensors:].reshape(2, sensors)
            A[levels, slopes], prior[slopes] = 1 / span, trend
            Q[levels, levels], Q[slopes, slopes] = walk / span, trend / span

        sums = self._first_sum + np.arange(len(summed))
        windows = self._problem.windows[summed, None]
        A[sums] += C[summed]
        B[sums] = plant.D[summed]
        C[sensors:] = A[sums] / windows
        D = np.vstack([plant.D, B[sums] / windows])
        return System(A, B, C, D, Q, np.append(plant.R, plant.R[summed]), prior, varying)

    def by_sensor(self, columns: Array) -> Array:
        """Values for the columns of `data.y`, gathered into one column for each sensor."""
        sensors = self._problem.sensors
        if not self._summed:
            return columns[:, :sensors]
        gathered = np.where(self._problem.windows > 1, np.nan, columns[:, :sensors])
        for column, k in enumerate(self._summed, start=sensors):
            own = ~np.isnan(self.data.y[:, column])
            gathered[own, k] = columns[own, column]
        return gathered


def _turns(problem: Problem, sensor: int) -> list[Index]:
    """The rows at which a sensor that averages has a sample, dealt out so that no two of one turn
    have windows that overlap."""
    rows = np.flatnonzero(~problem.unknown[:, sensor] & problem.has_whole_window(sensor))
    starts = problem.window_starts(sensor)[rows]
    earlier_in_window = np.arange(len(rows)) - np.searchsorted(rows, starts)
    turns = earlier_in_window.max(initial=0) + 1
    return [rows[turn::turns] for turn in range(turns)]


def averaged(problem: Problem, readings: Array) -> Array:
    """Each sensor's mean over the window that ends at each row, or as much as its run has."""
    means = readings.copy()
    for k in np.flatnonzero(problem.windows > 1).tolist():
        # Each row counts for the time until the next, and the window's last for one step.
        starts, intervals = problem.window_starts(k), np.diff(problem.elapsed) * problem.linked[:-1]
        totals = np.append(0, np.cumsum(readings[:-1, k] * intervals))
        length = problem.elapsed - problem.elapsed[starts] + 1
        means[:, k] = (totals - totals[starts] + readings[:, k]) / length
    return means
