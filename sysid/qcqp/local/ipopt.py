"""Ipopt, a sparse interior-point method, with the exact derivatives of a QCQP.

CasADi ships it in wheels for every platform.
"""

import time
from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy import sparse

from sysid.common.checks import Array, Mask
from sysid.qcqp.derivatives import jacobian
from sysid.qcqp.interrupts import interruptible
from sysid.qcqp.problem import QCQP, Indices
from sysid.qcqp.proofs.rounding import absolute

Options = dict[str, Any]

_CASADI: Options = {
    "print_time": False,
    "show_eval_warnings": False,
    "inputs_check": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
}
_ALWAYS: Options = {
    "print_level": 0,
    "sb": "yes",  # no banner
    "option_file_name": "",  # a stray ipopt.opt must not change the result
    "check_derivatives_for_naninf": "yes",  # they can crash the factorisation
    "max_iter": 500,
    "bound_relax_factor": 1e-10,
    "diverging_iterates_tol": 1e12,
    "mumps_mem_percent": 100,  # it grows on demand, and the default reserves ten times more
}
# The barrier decides which optimum a start leads to. An adaptive one is the faster from far away,
# and a light one keeps closer to its start, so that different starts find different optima.
ADAPTIVE: Options = {"mu_strategy": "adaptive"}
LIGHT: Options = {"mu_init": 1e-2}
# For a start that is nearly a solution, which the default barrier would push far inside.
NEARBY: Options = {
    "mu_init": 1e-8,
    "bound_mult_init_method": "mu-based",
    **dict.fromkeys(("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"), 1e-9),
}
# To the last digit, or until a few steps in a row bring no more.
EXACT: Options = {
    "tol": 1e-13,
    "bound_relax_factor": 1e-15,
    "acceptable_tol": 1e-8,
    "acceptable_iter": 4,
}
_CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")
_HAIR = 1e-13  # the width of the range that stands in for an equality
# Dependent rows give tiny pivots, and putting those off would make the factors dense.
_DEPENDENT = {"mumps_pivtol": 1e-20, "perturb_always_cd": "yes"}
_STALE = 0.9  # of a solver's time limit, when less than this is left
_LONGEST = 1e20  # seconds, as Ipopt writes "no limit"


class Local(NamedTuple):
    """Where a descent ended."""

    Y: Array
    converged: bool = False
    multipliers: Array | None = None  # of the constraints
    steps: int = 0


class Ipopt:
    """For a problem whose functions and variables are of order 1, as `scaling` leaves them."""

    def __init__(self, problem: QCQP) -> None:
        self._problem = flat = problem._flat
        self._involves = jacobian(absolute(flat), np.ones(flat._lower.shape))[1:]
        self._solvers: dict[frozenset[Any], tuple[float, casadi.Function]] = {}
        with interruptible():
            self._nlp, self._derivatives = casadi_model(self._problem)

    def overdetermined(self, lower: Array, upper: Array) -> bool:
        """Whether more equalities than entries are left once these bounds have fixed some."""
        equalities = self._problem._equality & self._movable(lower, upper)
        return bool(equalities.sum() > (lower < upper).sum())

    def minimise(
        self, start: Array, lower: Array, upper: Array, deadline: float, options: Options
    ) -> Local:
        """Descend from `start` within these bounds, which may fix some entries."""
        start = np.clip(start, lower, upper)
        seconds = min(deadline - time.perf_counter(), _LONGEST)
        if not (lower < upper).any():
            return Local(start, True, np.zeros(len(self._problem._equality)))
        if seconds <= 0 or not np.isfinite(start).all():
            return Local(start)
        # A constraint on fixed entries alone would only make the Jacobian singular.
        movable = self._movable(lower, upper)
        # Ipopt refuses more equalities than entries, but takes any number of narrow ranges.
        floor = 0.0
        if self.overdetermined(lower, upper):
            floor, options = -_HAIR, options | _DEPENDENT
        with interruptible():
            solver = self._solver(options, seconds)
            found = solver(
                x0=start.ravel(),
                lbx=lower.ravel(),
                ubx=upper.ravel(),
                lbg=np.where(movable & self._problem._equality, floor, -np.inf),
                ubg=np.where(movable, -floor * self._problem._equality, np.inf),
            )
            Y, tau = found["x"].full().reshape(start.shape), found["lam_g"].full().ravel()
            stats = solver.stats()
        if not np.isfinite(Y).all():
            return Local(start)
        converged = stats["return_status"] in _CONVERGED
        return Local(
            np.clip(Y, lower, upper), converged, tau if converged else None, stats["iter_count"]
        )

    def _solver(self, options: Options, seconds: float) -> casadi.Function:
        """Its time limit is fixed when it is made, so it is kept only until that is stale."""
        key = frozenset(options.items())
        limit, solver = self._solvers.get(key, (0.0, None))
        if solver is None or not _STALE * limit <= seconds <= limit:
            settings = (
                self._derivatives
                | _CASADI
                | {"ipopt": _ALWAYS | options | {"max_wall_time": seconds}}
            )
            solver = casadi.nlpsol("descent", "ipopt", self._nlp, settings)
            self._solvers[key] = seconds, solver
        return solver

    def _movable(self, lower: Array, upper: Array) -> Mask:
        return np.asarray(self._involves @ (lower < upper).ravel() > 0)


def casadi_model(problem: QCQP) -> tuple[dict[str, Any], dict[str, Any]]:
    """The functions and their derivatives, each as one constant sparse matrix times a vector.

    Automatic differentiation would take a pass for every column of a dense Hessian.
    """
    n, count = problem.shape[0], len(problem._equality)
    x, nothing = casadi.MX.sym("x", n), casadi.MX.sym("p", 0)
    weight, tau = casadi.MX.sym("weight"), casadi.MX.sym("tau", count)
    i, j = problem._pairs
    one_x = casadi.vertcat(x, 1)
    products = x[i.tolist()] * x[j.tolist()] if len(i) else casadi.MX(0, 1)
    monomials = casadi.vertcat(products, one_x)
    table = sparse.hstack([problem._quadratic, problem._linear, problem._constant[:, None]], "csr")
    # The objective's constant would only hide its last digits.
    f = casadi.densify(_times(table[:1, :-1], monomials[:-1]))
    g = casadi.densify(_times(table[1:], monomials))

    def slopes(functions: slice) -> casadi.MX:
        """(6). Each entry is affine in x."""
        terms, linear = problem._quadratic[functions].tocoo(), problem._linear[functions].tocoo()
        rows = np.concatenate([terms.row, terms.row, linear.row])
        columns = np.concatenate([i[terms.col], j[terms.col], linear.col])
        factors = np.concatenate([j[terms.col], i[terms.col], np.full(linear.nnz, n)])
        values = np.concatenate([terms.data, terms.data, linear.data])
        return _filled(linear.shape, rows, columns, factors, values, one_x)

    terms = problem._quadratic.tocoo()
    curvatures = terms.data * np.where(i == j, 2, 1)[terms.col]
    hessian = _filled(
        (n, n), i[terms.col], j[terms.col], terms.row, curvatures, casadi.vertcat(weight, tau)
    )
    return {"x": x, "f": f, "g": g}, {
        "grad_f": casadi.Function("grad_f", [x, nothing], [f, casadi.densify(slopes(slice(1)).T)]),
        "jac_g": casadi.Function("jac_g", [x, nothing], [g, slopes(slice(1, None))]),
        "hess_lag": casadi.Function("hess_lag", [x, nothing, weight, tau], [hessian]),
    }


def _filled(
    shape: tuple[int, int],
    rows: Indices,
    columns: Indices,
    factors: Indices,
    values: Array,
    vector: casadi.MX,
) -> casadi.MX:
    """The sparse matrix that has the sum of values·vector[factors] at each (row, column)."""
    places, place = np.unique(columns.astype(np.intp) * shape[0] + rows, return_inverse=True)
    column, row = np.divmod(places, shape[0] or 1)
    pattern = casadi.Sparsity(
        *shape, np.searchsorted(column, np.arange(shape[1] + 1)).tolist(), row.tolist()
    )
    entries = sparse.coo_array((values, (place, factors)), (len(places), vector.numel()))
    return casadi.MX(pattern, casadi.densify(_times(entries, vector)))


def _times(matrix: sparse.sparray, vector: casadi.MX) -> casadi.MX:
    stored = sparse.csc_array(matrix)
    stored.sum_duplicates()
    height, width = stored.shape
    pattern = casadi.Sparsity(height, width, stored.indptr.tolist(), stored.indices.tolist())
    return casadi.mtimes(casadi.DM(pattern, casadi.DM(stored.data)), vector)
