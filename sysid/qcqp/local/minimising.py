"""Local minimisation: SQP where dense algebra is cheap, an augmented Lagrangian elsewhere."""

import math
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from sysid.common.checks import Array, Mask
from sysid.qcqp.derivatives import Derivatives
from sysid.qcqp.problem import QCQP
from sysid.qcqp.scaling import objective_size

_DENSE_WORK = 3e7  # n²(n + constraints), the cost of an SQP step
_FEASIBLE, _NEARLY_FEASIBLE = 1e-9, 1e-6


class Local(NamedTuple):
    Y: Array
    converged: bool


class LocalSolver:
    """For a problem whose functions and variables are of order 1, as `scaling` leaves them."""

    def __init__(self, problem: QCQP) -> None:
        self.problem = problem
        self.derivatives = Derivatives(problem)

    def minimise(
        self, start: Array, lower: Array, upper: Array, deadline: float = math.inf
    ) -> Local:
        """Descend from `start` within these bounds, which may fix some entries."""
        start = np.clip(start, lower, upper)
        free = int((lower < upper).sum())
        if not free:
            return Local(start, True)
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # SLSQP's, on clipping a step
            functions = len(self.problem._constant)
            if free**2 * (free + functions) <= _DENSE_WORK and start.size * functions <= 1e7:
                found = self._sqp(start, lower, upper, deadline)
                if found.converged:
                    return found
                # SQP needs independent equalities and consistent linearisations, and these do not.
                start = found.Y if np.isfinite(found.Y).all() else start
                start = self._gauss_newton(start, lower, upper, deadline)
                feasible = self.problem.violation(start) <= _NEARLY_FEASIBLE
                if not (feasible and objective_size(self.problem)):
                    return Local(start, feasible)
            found = self._augmented_lagrangian(start, lower, upper, deadline)
        return found if np.isfinite(found.Y).all() else Local(start, False)

    def _sqp(self, start: Array, lower: Array, upper: Array, deadline: float) -> Local:
        problem, free = self.problem, (lower < upper).ravel()
        at = _Evaluations(problem, self.derivatives, start, free)
        # A constraint on fixed entries alone would only make the Jacobian singular.
        probe = np.where(
            lower < upper, math.pi + np.sin(np.arange(start.size)).reshape(start.shape), start
        )
        movable = self.derivatives.jacobian(probe)[1:, free].any(axis=1)
        constraints = [
            {
                "type": kind,
                "fun": lambda x, rows=rows: -at.values(x)[rows],
                "jac": lambda x, rows=rows: -at.jacobian(x)[rows],
            }
            for kind, which in (("eq", problem._equality), ("ineq", ~problem._equality))
            if len(rows := 1 + np.flatnonzero(which & movable))
        ]
        found = optimize.minimize(
            lambda x: at.values(x)[0],
            start.ravel()[free],
            jac=lambda x: at.jacobian(x)[0].copy(),
            bounds=optimize.Bounds(lower.ravel()[free], upper.ravel()[free]),
            constraints=constraints,
            method="SLSQP",
            callback=_stop_at(deadline),
            options={"maxiter": 500, "ftol": 1e-10},
        )
        return Local(np.clip(at.point(found.x), lower, upper), bool(found.success))

    def _gauss_newton(self, start: Array, lower: Array, upper: Array, deadline: float) -> Array:
        """Minimise the sum of the squared violations."""
        free = (lower < upper).ravel()
        at = _Evaluations(self.problem, self.derivatives, start, free)

        def missed(x: Array) -> Mask:
            return self.problem._equality | (at.values(x)[1:] > 0)

        if self.problem.violation(start) in (0, math.inf):
            return start
        found = optimize.least_squares(
            lambda x: at.values(x)[1:] * missed(x),
            start.ravel()[free],
            jac=lambda x: at.jacobian(x)[1:] * missed(x)[:, None],
            bounds=(lower.ravel()[free], upper.ravel()[free]),
            method="trf",
            callback=_stop_at(deadline),
            ftol=1e-5,
            xtol=1e-14,
            gtol=1e-14,
            max_nfev=150,
        )
        return at.point(found.x)

    def _augmented_lagrangian(
        self, start: Array, lower: Array, upper: Array, deadline: float
    ) -> Local:
        problem = self.problem
        tau, weight = np.zeros(len(problem._equality)), 10.0

        def next_multipliers(q: Array) -> Array:
            stepped = tau + weight * q
            return np.where(problem._equality, stepped, np.maximum(stepped, 0))

        def merit(y: Array) -> tuple[float, Array]:
            Y = y.reshape(start.shape)
            q = problem._values(Y)
            updated = next_multipliers(q[1:])
            value = q[0] + (updated - tau) @ (updated + tau) / (2 * weight)
            return value, self.derivatives.gradient(Y, np.append(1, updated))

        Y, last = start, math.inf
        while weight <= 1e9 and time.perf_counter() < deadline:
            found = optimize.minimize(
                merit,
                Y.ravel(),
                jac=True,
                bounds=optimize.Bounds(lower.ravel(), upper.ravel()),
                method="L-BFGS-B",
                callback=_stop_at(deadline),
                options={"maxiter": 1000, "ftol": 0, "gtol": max(1e-9, 1e-3 * min(last, 1))},
            )
            Y = found.x.reshape(start.shape)
            updated = next_multipliers(problem._values(Y)[1:])
            miss = abs(updated - tau).max(initial=0) / weight  # violation and complementarity
            if miss <= _FEASIBLE and last <= 1e-6:
                projected = np.clip(found.x - found.jac, lower.ravel(), upper.ravel())
                return Local(Y, bool(abs(projected - found.x).max() <= 1e-5))
            tau = updated
            weight *= 1 if miss <= last / 4 else 10
            last = miss
        return Local(Y, False)


def _stop_at(deadline: float) -> Callable[[optimize.OptimizeResult], None]:
    def callback(intermediate_result: optimize.OptimizeResult) -> None:
        if time.perf_counter() > deadline:
            raise StopIteration

    return callback


class _Evaluations:
    """The functions of the free entries. SLSQP asks for each point three times."""

    def __init__(self, problem: QCQP, derivatives: Derivatives, base: Array, free: Mask) -> None:
        self._problem, self._derivatives, self._base, self._free = problem, derivatives, base, free
        self._values = self._jacobian = (b"", np.empty(0))

    def point(self, x: Array) -> Array:
        Y = self._base.copy()
        Y.reshape(-1)[self._free] = x
        return Y

    def values(self, x: Array) -> Array:
        if (key := x.tobytes()) != self._values[0]:
            self._values = key, self._problem._values(self.point(x))
        return self._values[1]

    def jacobian(self, x: Array) -> Array:
        if (key := x.tobytes()) != self._jacobian[0]:
            self._jacobian = key, self._derivatives.jacobian(self.point(x))[:, self._free]
        return self._jacobian[1]
