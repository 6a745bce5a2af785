"""From any point to a nearby local optimum: scale, descend, round the binaries, unscale."""

import math
import time

import numpy as np
from scipy import optimize, sparse

from sysid.common.checks import Array
from sysid.qcqp.local.flipping import flip_search
from sysid.qcqp.local.minimising import Local, LocalSolver
from sysid.qcqp.problem import QCQP
from sysid.qcqp.scaling import Scaled, lengths, normalised

_FAR = 1e6  # times the largest size in the data: where a descent with no bound is stopped


class Polisher:
    def __init__(self, problem: QCQP, *, deadline: float = math.inf) -> None:
        self._problem, self.deadline = problem, deadline
        self._horizon = _FAR * lengths(problem).max()
        self._lower = np.maximum(problem._lower, -self._horizon)
        self._upper = np.minimum(problem._upper, self._horizon)
        continuous = _without_integrality(problem)
        self._scaled = Scaled.to_unit_box(continuous)
        self._in_box = LocalSolver(self._scaled.problem)
        self._as_given = LocalSolver(normalised(continuous)[0])

    def descend(self, start: Array, *, round_first: bool = False) -> Local:
        """A local optimum near `start`. Binaries move in [0, 1] first, unless `round_first`."""
        if not self._problem._binary.any():
            return self._descend(start, self._lower, self._upper)
        if not round_first:
            start = self._descend(start, self._lower, self._upper).Y
        start = self._rounded(start)
        found = self._descend(start, *self._fixing_binaries(start))
        flipped = flip_search(self._as_given, found.Y, self.deadline)
        if np.array_equal(flipped, found.Y):
            return found
        return self._descend(flipped, *self._fixing_binaries(flipped))

    def restore(self, start: Array) -> Local:
        """A feasible point near `start`, if there is one, whatever its objective."""
        aimless = self._scaled.problem
        drop = sparse.diags_array(np.append(0.0, np.ones(len(aimless._equality))))
        aimless = aimless._with(
            _quadratic=drop @ aimless._quadratic, _linear=drop @ aimless._linear
        )
        start = self._rounded(start) if self._problem._binary.any() else start
        found = self._descend(start, *self._fixing_binaries(start), LocalSolver(aimless))
        return Local(found.Y, converged=False)

    def sharpen(self, Y: Array) -> Local:
        """Descend again without scaling Y, since a very wide box hides the last digits."""
        return self._as_given.minimise(Y, *self._fixing_binaries(Y), self.deadline)

    def at_horizon(self, Y: Array) -> bool:
        """Whether a descent was stopped for going too far, not by the problem."""
        return bool(abs(Y).max() >= 0.999 * self._horizon)

    def _descend(
        self, start: Array, lower: Array, upper: Array, solver: LocalSolver | None = None
    ) -> Local:
        scale = self._scaled.scale
        found = (solver or self._in_box).minimise(
            scale(start), scale(lower), scale(upper), self.deadline
        )
        return Local(np.clip(self._scaled.unscale(found.Y), lower, upper), found.converged)

    def _fixing_binaries(self, Y: Array) -> tuple[Array, Array]:
        binary = self._problem._binary[:, None]
        whole = np.clip(Y.round(), self._lower, self._upper)
        return np.where(binary, whole, self._lower), np.where(binary, whole, self._upper)

    def _rounded(self, Y: Array) -> Array:
        """Y with the nearest binaries that the linear constraints allow."""
        problem = self._problem
        linear = np.diff(problem._quadratic.indptr)[1:] == 0
        if not linear.any():
            return Y
        limit = -problem._constant[1:][linear]
        found = optimize.milp(
            np.where(problem._binary, 1 - 2 * Y[:, 0], 0),  # |x − y| for x in {0, 1}
            integrality=problem._binary,
            bounds=optimize.Bounds(problem._lower[:, 0], problem._upper[:, 0]),
            constraints=optimize.LinearConstraint(
                problem._linear[1:][linear],
                np.where(problem._equality[linear], limit, -np.inf),
                limit,
            ),
            options={"node_limit": 1000, "time_limit": max(self.deadline - time.perf_counter(), 0)},
        )
        return Y if found.x is None else np.where(problem._binary[:, None], found.x[:, None], Y)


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
        _quadratic=problem._quadratic[:kept] @ sparse.diags_array(1.0 - squares),
        _linear=(problem._linear + problem._quadratic @ to_linear)[:kept],
        _constant=problem._constant[:kept],
        _equality=problem._equality[: kept - 1],
    )
