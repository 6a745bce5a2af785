"""Finding a feasible point, whatever its objective: least squares on the violations."""

from functools import cached_property

import numpy as np
from scipy import sparse

from sysid.common.checks import Array
from sysid.qcqp.local.interior import EXACT, LIGHT, NEARBY, InteriorPoint, Options
from sysid.qcqp.problem import QCQP

NEARLY_FEASIBLE = 1e-6  # in a scaled problem; a few Newton steps remove the rest
_ROUNDING = 1e-10
_CLOSE = 1e-3  # a violation that the barrier alone may have left
# For a fit that another will follow. One that needs more is in a local minimum, or flat.
_BRIEF = {"max_iter": 100}


class Restorer:
    """For a scaled problem.

    Least squares has many local minima, such as a network folded on itself. Most vanish if each
    entry gets a second column to move in, as in Burer and Monteiro's method for the SDP. Where that
    column then ends near zero, the first is a good start.
    """

    def __init__(self, problem: QCQP) -> None:
        self._problem = problem._flat
        self._rng = np.random.default_rng(0)

    def restore(self, start: Array, lower: Array, upper: Array, deadline: float) -> Array:
        problem = self._problem
        y, low, high = (each.reshape(-1, 1) for each in (start, lower, upper))
        nearby = problem.violation(y) <= NEARLY_FEASIBLE
        y = self._narrow.fit(y, low, high, deadline, EXACT | (NEARBY if nearby else LIGHT) | _BRIEF)
        y = self._closer(y, low, high, deadline)
        if problem.violation(y) > NEARLY_FEASIBLE:
            reach = np.where(problem._quadratic_rows[:, None], high - low, 0)
            aside = np.minimum(reach, 1) * self._rng.uniform(-1, 1, y.shape)
            limits = np.hstack([low, -reach]), np.hstack([high, reach])
            wide = self._wide.fit(np.hstack([y, aside]), *limits, deadline, LIGHT | _BRIEF)
            again = self._narrow.fit(wide[:, :1], low, high, deadline, EXACT | NEARBY)
            y = min(y, self._closer(again, low, high, deadline), key=problem.violation)
        return y.reshape(start.shape)

    def _closer(self, y: Array, low: Array, high: Array, deadline: float) -> Array:
        """Fit again with the squares magnified, if they are small but not zero.

        An inequality or a bound that binds at a feasible point has no multiplier here. A barrier
        of weight μ then holds the point √μ away, where the squares pass for zero.
        """
        violation = self._problem.violation(y)
        if not _ROUNDING < violation < _CLOSE:
            return y
        magnified = EXACT | NEARBY | _BRIEF | {"obj_scaling_factor": 1 / violation}
        found = self._narrow.fit(y, low, high, deadline, magnified)
        return min(y, found, key=self._problem.violation)

    @cached_property
    def _narrow(self) -> "_LeastSquares":
        return _LeastSquares(self._problem)

    @cached_property
    def _wide(self) -> "_LeastSquares":
        problem, n = self._problem, self._problem.shape[0]
        linear = sparse.kron(problem._linear, [[1.0, 0.0]], format="csr")
        linear.eliminate_zeros()
        endless = np.full((n, 2), np.inf)
        return _LeastSquares(
            problem._with(shape=(n, 2), _linear=linear, _lower=-endless, _upper=endless)
        )


class _LeastSquares:
    """Minimise ½‖r‖², with q_k(Y) − r_k in place of each constraint. That is a QCQP too."""

    def __init__(self, problem: QCQP) -> None:
        self._problem, flat = problem, problem._flat
        count, size = len(flat._equality), flat.shape[0]
        r = np.arange(count)
        squares = sparse.csr_array((np.full(count, 0.5), (0 * r, r)), (count + 1, count))
        residuals = -sparse.eye_array(count + 1, count, k=-1)
        aimless = flat._combined(sparse.diags_array(np.append(0, np.ones(count))), flat._equality)
        endless = np.full((size + count, 1), np.inf)
        self._solver = InteriorPoint(
            aimless._with(
                shape=(size + count,),
                _pairs=np.hstack([flat._pairs, [size + r, size + r]]),
                _quadratic=sparse.hstack([aimless._quadratic, squares], format="csr"),
                _linear=sparse.hstack([aimless._linear, residuals], format="csr"),
                _lower=-endless,
                _upper=endless,
            )
        )

    def fit(
        self, start: Array, lower: Array, upper: Array, deadline: float, options: Options
    ) -> Array:
        start = np.clip(start, lower, upper)
        q = self._problem._values(start)[1:]
        misses = np.where(self._problem._equality, q, q.clip(min=0))
        endless = np.full(len(q), np.inf)
        found = self._solver.minimise(
            np.append(start, misses),
            np.append(lower, -endless),
            np.append(upper, endless),
            deadline,
            options,
        )
        return found.Y[: start.size].reshape(start.shape)
