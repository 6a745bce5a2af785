"""The matrix variable (55), with B's rows below it: Y = [A; unknown states; Bᵀ]."""

import numpy as np

from sysid.common.checks import Array
from sysid.posing.problem import Problem


def stack(problem: Problem, theta: Array, states: Array) -> Array:
    n = problem.n
    return np.vstack([theta[:, :n], states[~problem.complete], theta[:, n:].T])


def split(problem: Problem, Y: Array) -> tuple[Array, Array]:
    """θ and the states at every step."""
    n = problem.n
    end = n + np.count_nonzero(~problem.complete)
    states = problem.samples.copy()
    states[~problem.complete] = Y[n:end]
    return np.hstack([Y[:n], Y[end:].T]), problem.filled(states)
