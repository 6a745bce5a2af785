"""Free simulation, and the percent fit that scores it."""

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.compiled import compiled
from sysid.kernel.kalman import run_smoother
from sysid.kernel.system import Observations, System

_RIGID = 1e-10  # a sensor's variance, so small that the prior on the first state has no say
_LOOSE = 1e-4  # and that of samples which must give way to an anchor


def simulate(system: System, data: Observations, begin: Array) -> Array:
    """The states with no noise and no samples. A fresh state takes its value from `begin`."""
    return run_forward(system.A, data.u @ system.B.T, data.fresh, begin)


def best_simulation(system: System, data: Observations, *, anchored: bool = False) -> Array:
    """From the first states that fit best, which are the smoothed ones if nothing disturbs them.

    If `anchored`, each run also passes through every sensor's first sample, as it would for a user
    who starts it from a measurement.
    """
    rigid, seen = system._replace(Q=0 * system.Q, R=np.full_like(system.R, _RIGID)), data
    if anchored:
        count = np.cumsum(data.y == data.y, axis=0)
        begins = np.flatnonzero(data.fresh.all(axis=1))
        before = (count - (data.y == data.y))[begins].repeat(np.diff(begins, append=len(count)), 0)
        seen = data._replace(y=np.hstack([np.where(count - before == 1, data.y, np.nan), data.y]))
        C, D = np.vstack([system.C] * 2), np.vstack([system.D] * 2)
        rigid = rigid._replace(C=C, D=D, R=np.append(rigid.R, _LOOSE + rigid.R))
    return simulate(system, data, run_smoother(rigid, seen).states)


def readings(system: System, data: Observations, states: Array) -> Array:
    return states @ system.C.T + data.u @ system.D.T


def fit_percent(samples: Array, estimates: Array, scored: Mask) -> Array:
    """100·(1 − ‖x − x̂‖/‖x − mean x‖) for each state: −∞ on overflow, NaN with nothing to score."""
    with np.errstate(all="ignore"):
        mean = np.sum(samples, axis=0, where=scored) / scored.sum(axis=0)
        spread = np.sum((samples - mean) ** 2, axis=0, where=scored)
        error = np.sum((samples - estimates) ** 2, axis=0, where=scored)
        fit = 100 * (1 - np.sqrt(np.where(np.isnan(error), np.inf, error) / spread))
    return np.where(spread > 0, fit, np.nan)


@compiled
def run_forward(A: Array, pushes: Array, fresh: Mask, begin: Array) -> Array:
    states = begin.copy()
    for t in range(1, len(states)):
        for i in range(len(A)):
            if not fresh[t, i]:
                total = pushes[t - 1, i]
                for j in range(len(A)):
                    total += A[i, j] * states[t - 1, j]
                states[t, i] = total
    return states
