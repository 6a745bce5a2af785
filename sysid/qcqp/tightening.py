"""Bounds that the constraints imply, such as x ≤ 1 on a simplex or in a ball."""

import numpy as np
from scipy import sparse

from sysid.common.checks import Array
from sysid.qcqp.problem import QCQP, Indices

_PASSES = 3


def with_implied_bounds(problem: QCQP) -> QCQP:
    """The same problem, with ranges that are infinite or far too wide narrowed where possible."""
    k, j, a, b, c = _separable_terms(problem)
    lower, upper = problem._lower.flatten(), problem._upper.flatten()
    with np.errstate(all="ignore"):
        for _ in range(_PASSES):
            vertex = np.where(a > 0, -b / (2 * a), np.where(b > 0, -np.inf, np.inf))
            y = np.clip(vertex, lower[j], upper[j])
            least = np.where(a > 0, a * y**2, 0) + b * y
            endless = ~np.isfinite(least)
            least[endless] = 0
            # If every other term has a least value, this one obeys a·y² + b·y ≤ room.
            usable = np.bincount(k, endless, len(c))[k] == endless
            rounding = 1e-12 * (np.bincount(k, abs(least), len(c)) + abs(c))[k]
            room = rounding - c[k] - (np.bincount(k, least, len(c))[k] - least)
            reach = np.sqrt(np.maximum(vertex**2 + room / a, 0))
            floors = np.where(a > 0, vertex - reach, np.where(b < 0, room / b, -np.inf))
            caps = np.where(a > 0, vertex + reach, np.where(b > 0, room / b, np.inf))
            np.fmax.at(lower, j[usable], floors[usable])
            np.fmin.at(upper, j[usable], caps[usable])
        low, high = lower.reshape(problem._lower.shape), upper.reshape(problem._upper.shape)
        # A small gain is not worth a redundant constraint that may bind in a local descent.
        narrowed = 10 * (high - low) <= problem._upper - problem._lower
    if (low > high).any():  # infeasible, which the relaxation will prove
        return problem
    narrowed &= ~problem._binary[:, None]
    return problem._with(
        _lower=np.where(narrowed, low, problem._lower),
        _upper=np.where(narrowed, high, problem._upper),
    )


def _separable_terms(problem: QCQP) -> tuple[Indices, Indices, Array, Array, Array]:
    """The constraints of the form Σ (a·y_j² + b·y_j) + c_k ≤ 0 with a ≥ 0, term by term."""
    n, m = problem._lower.shape
    sides = sparse.eye_array(len(problem._constant), format="csr")[1:]
    sides = sparse.vstack([sides, -sides[problem._equality]], format="csr")
    quadratic = sides @ problem._quadratic
    i, j = problem._pairs
    awkward = abs(quadratic) @ (i != j) + (quadratic < 0).sum(axis=1)
    sides, quadratic = sides[awkward == 0], quadratic[awkward == 0]
    to_rows = sparse.csr_array((np.ones(len(i)), (np.arange(len(i)), i)), (len(i), n))
    squares = sparse.kron(quadratic @ to_rows, np.ones((1, m)), format="csr")
    # As complex numbers, a and b share one pattern of non-zeros.
    terms = sparse.coo_array(squares + 1j * (sides @ problem._linear))
    return terms.row, terms.col, terms.data.real, terms.data.imag, sides @ problem._constant
