"""Starts from linear regression on a log whose gaps have been filled."""

import numpy as np

from sysid.common.checks import Array
from sysid.posing.problem import Problem


def interpolated(problem: Problem) -> Array:
    """The states joined by straight lines within each run; zero where a run never measures one."""
    steps = len(problem.samples)
    time = np.arange(steps)[:, None]
    run = problem.run
    before = np.maximum.accumulate(np.where(problem.unknown, -1, time), axis=0)
    after = np.minimum.accumulate(np.where(problem.unknown, steps, time)[::-1], axis=0)[::-1]
    run_of = np.append(run, 0)  # indices −1 and T both mean that there is no such sample
    has_before = run_of[before] == run[:, None]
    has_after = run_of[after] == run[:, None]
    # Beyond a run's first or last sample, that sample is held.
    before, after = np.where(has_before, before, after), np.where(has_after, after, before)
    padded = np.vstack([problem.samples, np.zeros(problem.n)])
    left, right = (np.take_along_axis(padded, index, axis=0) for index in (before, after))
    line = left + (right - left) * (time - before) / np.maximum(after - before, 1)
    return np.where(has_before | has_after, line, 0.0)


def regress(problem: Problem, states: Array) -> Array:
    """The least-squares θ for these states, with known entries held, clipped to its bounds."""
    z = problem.regressors(states)[problem.linked]
    following = np.roll(states, -1, axis=0)[problem.linked]
    theta = np.where(problem.free, 0.0, problem.lower)
    for free in np.unique(problem.free, axis=0):
        rows = (problem.free == free).all(axis=1)
        target = following[:, rows] - z @ theta[rows].T
        theta[np.ix_(rows, free)] = np.linalg.lstsq(z[:, free], target, rcond=1e-8)[0].T
    return problem.clip(theta)
