"""A sparse interior-point method, with the exact derivatives of a QCQP.

It is POUNCE, a port of Ipopt to Rust that keeps Ipopt's options. It is under a third of the size
of CasADi, which carries Ipopt itself. Uno is smaller still, but its wheels need macOS 15.
"""

import importlib
import os
import time
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.qcqp.derivatives import jacobian
from sysid.qcqp.interrupts import Relay
from sysid.qcqp.local.callbacks import Callbacks
from sysid.qcqp.problem import QCQP
from sysid.qcqp.proofs.rounding import absolute


def _quiet_pounce() -> ModuleType:
    """It logs to standard error at any `print_level`, by the filter that it finds on import."""
    if "RUST_LOG" in os.environ:
        return importlib.import_module("pounce")
    os.environ["RUST_LOG"] = "off"
    try:
        return importlib.import_module("pounce")
    finally:
        del os.environ["RUST_LOG"]


pounce = _quiet_pounce()

Options = dict[str, Any]

# The search has its own restarts, and a descent that began again would outrun `max_iter`.
_RETRIES = (
    "dual_divergence_retry",
    "feral_increase_quality_retry",
    "feral_infeasibility_scaling_retry",
    "infeasibility_mu_strategy_retry",
    "infeasibility_perturbed_start_retry",
    "mu_strategy_fallback",
)
_ALWAYS: Options = {
    "print_level": 0,
    "max_iter": 500,
    "bound_relax_factor": 1e-10,
    "diverging_iterates_tol": 1e12,
    "neg_curv_escapes": 0,  # the search steps off saddles itself, and only at a new best point
    "feral_min_par_flops": 1e30,  # so the factorisation stays on one thread
    **dict.fromkeys(_RETRIES, "no"),
}
# The barrier decides which optimum a start leads to. An adaptive one is the faster from far away,
# and a light one keeps closer to its start, so that different starts find different optima.
ADAPTIVE: Options = {"mu_strategy": "adaptive"}
LIGHT: Options = {"mu_init": 1e-2}
# For a start that is nearly a solution, which the default barrier would push far inside.
NEARBY: Options = {
    "mu_init": 1e-8,
    **dict.fromkeys(("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"), 1e-9),
}
# To the last digit, or until a few steps in a row bring no more.
EXACT: Options = {
    "tol": 1e-13,
    "mu_min": 1e-20,  # by default the barrier stops at 1e-11, whatever the tolerance
    "bound_relax_factor": 1e-15,
    "acceptable_tol": 1e-8,
    "acceptable_iter": 4,
}
_CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")
_HAIR = 1e-13  # the width of the range that stands in for an equality
_DEPENDENT = {"perturb_always_cd": "yes"}  # dependent rows give tiny pivots
_LONGEST = 1e20  # seconds, as the solver writes "no limit"


class Local(NamedTuple):
    """Where a descent ended."""

    Y: Array
    converged: bool = False
    multipliers: Array | None = None  # of the constraints
    steps: int = 0


class InteriorPoint:
    """For a problem whose functions and variables are of order 1, as `scaling` leaves them."""

    def __init__(self, problem: QCQP) -> None:
        self._problem = flat = problem._flat
        self._involves = jacobian(absolute(flat), np.ones(flat._lower.shape))[1:]
        self._callbacks = Callbacks(flat)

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
        # The solver refuses more equalities than entries, but takes any number of narrow ranges.
        floor = 0.0
        if self.overdetermined(lower, upper):
            floor, options = -_HAIR, options | _DEPENDENT
        equality = self._problem._equality
        relay = Relay(self._callbacks)
        solver = pounce.Problem(
            n=start.size,
            m=len(equality),
            problem_obj=relay,
            lb=lower.ravel(),
            ub=upper.ravel(),
            cl=np.where(movable & equality, floor, -np.inf),
            cu=np.where(movable, -floor * equality, np.inf),
        )
        for name, value in (_ALWAYS | options | {"max_wall_time": seconds}).items():
            solver.add_option(name, value)
        with relay.raising():
            y, report = solver.solve(x0=start.ravel())
        if report["status_msg"] == "Invalid_Option":
            raise RuntimeError(
                f"pounce-solver {pounce.__version__} refuses one of our options. "
                "Install one that takes them: pip install 'pounce-solver<0.25'."
            )
        if not np.isfinite(y).all():
            return Local(start)
        Y = np.clip(y.reshape(start.shape), lower, upper)
        converged = report["status_msg"] in _CONVERGED
        return Local(Y, converged, report["mult_g"] if converged else None, report["iter_count"])

    def _movable(self, lower: Array, upper: Array) -> Mask:
        return np.asarray(self._involves @ (lower < upper).ravel() > 0)
