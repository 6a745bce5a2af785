"""Descents on a problem that may have binaries: relax them, round them, then fix them."""

import time
from collections import deque
from collections.abc import Iterator

import numpy as np
from scipy import optimize, sparse

from sysid.common.checks import Array
from sysid.qcqp.derivatives import gradient
from sysid.qcqp.local.descent import Box, Descender
from sysid.qcqp.local.interior import Local
from sysid.qcqp.local.tabu import tabu_search
from sysid.qcqp.problem import QCQP
from sysid.qcqp.tightening import narrowed_or_none, with_implied_bounds

_GAIN = 10.0  # the factor by which an implied range must be narrower
_NODES = 1000  # of the search for the nearest binaries; any that fit will do


class LocalSearch:
    def __init__(self, problem: QCQP) -> None:
        self.problem, self.narrowed = problem, with_implied_bounds(problem)
        self.continuous = Descender(*map(_without_integrality, (problem, self.narrowed)))
        free = (problem._lower < problem._upper).any(axis=1)
        self._movable = np.flatnonzero(free & problem._binary)
        self._mixed = bool(len(self._movable) and (free & ~problem._binary).any())
        # Then every descent begins by restoring feasibility.
        self.overdetermined = not problem._binary.any() and self.continuous.overdetermined(
            self._worth_using(self.narrowed)
        )
        self._visited: set[bytes] = set()

    def descend(self, start: Array, *, round_first: bool = False) -> Local:
        """A local optimum near `start`. Binaries move in [0, 1] first, unless `round_first`."""
        continuous, box = self.continuous, self._worth_using(self.narrowed)
        if not self.problem._binary.any():
            return continuous.descend(start, box)
        start = self._rounded(start if round_first else continuous.descend(start, box).Y)
        found = continuous.descend(start, self.box(start))
        flipped = tabu_search(continuous.problem, found.Y, continuous.deadline)
        return found if flipped is found.Y else continuous.descend(flipped, self.box(flipped))

    def restore(self, start: Array) -> Local:
        start = self._rounded(start)
        return self.continuous.restore(start, self.box(start))

    def sharpen(self, Y: Array, tolerance: float) -> Local:
        """Within the bounds as given, or implied ones would take a share of the multipliers."""
        fixed = _fixing(self.problem, Y)
        return self.continuous.sharpen(Y, (fixed._lower, fixed._upper), tolerance)

    def box(self, Y: Array) -> Box:
        """The bounds that hold once the binaries are as in Y."""
        fixed = _fixing(self.narrowed, Y)
        return self._worth_using(with_implied_bounds(fixed) if self._mixed else fixed)

    def neighbours(self, found: Local) -> Iterator[Local]:
        """Flip binaries, the most promising first, and let the other entries follow."""
        if not self._mixed or found.multipliers is None:
            return
        self._visited.add(self._pattern(found.Y))
        slopes = gradient(self.continuous.problem, found.Y, np.append(1, found.multipliers))
        order = self._movable[np.argsort((slopes * (1 - 2 * found.Y))[self._movable, 0])]
        # A flip that is infeasible alone, as under a count, is tried as a swap with each other one.
        moves = deque([k] for k in order)
        while moves and time.perf_counter() < self.continuous.deadline:
            move, Y = moves.popleft(), found.Y.copy()
            Y[move] = 1 - Y[move]
            if self._pattern(Y) in self._visited:
                continue
            if fixed := narrowed_or_none(_fixing(self.narrowed, Y)):
                self._visited.add(self._pattern(Y))
                yield self.continuous.descend(Y, self._worth_using(fixed))
            elif len(move) == 1:
                moves.extend([*move, k] for k in order if Y[k] == Y[move[0]] and k != move[0])

    def _worth_using(self, narrowed: QCQP) -> Box:
        """A small gain is not worth a redundant bound, whose barrier slows a descent."""
        own = self.problem
        gain = _GAIN * (narrowed._upper - narrowed._lower) < own._upper - own._lower
        return np.where(gain, narrowed._lower, own._lower), np.where(
            gain, narrowed._upper, own._upper
        )

    def _pattern(self, Y: Array) -> bytes:
        return (Y[self._movable] > 0.5).tobytes()

    def _rounded(self, Y: Array) -> Array:
        """Y with the nearest binaries that the linear constraints allow."""
        problem = self.continuous.narrowed
        linear = np.diff(problem._quadratic.indptr)[1:] == 0
        if not (linear.any() and problem._binary.any()):
            return Y
        limit = -problem._constant[1:][linear]
        found = optimize.milp(
            np.where(problem._binary, 1 - 2 * Y[:, 0].clip(0, 1), 0),  # |x − y| for x in {0, 1}
            integrality=problem._binary,
            bounds=optimize.Bounds(problem._lower[:, 0], problem._upper[:, 0]),
            constraints=optimize.LinearConstraint(
                problem._linear[1:][linear],
                np.where(problem._equality[linear], limit, -np.inf),
                limit,
            ),
            options={
                "node_limit": _NODES,
                "time_limit": max(self.continuous.deadline - time.perf_counter(), 0),
            },
        )
        return Y if found.x is None else np.where(problem._binary[:, None], found.x[:, None], Y)


def _fixing(problem: QCQP, Y: Array) -> QCQP:
    """The problem with each binary fixed at the allowed value that is nearest to Y."""
    binary = problem._binary[:, None]
    whole = np.clip(Y.round(), np.ceil(problem._lower), np.floor(problem._upper))
    return problem._with(
        _lower=np.where(binary, whole, problem._lower),
        _upper=np.where(binary, whole, problem._upper),
    )


def _without_integrality(problem: QCQP) -> QCQP:
    """Drop x² = x, and write x for x² everywhere else.

    That changes nothing at 0 and 1, and leaves no curvature to hold a binary in between.
    """
    if not problem._binary.any():
        return problem
    i, j = problem._pairs
    squares = (i == j) & problem._binary[i]
    at = np.flatnonzero(squares)
    to_linear = sparse.csr_array((np.ones(len(at)), (at, i[at])), (len(i), problem.shape[0]))
    kept = len(problem._constant) - problem._binary.sum()
    return problem._with(
        _pairs=problem._pairs[:, ~squares],
        _quadratic=problem._quadratic[:kept][:, ~squares],
        _linear=(problem._linear + problem._quadratic @ to_linear)[:kept],
        _constant=problem._constant[:kept],
        _equality=problem._equality[: kept - 1],
    )
