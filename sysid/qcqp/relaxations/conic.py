"""A relaxation's feasible set as a CVXPY problem, compiled once for any linear cost."""

import math
import signal
import time
from dataclasses import dataclass
from functools import cached_property, partial
from operator import eq, le
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scs
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
from scipy import sparse

from sysid.common.checks import Array, Mask, one_of, positive_number
from sysid.qcqp.interrupts import keeping_handler
from sysid.qcqp.problem import QCQP
from sysid.qcqp.relaxations.lifting import RELAXATIONS, Lifting, cones, sdp_order
from sysid.qcqp.relaxations.products import with_secants
from sysid.qcqp.scaling import largest_in_rows, unit_for

_TOLERANCES = {"clarabel": 1e-9, "scs": 1e-6}
_CAREFUL = {"max_step_fraction": 0.8, "static_regularization_constant": 1e-7}
# The default before SCS 3.3, and over three times faster on (57) than MKL, the default since.
_QDLDL = {"linear_solver": "qdldl"} if hasattr(scs, "LinearSolver") else {}


def default_backend(problem: QCQP, relaxation: str) -> str:
    """Clarabel for its accuracy, until its factorisations grow too large."""
    m = problem._lower.shape[1]
    if relaxation == "sdp":
        return "scs" if sdp_order(problem) > 40 else "clarabel"
    return "scs" if problem._pairs.shape[1] * m > 30_000 else "clarabel"


@dataclass(frozen=True, eq=False)
class Outcome:
    status: str  # "optimal", "inaccurate", "infeasible", "unbounded" or "failed"
    z: Array | None = None
    multipliers: Array | None = None  # Farkas's if the status is "infeasible"
    of_box: Array | float = 0.0  # the multipliers of Y's bounds, negative at a lower one


class _Compiled(NamedTuple):
    data: dict[str, Any]
    chain: Any
    inverse: Any


class ConicProgram:
    """(2b)–(2e) or another relaxation's cones, with the bounds on Y and the cuts (48).

    `problem` has those cuts as its last constraints, and the multipliers are numbered as in it.
    The solver measures Y in `unit`s. That changes no relaxation, only the rounding errors.
    """

    def __init__(
        self,
        problem: QCQP,
        lifted: Mask,
        relaxation: str,
        backend: str,
        tolerance: float | None,
        unit: float,
    ) -> None:
        one_of("relaxation", relaxation, RELAXATIONS)
        self._backend = one_of("backend", backend, _TOLERANCES)
        self._tolerance = positive_number(
            "tolerance", _TOLERANCES[backend] if tolerance is None else tolerance
        )
        self._relaxation = relaxation
        self.problem = cut = with_secants(problem, lifted)
        self.lifting = at = Lifting(cut, lifted, every_pair=relaxation == "sdp")
        self.objective = at.functions[[0]].toarray().ravel()
        self._box, box_offsets = _box(problem, at)
        own, boxes = len(problem._constant), len(box_offsets)
        rows = sparse.vstack([at.functions[1:own], self._box, at.functions[own:]], format="csr")
        offsets = np.insert(cut._constant[1:], own - 1, box_offsets)
        self._equality = np.pad(problem._equality, (0, len(offsets) - own + 1))
        self._in_box = np.insert(np.zeros(len(cut._equality), bool), own - 1, np.ones(boxes, bool))

        self.units = np.where(np.arange(at.size) < at.n * at.m, unit, unit**2)
        scaled = rows @ sparse.diags_array(self.units)
        # The offset counts too, or a bound of 1e6 that never binds would set the accuracy.
        sizes = np.maximum(largest_in_rows(scaled), abs(offsets) / 100)
        self._row_scale = 1 / unit_for(sizes)
        self._rows = sparse.diags_array(self._row_scale) @ scaled
        self._offsets = self._row_scale * offsets
        self._cache: dict[str, Any] = {}  # Clarabel's symbolic factorisation
        self._scs: Any = None
        self._scs_seconds = math.inf

    @cached_property
    def _compiled(self) -> _Compiled:
        # A cvxpy.Parameter for the cost takes gigabytes to compile at the size of (57). Since z is
        # the only variable, the cost can be written straight into the compiled data instead.
        z = cp.Variable(self.lifting.size)
        linear = [
            relation(self._rows[which] @ z + self._offsets[which], 0)
            for which, relation in ((self._equality, eq), (~self._equality, le))
            if which.any()
        ]
        # 0 ≤ 1 keeps an unconstrained problem in the form that the solvers take.
        constraints = linear + cones(self._relaxation, self.lifting, z) or [0 * z[0] <= 1]
        return _Compiled(
            *cp.Problem(cp.Minimize(cp.sum(z)), constraints).get_problem_data(
                self._backend.upper(), canon_backend=cp.SCIPY_CANON_BACKEND, solver_opts={}
            )
        )

    def minimise(self, cost: Array, deadline: float) -> Outcome:
        """Compiling and factorising cannot be cut short, so neither begins after the deadline."""
        cost = cost * self.units
        if time.perf_counter() >= deadline or not np.isfinite(cost).all():
            return Outcome("failed")
        _, chain, inverse = self._compiled
        if (seconds := deadline - time.perf_counter()) <= 0:
            return Outcome("failed")
        size = unit_for(abs(cost).max())
        run = self._run_scs if self._backend == "scs" else self._run_clarabel
        raw = run(cost / size, seconds)
        solution = chain.invert(raw, inverse)
        # Older versions of CVXPY drop Farkas's multipliers. The equalities' come first.
        duals = raw["y"] if self._backend == "scs" else raw.z
        multipliers = np.empty(len(self._equality))
        multipliers[np.argsort(~self._equality, kind="stable")] = duals[: len(multipliers)]
        multipliers *= size * self._row_scale
        multipliers, of_box = multipliers[~self._in_box], multipliers[self._in_box]
        if solution.status in (cp.INFEASIBLE, cp.UNBOUNDED):
            return Outcome(solution.status, None, multipliers)
        z = next(iter(solution.primal_vars.values()), None)
        if z is None or not np.isfinite(z).all():
            return Outcome("failed")
        nearly = solution.status == cp.OPTIMAL_INACCURATE and self._backend == "clarabel"
        status = "optimal" if solution.status == cp.OPTIMAL or nearly else "inaccurate"
        return Outcome(
            status, self.units * z, multipliers, (of_box @ self._box)[: self.problem._lower.size]
        )

    def _run_clarabel(self, cost: Array, seconds: float) -> Any:
        """In a tight round every cone binds at once, so the last digits are often out of reach.

        The reduced tolerances say how many we can do without. A round that breaks down
        before that is solved again with shorter steps.
        """
        deadline = time.perf_counter() + seconds
        for enough, cache, care in ((1e-6, self._cache, {}), (1e-5, None, _CAREFUL)):
            options = care | {"time_limit": max(deadline - time.perf_counter(), 1e-3)}
            for name in ("tol_gap_abs", "tol_gap_rel", "tol_feas"):
                options |= {name: self._tolerance, f"reduced_{name}": max(self._tolerance, enough)}
            solution = self._compiled.chain.solver.solve_via_data(
                self._compiled.data | {"c": cost},
                warm_start=True,
                verbose=False,
                solver_opts=options,
                solver_cache=cache,
            )
            broke_down = str(solution.status) in ("NumericalError", "InsufficientProgress")
            if not broke_down or time.perf_counter() >= deadline:
                break
        return solution

    def _run_scs(self, cost: Array, seconds: float) -> Any:
        """SCS keeps its factorisation and starts from its last solution; CVXPY would refactor."""
        # Its time limit is fixed with the factorisation, so renew both when the limit is stale.
        if self._scs is None or seconds < self._scs_seconds / 2:
            self._scs_seconds, data = seconds, self._compiled.data
            factorise = partial(
                scs.SCS,
                {"A": data["A"], "b": data["b"], "c": cost},
                dims_to_solver_dict(data["dims"]),
                eps_abs=self._tolerance,
                eps_rel=self._tolerance,
                time_limit_secs=seconds if seconds < math.inf else 0.0,
                verbose=False,
                **_QDLDL,
            )
            self._scs = keeping_handler(factorise)
        else:
            self._scs.update(c=cost)
        solution = self._scs.solve()
        if solution["info"]["status_val"] == scs.SIGINT:
            signal.raise_signal(signal.SIGINT)  # SCS took it, and Python never saw it
        return solution


def _box(problem: QCQP, at: Lifting) -> tuple[sparse.csr_array, Array]:
    """lower ≤ Y ≤ upper, as rows @ z + offsets ≤ 0."""
    lower, upper = problem._lower.ravel(), problem._upper.ravel()
    below, above = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
    return sparse.vstack([-at.pick(below), at.pick(above)]), np.append(lower[below], -upper[above])
