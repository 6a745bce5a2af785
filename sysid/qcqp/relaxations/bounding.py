"""A bound on the optimum from a convex relaxation, as in Section 3.1."""

import math
import time
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from sysid.common.checks import Array, positive_number
from sysid.common.errors import InputError
from sysid.qcqp.problem import QCQP, require_problem
from sysid.qcqp.relaxations.conic import ConicProgram, Outcome, default_backend
from sysid.qcqp.relaxations.duality import lagrangian_bound
from sysid.qcqp.result import deadline_after
from sysid.qcqp.scaling import lengths, nearest_origin, typical_unit
from sysid.qcqp.tightening import with_implied_bounds

_AGREEMENT = 1e-4  # between the solver's value and the proved one
_LARGEST_SDP = 2000


@dataclass(frozen=True, eq=False)
class Bound:
    """No feasible point is better than `value`, which is in the problem's own sense.

    The status is "solved"; "inexact" for a valid value that may be weaker than the relaxation's;
    "unbounded" or "failed", with an infinite value that says nothing; or "infeasible", which
    proves that the problem is. `Y` is the relaxation's solution, if it has one.
    """

    value: float
    status: Literal["solved", "inexact", "unbounded", "infeasible", "failed"]
    relaxation: str
    Y: Array | None = field(default=None, repr=False)
    # X − YYᵀ over the rows in a quadratic term, from the full SDP only.
    _covariance: Array | None = field(default=None, repr=False)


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
    order = int(problem._quadratic_rows.sum()) + problem._lower.shape[1]
    if relaxation == "sdp" and order > _LARGEST_SDP:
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
    problem: QCQP, program: ConicProgram, relaxation: str, unit: float, deadline: float
) -> Bound:
    nothing = -problem._sign * math.inf
    cost, at = program.objective, program.lifting
    outcome = program.minimise(cost, seconds=deadline - time.perf_counter())
    if outcome.z is None:
        # A solver that finds a ray of descent has not shown that there is a point to leave from.
        unbounded = outcome.status == "unbounded"
        if outcome.status != "infeasible":
            outcome = program.minimise(0 * cost, seconds=deadline - time.perf_counter())
        if outcome.status == "infeasible":
            far = 100 * lengths(problem).max()
            if _proved(problem, program, 0 * cost, outcome, nearest_origin(problem), far) > 0:
                return Bound(-nothing, "infeasible", relaxation)
        return Bound(nothing, "unbounded" if unbounded else "failed", relaxation)

    Y, _ = at.read(outcome.z)
    claimed, far = float(cost @ outcome.z), 10 * max(unit, abs(Y).max())
    value = min(claimed, _proved(problem, program, cost, outcome, Y, far)) if cost.any() else 0.0
    scale = max(abs(claimed), abs(cost * np.minimum(program.units, 1)).max())
    solved = outcome.status == "optimal" and claimed - value <= _AGREEMENT * scale
    boxed = np.isfinite(problem._upper - problem._lower).all()
    if not (solved or boxed) or not math.isfinite(value):
        # This is also how a relaxation ends that is unbounded along a parabola, with no ray.
        return Bound(nothing, "failed", relaxation)

    covariance = None
    if relaxation == "sdp":
        covariance = outcome.z[at.where_X(at.rows[:, None], at.rows)] - Y[at.rows] @ Y[at.rows].T
    value = problem._sign * (value + float(problem._constant[0]))
    status: Literal["solved", "inexact"] = "solved" if solved else "inexact"
    return Bound(value, status, relaxation, Y.reshape(problem.shape), covariance)


def _proved(
    problem: QCQP, program: ConicProgram, cost: Array, outcome: Outcome, centre: Array, far: float
) -> float:
    """The Lagrangian bound over the box, taking `far` from the centre for each missing side."""
    if outcome.multipliers is None:
        return -math.inf
    spans = np.maximum(problem._upper - centre, centre - problem._lower)
    radii = np.linalg.norm(np.where(np.isfinite(spans), spans, far), axis=1)
    return lagrangian_bound(program, cost, outcome.multipliers, centre, radii)
