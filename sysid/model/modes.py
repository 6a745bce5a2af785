"""How a plant's modes compare with the length of a log. Each takes A, or θ that begins with it."""

from dataclasses import replace

import numpy as np

from sysid.common.checks import Array
from sysid.common.policy import POLICY
from sysid.posing.problem import Problem

_UNFILTERABLE = 3e4  # growth over a gap; the covariance grows by its square


def poles(A: Array) -> np.ndarray:
    return np.linalg.eigvals(np.nan_to_num(A[:, : len(A)]))


def spectral_radius(A: Array) -> float:
    return float(np.abs(poles(A)).max())


def runs_away(problem: Problem, A: Array) -> bool:
    growth = np.log(max(spectral_radius(A), 1.0)) * problem.duration
    return bool(growth > np.log(POLICY.runaway_growth))


def integrates(problem: Problem, A: Array, turns: float = 1.0) -> bool:
    """Whether some mode decays or turns by less than that over the longest run."""
    return bool(np.abs(1 - poles(A)).min() * problem.duration < turns)


def cut_at_long_gaps(problem: Problem, A: Array) -> Problem:
    """End a run at any outage too long to filter an unstable model across in floating point."""
    seen = problem.sampled
    # A run's last row counts as one step before the next run's first.
    intervals = np.where(problem.first, 1, np.diff(problem.elapsed, prepend=0))
    clock = np.cumsum(intervals)
    gaps = np.diff(np.r_[0, clock[seen], clock[-1] + 1])
    growth = np.log(max(spectral_radius(A), 1.0)) * gaps
    long = (growth > np.log(_UNFILTERABLE)) & (gaps > 3 * np.median(gaps))
    linked = problem.linked & ~long[np.cumsum(seen)] if long.any() else problem.linked
    return problem if np.array_equal(linked, problem.linked) else replace(problem, linked=linked)
