"""Averages and levels roughly undone, for the starts, which know none of them."""

from dataclasses import replace

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.posing.problem import Problem

_DEGREE = 4  # of a trend: enough for one swing up and down, which a slow pole would otherwise draw


def detrended(problem: Problem) -> Problem:
    """An average moves to the middle of its window. Each run, or each stretch between steps of
    level, loses its means or its trends."""
    if problem.plain:
        return problem
    samples, drive = problem.samples.copy(), problem.drive.copy()
    for k, back in enumerate((problem.windows - 1) // 2):
        samples[:, k] = np.roll(np.where(problem.step_in_run < back, np.nan, samples[:, k]), -back)
    if problem.baselines or problem.drift:
        inputs = drive[:, : drive.shape[1] - problem.offset]
        for series in (samples, inputs):
            series -= _trends(problem, series, ~np.isnan(series))
    windows = np.ones_like(problem.windows)
    undone = replace(problem, baselines=False, drift=0, stepped=np.zeros_like(problem.stepped))
    return replace(undone, samples=samples, drive=drive, windows=windows)


def _trends(problem: Problem, series: Array, seen: Mask) -> Array:
    new_level = problem.first | problem.stepped
    begins, stretch = np.flatnonzero(new_level), np.cumsum(new_level) - 1

    def mean(values: np.ndarray) -> Array:
        totals = np.add.reduceat(np.where(seen, values, 0), begins)
        return (totals / np.maximum(np.add.reduceat(1 * seen, begins), 1))[stretch]

    trends, time = mean(series), 1.0 * problem.elapsed[:, None]
    shapes = [np.ones(series.shape)]  # orthogonal polynomials, on each stretch's own samples
    while problem.drift and len(shapes) <= _DEGREE:
        shape = time * shapes[-1]
        for other in shapes:
            shape -= other * mean(shape * other)
        shapes.append(shape / np.sqrt(np.maximum(mean(shape**2), 1)))
        trends += shapes[-1] * mean(shapes[-1] * series)
    return trends
