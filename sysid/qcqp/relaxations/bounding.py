"""A bound on the optimum from a convex relaxation, as in Section 3.1."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy import sparse

from sysid.common.checks import Array, positive_number
from sysid.common.errors import InputError
from sysid.qcqp.problem import QCQP, require_problem
from sysid.qcqp.proofs.duality import proved_bound, proves_infeasible
from sysid.qcqp.proofs.rounding import ROUNDING
from sysid.qcqp.relaxations.conic import ConicProgram, Outcome, default_backend
from sysid.qcqp.relaxations.lifting import sdp_order
from sysid.qcqp.result import deadline_after
from sysid.qcqp.scaling import nearest_origin, typical_unit
from sysid.qcqp.tightening import with_implied_bounds

_AGREEMENT = 1e-4  # between the solver's value and the proved one
_TILTS = (1e-7, 1e-5)  # of the cost: above the error of Clarabel, and of SCS
_LARGEST_SDP = 2000


@dataclass(frozen=True, eq=False)
class Bound:
    """No feasible point is better than `value`, which is in the problem's own sense.

    The status is "solved"; "inexact" for a valid value that may be weaker than the relaxation's;
    "unbounded" or "failed", with an infinite value that says nothing; or "infeasible", which
    proves that the problem is. `Y` is the relaxation's solution, if it has one.

    Finite bounds on Y cure "unbounded". A relaxation that is unbounded along a curve, with no ray,
    ends "failed".
    """

    value: float
    status: Literal["solved", "inexact", "unbounded", "infeasible", "failed"]
    relaxation: str
    Y: Array | None = field(default=None, repr=False)
    _spread: sparse.sparray | None = field(default=None, repr=False)  # SSᵀ = X − YYᵀ, from the SDP
    _claimed: float = field(
        default=math.nan, repr=False
    )  # by the solver, of the minimised function


def bound(
    problem: QCQP,
    *,
    relaxation: str = "parabolic",
    backend: str | None = None,
    accuracy: float | None = None,
    time_limit: float | None = None,
) -> Bound:
    """Bound the optimum with the "parabolic", "socp", "pairwise" or "sdp" relaxation and (48).

    The value is proved from the multipliers, so a solver that stops early cannot overstate it.
    `backend` is "clarabel" or "scs"; by default SCS takes the large problems. `accuracy` is the
    backend's tolerance.
    """
    require_problem(problem)
    deadline = deadline_after(time_limit)
    accuracy = None if accuracy is None else positive_number("accuracy", accuracy)
    if relaxation == "sdp" and (order := sdp_order(problem)) > _LARGEST_SDP:
        raise InputError(f"An SDP of order {order} is out of reach; use relaxation='parabolic'.")
    backend = default_backend(problem, relaxation) if backend is None else backend

    # Implied bounds stay out of the relaxation, but they tell the size of Y and help the proof.
    narrowed = with_implied_bounds(problem)
    attempts = []
    # The data can still mislead about that size, as when 1e6 stands for "no bound".
    for unit in dict.fromkeys((typical_unit(narrowed), 1.0)):
        program = ConicProgram(
            problem, problem._quadratic_rows, relaxation, backend, accuracy, unit
        )
        attempts.append(_attempt(narrowed, program, relaxation, unit, deadline))
        if attempts[-1].status not in ("inexact", "failed") or time.perf_counter() > deadline:
            break
    return max(attempts, key=lambda each: (problem._sign * each.value, each.status != "failed"))


def _attempt(
    narrowed: QCQP, program: ConicProgram, relaxation: str, unit: float, deadline: float
) -> Bound:
    problem = program.problem._with(_lower=narrowed._lower, _upper=narrowed._upper)
    nothing = -problem._sign * math.inf
    cost, at = program.objective, program.lifting
    outcome = program.minimise(cost, deadline)
    if outcome.z is None:
        # A solver that finds a ray of descent has not shown that there is a point to leave from.
        unbounded = outcome.status == "unbounded"
        if outcome.status != "infeasible":
            outcome = program.minimise(0 * cost, deadline)
        farkas = outcome.multipliers if outcome.status == "infeasible" else None
        if farkas is not None and proves_infeasible(problem, farkas, nearest_origin(problem)):
            return Bound(-nothing, "infeasible", relaxation)
        if unbounded:
            return Bound(nothing, "unbounded", relaxation)
        value = proved_bound(problem, np.zeros(len(problem._equality)), nearest_origin(problem))
        return Bound(
            problem._sign * value, "inexact" if value > -math.inf else "failed", relaxation
        )

    Y, _ = at.read(outcome.z)
    claimed = float(cost @ outcome.z + problem._constant[0])
    scale = max(abs(cost @ outcome.z), abs(cost * np.minimum(program.units, 1)).max())
    enough, value = claimed - _AGREEMENT * scale - 2 * ROUNDING * abs(claimed), -math.inf
    for multipliers, of_box in _multipliers(problem, program, outcome, unit, deadline):
        value = max(value, min(claimed, proved_bound(problem, multipliers, Y, of_box)))
        if value >= enough:
            break
    if not math.isfinite(value):
        # This is also how a relaxation ends that is unbounded along a parabola, with no ray.
        return Bound(nothing, "failed", relaxation)

    spread = at.spread(outcome.z) if relaxation == "sdp" else None
    solved = outcome.status == "optimal" and value >= enough
    status: Literal["solved", "inexact"] = "solved" if solved else "inexact"
    return Bound(
        problem._sign * value, status, relaxation, Y.reshape(problem.shape), spread, claimed
    )


def _multipliers(
    problem: QCQP, program: ConicProgram, outcome: Outcome, unit: float, deadline: float
) -> Iterator[tuple[Array, Array | float]]:
    """The solver's; none at all; then those of a cost that is tilted to leave room for their error.

    The optimal Lagrangian is usually singular, so any error can make it fall without end along a
    row that has no box. Taking ε·X_ii from the cost leaves it a curvature of ε there.
    """
    if outcome.multipliers is not None:
        yield outcome.multipliers, outcome.of_box
    yield np.zeros(len(problem._equality)), 0.0
    at, cost = program.lifting, program.objective
    rows = at.rows[~np.isfinite(problem._upper - problem._lower)[at.rows].all(axis=1)]
    for tilt in _TILTS if len(rows) and outcome.status == "optimal" else ():
        tilted = cost.copy()
        tilted[at.where_X(rows, rows)] -= tilt * abs(cost * program.units).max() / unit**2
        again = program.minimise(tilted, deadline)
        if again.status != "optimal" or again.multipliers is None:
            return
        yield again.multipliers, again.of_box
