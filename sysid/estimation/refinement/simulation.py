"""Free simulation, the percent fit that scores it, and how far an unstable model can be run."""

from dataclasses import replace

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.compiled import compiled
from sysid.estimation.refinement.stability import spectral_radius
from sysid.posing.problem import Problem

_RUNAWAY = 1e3  # growth over a run past which a simulation shows only the instability
_UNFILTERABLE = 3e4  # growth over a gap; the covariance grows by its square


def runs_away(problem: Problem, theta: Array) -> bool:
    growth = np.log(max(spectral_radius(theta), 1.0)) * problem.step_in_run.max()
    return bool(growth > np.log(_RUNAWAY))


def cut_at_long_gaps(problem: Problem, theta: Array) -> Problem:
    """End a run at any outage too long to filter an unstable model across in floating point."""
    seen = problem.sampled
    gaps = np.diff(np.r_[-1, np.flatnonzero(seen), len(problem.linked)])
    growth = np.log(max(spectral_radius(theta), 1.0)) * gaps
    long = (growth > np.log(_UNFILTERABLE)) & (gaps > 3 * np.median(gaps))
    return (
        replace(problem, linked=problem.linked & ~long[np.cumsum(seen)]) if long.any() else problem
    )


def simulate(problem: Problem, theta: Array, begin: Array) -> Array:
    """The states with no noise and no samples, from the row of `begin` at each run's start."""
    return _simulate(theta, problem.drive, problem.first, begin)


def fit_percent(samples: Array, estimates: Array, scored: Mask) -> Array:
    """100·(1 − ‖x − x̂‖/‖x − mean x‖) for each state: −∞ on overflow, NaN with nothing to score."""
    with np.errstate(all="ignore"):
        mean = np.sum(samples, axis=0, where=scored) / scored.sum(axis=0)
        spread = np.sum((samples - mean) ** 2, axis=0, where=scored)
        error = np.sum((samples - estimates) ** 2, axis=0, where=scored)
        fit = 100 * (1 - np.sqrt(np.where(np.isnan(error), np.inf, error) / spread))
    return np.where(spread > 0, fit, np.nan)


@compiled
def _simulate(theta: Array, drive: Array, first: Mask, begin: Array) -> Array:
    n = len(theta)
    states = begin.copy()
    for t in range(1, len(states)):
        for i in range(0 if first[t] else n):
            total = 0.0
            for j in range(n):
                total += theta[i, j] * states[t - 1, j]
            for j in range(drive.shape[1]):
                total += theta[i, n + j] * drive[t - 1, j]
            states[t, i] = total
    return states
