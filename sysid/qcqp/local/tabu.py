"""Tabu search over single flips of the binaries, with the other entries held."""

import time

import numpy as np

from sysid.common.checks import Array
from sysid.qcqp.derivatives import gradient, pencil
from sysid.qcqp.problem import QCQP

_CANDIDATES = 10  # the most promising flips that are tested for feasibility in each step


def tabu_search(problem: QCQP, start: Array, deadline: float) -> Array:
    """The best point on a walk from `start` that never adds to the violation.

    The problem has no squares of binaries, so the gradient gives each flip's effect exactly.
    """
    x = start.copy()
    movable = np.flatnonzero(problem._binary & (problem._upper - problem._lower == 1)[:, 0])
    only_objective = np.eye(1, len(problem._constant))[0]
    slopes = gradient(problem, x, only_objective)[movable, 0]
    hessian = 2 * pencil(problem, only_objective)[movable][:, movable]
    allowed = max(problem.violation(x), 1e-9)
    best, lead = start, 0.0  # how far the walk's objective is above the best
    barred_until = np.zeros(len(movable))
    step = improved_at = 0
    while step - improved_at < len(movable) and time.perf_counter() < deadline:
        step += 1
        changes = slopes * (1 - 2 * x[movable, 0])
        open_flips = np.flatnonzero(barred_until < step)
        for k in open_flips[np.argsort(changes[open_flips], kind="stable")[:_CANDIDATES]]:
            x[movable[k]] = 1 - x[movable[k]]
            if not len(problem._equality) or problem.violation(x) <= allowed:
                break
            x[movable[k]] = 1 - x[movable[k]]
        else:
            break
        barred_until[k] = step + len(movable) // 10 + step % 5 + 1  # varied, to break cycles
        lead += changes[k]
        row = slice(*hessian.indptr[k : k + 2])
        slopes[hessian.indices[row]] += hessian.data[row] * (2 * x[movable[k], 0] - 1)
        if lead < -1e-12:
            best, lead, improved_at = x.copy(), 0.0, step
    return best
