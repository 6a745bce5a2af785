"""Bounds that the constraints imply, such as x ≤ 1 on a simplex, or y ≤ 2 from xy ≤ 1 and x ≥ ½.

In a sum of terms that is at most zero, each term is at most minus the least values of the others.
"""

import numpy as np
from scipy import sparse

from sysid.common.checks import Array
from sysid.qcqp.problem import QCQP, Indices

_PASSES = 100  # a bound travels through one constraint in each
_PROGRESS = 0.01  # of a range: a pass that gains less everywhere is the last
_OUTWARD = 1e-13  # of a constraint's terms, so that rounding cuts off no point


def with_implied_bounds(problem: QCQP) -> QCQP:
    """The same problem, with its ranges narrowed. An infeasible one is left to a relaxation."""
    return narrowed_or_none(problem) or problem


def narrowed_or_none(problem: QCQP) -> QCQP | None:
    """None if some range is left empty. Binaries keep theirs."""
    terms = _Terms(problem._flat)
    lower, upper = problem._lower.ravel(), problem._upper.ravel()
    with np.errstate(all="ignore"):
        for _ in range(_PASSES):
            low, high = terms.narrowed(lower, upper)
            if not (high - low >= 0).all():
                return None
            gains = np.fmax(low - lower, upper - high)
            ranges = np.where(np.isfinite(high - low), high - low, np.fmin(abs(low), abs(high)))
            lower, upper = low, high
            if not (gains > _PROGRESS * ranges).any():
                break
    binary, shape = problem._binary[:, None], problem._lower.shape
    return problem._with(
        _lower=np.where(binary, problem._lower, lower.reshape(shape)),
        _upper=np.where(binary, problem._upper, upper.reshape(shape)),
    )


class _Terms:
    """Each side of each constraint, as Σ (a·y² + b·y) + Σ w·y_i·y_j + c ≤ 0."""

    def __init__(self, problem: QCQP) -> None:
        sides = sparse.eye_array(len(problem._constant), format="csr")[1:]
        sides = sparse.vstack([sides, -sides[problem._equality]], format="csr")
        self.c = sides @ problem._constant
        quadratic = sparse.coo_array(sides @ problem._quadratic)
        i, j = problem._pairs[:, quadratic.col]
        mixed = i != j
        self.w, self.i, self.j = quadratic.data[mixed], i[mixed], j[mixed]
        squares = quadratic.data[~mixed], (quadratic.row[~mixed], i[~mixed])
        linear = sides @ problem._linear
        # As complex numbers, a and b share one pattern of non-zeros.
        single = sparse.coo_array(sparse.csr_array(squares, linear.shape) + 1j * linear)
        self.a, self.b, self.y = single.data.real, single.data.imag, single.col
        self.side = np.append(single.row, quadratic.row[mixed])

    def narrowed(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        a, b, y, w, i, j = self.a, self.b, self.y, self.w, self.i, self.j
        vertex = -b / (2 * a)
        turning = np.where(a > 0, np.clip(vertex, lower[y], upper[y]), lower[y])
        singles = [_times(at, _times(a, at) + b) for at in (lower[y], upper[y], turning)]
        corners = [w * _times(u[i], v[j]) for u in (lower, upper) for v in (lower, upper)]
        room = self._room(np.append(np.min(singles, axis=0), np.min(corners, axis=0)))
        single, mixed = room[: len(y)], room[len(y) :]

        low, high = lower.copy(), upper.copy()
        reach = np.sqrt(np.maximum(vertex**2 + single / a, 0) + _OUTWARD * vertex**2)
        np.fmax.at(low, y[a > 0], (vertex - reach)[a > 0])
        np.fmin.at(high, y[a > 0], (vertex + reach)[a > 0])
        _limit(low, high, y[a == 0], b[a == 0], b[a == 0], single[a == 0])
        for entry, other in ((i, j), (j, i)):
            _limit(low, high, entry, w * lower[other], w * upper[other], mixed)
        return low, high

    def _room(self, least: Array) -> Array:
        """The most that each term can be, given the least that each can."""
        endless = ~np.isfinite(least)
        least = np.where(endless, 0, least)

        def of_side(values: Array) -> Array:
            return np.bincount(self.side, values, len(self.c))[self.side]

        c = self.c[self.side]
        room = least - of_side(least) - c + _OUTWARD * (of_side(abs(least)) + abs(c))
        return np.where(of_side(endless) == endless, room, np.inf)


def _limit(low: Array, high: Array, y: Indices, first: Array, last: Array, room: Array) -> None:
    """Apply f·y ≤ room, for some f from `first` to `last`. It says nothing if f can change sign."""
    quotients = room / first, room / last
    np.fmin.at(high, y[up := (first > 0) & (last > 0)], np.maximum(*quotients)[up])
    np.fmax.at(low, y[down := (first < 0) & (last < 0)], np.minimum(*quotients)[down])


def _times(x: Array, y: Array) -> Array:
    """A product of limits, in which 0·∞ is 0."""
    return np.where((x == 0) | (y == 0), 0, x * y)
