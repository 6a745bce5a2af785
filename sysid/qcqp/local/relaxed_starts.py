"""What the relaxations give `solve`: a bound, and points worth starting from."""

import time
from dataclasses import replace
from itertools import islice

import numpy as np

from sysid.common.checks import Array
from sysid.qcqp.penalisation.eta import natural_eta
from sysid.qcqp.penalisation.loop import rounds
from sysid.qcqp.penalisation.penalised import PenalisedRelaxation
from sysid.qcqp.relaxations.bounding import Bound, bound
from sysid.qcqp.relaxations.conic import default_backend
from sysid.qcqp.scaling import Scaled

_LARGEST_SDP = 250  # rows of Y plus columns
_ROUNDS = 6


def parabolic_bound(scaled: Scaled, deadline: float) -> Bound:
    return _unscaled_bound(scaled, "parabolic", None, deadline)


def sdp_bound(scaled: Scaled, deadline: float, *, rough: bool) -> Bound | None:
    """None if it is too large. A rough solution will do in a box, where any gives a valid bound."""
    problem = scaled.problem
    order = problem._quadratic_rows.sum() + problem._lower.shape[1]
    if order > _LARGEST_SDP or time.perf_counter() > deadline:
        return None
    accuracy = None
    if default_backend(problem, "sdp") == "scs":
        accuracy = 1e-4 if rough and np.isfinite(problem._upper - problem._lower).all() else 1e-8
    return _unscaled_bound(scaled, "sdp", accuracy, deadline)


def _unscaled_bound(
    scaled: Scaled, relaxation: str, accuracy: float | None, deadline: float
) -> Bound:
    """On the minimised function, in the original units, with Y as (n, m)."""
    found = bound(
        scaled.problem._with(maximise=False),
        relaxation=relaxation,
        accuracy=accuracy,
        time_limit=max(deadline - time.perf_counter(), 1e-3),
    )
    widths = scaled.widths[scaled.problem._quadratic_rows]
    return replace(
        found,
        value=scaled.factor * found.value,
        Y=None if found.Y is None else scaled.unscale(found.Y.reshape(scaled.shift.shape)),
        _covariance=None if found._covariance is None else widths * found._covariance * widths.T,
    )


def after_rounds(scaled: Scaled, centre: Array, deadline: float) -> Array:
    """Where a few rounds of (2) lead, with a penalty that grows until they are feasible."""
    problem, Y = scaled.problem, scaled.scale(centre)
    solver = PenalisedRelaxation(
        problem,
        eta=natural_eta(problem, 1.0) / 2 or 1.0,
        backend=default_backend(problem, "parabolic"),
        deadline=deadline,
    )
    for solved in islice(rounds(solver, Y), _ROUNDS):
        if not solved.failure:
            Y = solved.Y
            solver.eta *= 1 if problem.violation(Y) <= 1e-6 else 3
    return scaled.unscale(Y)
