"""A start in closed form, from many complete rows that lie the same g steps apart.

    x[t+g] = Aᵍ x[t] + Σ_j Aʲ B u[t+g−1−j] + Σ_j Aʲ offset

is linear in Aᵍ and in the first g terms of the impulse response. Aᵍ continues that response, and A
is the matrix that shifts it by a step. No root of Aᵍ is taken, so on a clean log this is exact.
"""

import numpy as np

from sysid.common.checks import Array
from sysid.posing.problem import Problem

_LONGEST_GAP = 64
# Pairs of rows for each unknown of the regression.
_FEWEST = 1.2
_MOST = 20


def impulse_start(problem: Problem) -> Array | None:
    """θ from the shortest gap that enough pairs of rows have, or None if no gap does."""
    n, m = problem.n, problem.m
    if not m:
        return None
    for gap in range(1, _LONGEST_GAP + 1):
        same_run = problem.run[:-gap] == problem.run[gap:]
        begins = np.flatnonzero(problem.complete[:-gap] & problem.complete[gap:] & same_run)
        unknowns = n + gap * m + 1
        if len(begins) >= _FEWEST * unknowns:
            return _across(problem, begins[: _MOST * unknowns], gap)
    return None


def _across(problem: Problem, begins: np.ndarray, gap: int) -> Array | None:
    """θ from the gaps after these rows, or None if the inputs do not vary enough within a gap."""
    n, m = problem.n, problem.m
    inputs = [problem.drive[begins + gap - 1 - j, :m] for j in range(gap)]
    regressors = np.hstack([problem.samples[begins], *inputs, problem.drive[begins, m:]])
    coefficients, _, rank, _ = np.linalg.lstsq(regressors, problem.samples[begins + gap])
    if rank < regressors.shape[1]:
        return None
    A_gap, response, summed_offset = np.split(coefficients.T, [n, n + gap * m], axis=1)
    A = A_gap
    if gap > 1:
        while response.shape[1] < n + 2 * m:
            response = np.hstack([response, A_gap @ response[:, -gap * m :]])
        A = np.linalg.lstsq(response[:, :-m].T, response[:, m:].T)[0].T
    powers = np.sum([np.linalg.matrix_power(A, j) for j in range(gap)], axis=0)
    return np.hstack([A, response[:, :m], np.linalg.lstsq(powers, summed_offset)[0]])
