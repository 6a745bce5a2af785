"""Products of variable bounds, such as (x − l)(u − y) ≥ 0.

They cut off no point of the problem, but many of a relaxation.
"""

from itertools import product

import numpy as np
from scipy import sparse

from sysid.common.checks import Array, Mask
from sysid.qcqp.problem import QCQP, Indices


def with_secants(problem: QCQP, lifted: Mask) -> QCQP:
    """Append (48a), summed along each lifted row. X_ii ≥ ‖Y_i‖² implies (48b) and (48c)."""
    problem = problem._with_squares(lifted)
    i, j = problem._pairs
    squares = np.flatnonzero(i == j)
    return _with_products(
        problem, squares[np.argsort(i[squares])], problem._lower, problem._upper, 1
    )


def with_bound_products(problem: QCQP) -> QCQP:
    """Append McCormick's four inequalities for each pair i ≠ j. They are not in the paper."""
    mixed = np.flatnonzero(np.not_equal(*problem._pairs))
    sides = (problem._lower, 1), (problem._upper, -1)
    for (a, sign_a), (b, sign_b) in product(sides, repeat=2):
        problem = _with_products(problem, mixed, a, b, -sign_a * sign_b)
    return problem


def _with_products(problem: QCQP, pairs: Indices, a: Array, b: Array, sign: float) -> QCQP:
    """Append sign·(Y_i − a_i)·(Y_j − b_j) ≤ 0 for those of these pairs where a and b are finite."""
    i, j = problem._pairs[:, pairs]
    finite = np.isfinite(a[i]).all(axis=1) & np.isfinite(b[j]).all(axis=1)
    pairs, i, j = pairs[finite], i[finite], j[finite]
    new, entry = np.arange(len(pairs)), np.arange(a.size).reshape(a.shape)
    where = new.repeat(2 * a.shape[1]), np.hstack([entry[i], entry[j]]).ravel()
    return problem._constrained(
        sparse.eye_array(problem._pairs.shape[1], format="csr")[pairs] * sign,
        sparse.csr_array((-sign * np.hstack([b[j], a[i]]).ravel(), where), (len(new), a.size)),
        sign * (a[i] * b[j]).sum(axis=1),
        False,
    )
