"""What the relaxations give `solve`: a bound, and points worth starting from."""

import math
import time
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from sysid.common.checks import Array
from sysid.qcqp.local.restoring import NEARLY_FEASIBLE
from sysid.qcqp.penalisation.eta import natural_eta
from sysid.qcqp.penalisation.loop import rounds
from sysid.qcqp.penalisation.penalised import PenalisedRelaxation
from sysid.qcqp.problem import QCQP
from sysid.qcqp.relaxations.bounding import Bound, bound
from sysid.qcqp.relaxations.conic import default_backend
from sysid.qcqp.relaxations.lifting import sdp_order
from sysid.qcqp.relaxations.products import with_bound_products
from sysid.qcqp.scaling import Scaled

# By the order of the SDP.
_TINY_SDP = 20  # Clarabel solves it exactly in no time
_SMALL_SDP = 100  # SCS solves it about as fast as Clarabel does the parabolic relaxation
_LARGEST_SDP = 250
ROUGH = 3e-4  # SCS's accuracy for a first bound
_EXACT = 1e-8  # and for one that should close the gap
_LOSS = 0.05  # of the SDP's value: if its proof gives up more, the parabolic bound may be better
_ROUNDS = 6  # the first few choose the basin, and a descent is faster from there
_ROUNDS_TO_FEASIBILITY = 100  # with no objective, each round aims at nothing else
_GROWTH = 3.0  # of η, after a round that is not feasible


class Relaxer:
    """The relaxations of a problem, strengthened by the products of its bounds.

    Each `Bound` is on the minimised function, in the original units, with Y as (n, m).
    """

    def __init__(self, problem: QCQP) -> None:
        # A relaxation spreads its X over the whole box, however loose that is.
        self._scaled = Scaled.to_order_one(problem, loose=math.inf)
        self._weighted = None if problem._weights is None else Scaled.to_known_units(problem)
        self._order = sdp_order(problem)
        boxed = np.isfinite(problem._upper - problem._lower)[problem._quadratic_rows].all()
        # Only in a box does a rough solution give a bound.
        self._rough = boxed and _TINY_SDP < self._order <= _LARGEST_SDP

    def first_bound(self, deadline: float) -> Bound:
        """The SDP is far stronger, but a large one may not finish, so the parabolic goes first."""
        parabolic = partial(self._bound, "parabolic", None, deadline)
        sdp = partial(self._bound, "sdp", ROUGH if self._rough else None, deadline)
        if self._order > _LARGEST_SDP:
            return parabolic()
        if self._order <= _SMALL_SDP:
            first, second = sdp(), parabolic
            enough = first._claimed - first.value <= _LOSS * abs(first._claimed)
        else:
            first, second, enough = parabolic(), sdp, False
        if enough or first.value == math.inf:
            return first
        return max(first, second(), key=lambda each: each.value)

    def exact_bound(self, deadline: float) -> float:
        """What accuracy can add to `first_bound`."""
        return self._bound("sdp", None, deadline).value if self._rough else -math.inf

    def after_rounds(self, centre: Array, deadline: float) -> Array:
        """Where a few rounds of (2) lead, with a penalty that grows until they are feasible."""
        scaled = self._weighted or self._scaled
        problem, Y = scaled.problem, scaled.scale(centre)
        solver = PenalisedRelaxation(
            problem,
            eta=natural_eta(problem, 1.0) / 2 or 1.0,
            backend=default_backend(problem, "parabolic"),
            deadline=deadline,
        )
        aimed = problem._has_objective
        for solved in islice(rounds(solver, Y), _ROUNDS if aimed else _ROUNDS_TO_FEASIBILITY):
            step, Y = abs(solved.Y - Y).max(), solved.Y
            feasible = problem.violation(Y) <= NEARLY_FEASIBLE
            if not aimed and (feasible or step <= NEARLY_FEASIBLE):
                break
            solver.eta *= _GROWTH if aimed and not feasible else 1
        return scaled.unscale(Y)

    def _bound(self, relaxation: str, accuracy: float | None, deadline: float) -> Bound:
        scaled, problem = self._scaled, self._scaled.problem
        if time.perf_counter() > deadline:
            return Bound(-math.inf, "failed", relaxation)
        backend = "scs" if accuracy else default_backend(problem, relaxation)
        found = bound(
            with_bound_products(problem)._with(maximise=False),
            relaxation=relaxation,
            backend=backend,
            accuracy=accuracy or (_EXACT if (backend, relaxation) == ("scs", "sdp") else None),
            time_limit=max(deadline - time.perf_counter(), 1e-3),
        )
        size = float(scaled.sizes[0])
        return replace(
            found,
            value=size * found.value,
            Y=None if found.Y is None else scaled.unscale(found.Y.reshape(scaled.shift.shape)),
            _spread=None if found._spread is None else found._spread * scaled.units[:, :1],
            _claimed=size * found._claimed,
        )
