"""Algorithms 1 and 2 on a general QCQP: where to start, when to raise η and when to stop."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from sysid.common.checks import Array, positive_number, whole_number
from sysid.common.errors import InputError
from sysid.qcqp.penalisation.eta import natural_eta, search_eta
from sysid.qcqp.penalisation.loop import Round, rounds
from sysid.qcqp.penalisation.penalised import UNBOUNDED, PenalisedRelaxation
from sysid.qcqp.problem import QCQP, require_problem
from sysid.qcqp.proofs.duality import proved_bound
from sysid.qcqp.relaxations.bounding import bound
from sysid.qcqp.relaxations.conic import default_backend
from sysid.qcqp.result import Entry, Ledger, Result, Status, deadline_after
from sysid.qcqp.scaling import Scaled, nearest_origin, typical_unit, unit_for
from sysid.qcqp.tightening import with_implied_bounds

TIGHT = 1e-6  # (50) has 1e-7, but Clarabel's own error in the gap reaches 9e-7 on QPLIB
_RAISE = 5.0
_CEILING = 1e6  # times the natural η; beyond it the objective is lost in the solver's tolerance
_TOO_COARSE = (
    "The last rounds were tight, but rounding errors keep them outside the tolerance. Loosen it, "
    "or pass the point to `solve` as its start."
)


def sequential(
    problem: QCQP,
    *,
    eta: float | None = None,
    start: ArrayLike | None = None,
    momentum: float = 0.0,
    weights: ArrayLike | None = None,
    relaxation: str = "parabolic",
    backend: str | None = None,
    tolerance: float = 1e-6,
    stop: float = 1e-4,
    max_rounds: int = 500,
    time_limit: float | None = None,
    progress: bool = False,
) -> Result:
    """Solve the penalised relaxation (2) again and again, each time around the last solution.

    The first centre is `start`, or the problem's, or else the relaxation's solution. Without
    `eta`, the search of Section 3.2 finds one. Either way it is raised if the rounds settle on a
    point that misses the constraints by more than `tolerance`. The run ends when two feasible
    rounds differ in their objective by at most the fraction `stop`, which is (51).

    `momentum` in (−1, 1) gives Algorithm 2: a positive one extrapolates, and a negative one is
    (14) as printed, with λ = −momentum. `weights` scales the penalty on each row of Y; by default
    they are the problem's, or else 1, and 0 on rows that are in no quadratic term.

    (2) is compiled once, and only its cost changes. A symmetric problem can trap the rounds at its
    centre, such as x = 0 for a sphere, so a trapped centre is moved by a small, seeded step.
    """
    require_problem(problem)
    deadline = deadline_after(time_limit)
    eta = None if eta is None else positive_number("eta", eta)
    stop = positive_number("stop", stop, or_zero=True)
    max_rounds = whole_number("max_rounds", max_rounds, least=1)
    if not isinstance(momentum, Real) or not -1 < float(momentum) < 1:
        raise InputError(f"momentum must lie strictly between -1 and 1, not {momentum!r}.")
    given = problem._guided(start, weights)
    centre = nearest_origin(given) if given._start is None else given._start
    ledger = Ledger(given, tolerance, centre)
    scaled = Scaled.to_known_units(given)
    problem, centre = scaled.problem, scaled.scale(centre)

    backend = default_backend(problem, relaxation) if backend is None else backend
    relaxed = bound(problem, relaxation=relaxation, backend=backend, time_limit=time_limit)
    lower = problem._sign * relaxed.value * float(scaled.sizes[0])
    if relaxed.status == "infeasible":
        return ledger.result(lower, Status.FEASIBLE, "")
    if given._start is None and relaxed.Y is not None:
        centre = relaxed.Y.reshape(centre.shape)
    unit = typical_unit(with_implied_bounds(problem))
    size = float(abs(centre).max())
    if size > 10 * unit or (given._start is not None and 0 < size < 1e-3 * unit):
        unit = unit_for(size)
    natural = natural_eta(problem, unit)
    solver = PenalisedRelaxation(
        problem,
        eta=2 * natural or 1.0,
        relaxation=relaxation,
        backend=backend,
        unit=unit,
        deadline=deadline,
    )
    rng = np.random.default_rng(0)
    if given._start is None and not ledger.meets(lower, scaled.unscale(centre)):
        # A symmetric problem's relaxation sits at the centre of symmetry, which no round leaves.
        probe = solver.solve(centre)
        moved = abs(probe.Y - centre)[solver.weights > 0].max(initial=0)
        if not probe.failure and moved <= 1e-4 * unit:
            centre = centre + 0.1 * unit * rng.standard_normal(centre.shape)

    def tight(solved: Round) -> bool:
        # In the SOCP relaxation alone, a diagonal with no gap does not force X = YYᵀ.
        forced = relaxation != "socp" or problem.violation(solved.Y) <= tolerance
        return solved.gap < TIGHT * unit**2 and forced

    with tqdm(desc="rounds", unit="round", disable=not progress, leave=False) as bar:
        if eta is None:
            bar.set_postfix_str("searching for eta")
            solver.deadline = (time.perf_counter() + deadline) / 2
            # With a constant objective η cancels.
            eta = search_eta(solver, centre, natural, tight) if natural else 1.0
        solver.eta, solver.deadline = eta, deadline
        descent = _Descent(
            solver, scaled, ledger, tight, unit, _CEILING * natural, stop, max_rounds, bar
        )
        while (ending := descent.run(centre, momentum)) is None:
            # The gap is the squared distance by which the last round was torn between points.
            tear = math.sqrt(max(descent.gap, 0) / centre.size)
            centre = descent.Y + 0.1 * tear * rng.standard_normal(centre.shape)
            solver.eta *= _RAISE
    if ledger.multipliers is not None:
        lower = max(lower, proved_bound(with_implied_bounds(given), ledger.multipliers, ledger.Y))
    return ledger.result(lower, *ending)


@dataclass
class _Descent:
    solver: PenalisedRelaxation
    scaled: Scaled
    ledger: Ledger
    tight: Callable[[Round], bool]
    unit: float
    ceiling: float  # of η
    stop: float
    max_rounds: int
    bar: tqdm
    Y: Array = field(init=False)  # the last round's
    gap: float = field(init=False)

    def run(self, start: Array, momentum: float) -> tuple[Status, str] | None:
        """Rounds at one η. Returns how the run ends, or None to go on from `Y` with a larger η."""
        solver, ledger = self.solver, self.ledger
        can_raise = solver.eta < self.ceiling
        self.Y, self.gap, before = start, 0.0, None
        for solved in rounds(solver, start, momentum=momentum):
            if solved.failure:
                if time.perf_counter() + solved.seconds > solver.deadline:
                    break
                if solved.failure == UNBOUNDED and can_raise:
                    return None
                return Status.FEASIBLE, f"Round {len(ledger.entries) + 1} failed: {solved.failure}."
            step = float(np.linalg.norm(solved.Y - self.Y))
            self.Y, self.gap = solved.Y, solved.gap
            Y = self.scaled.unscale(solved.Y)
            tau = self.scaled.unscale_multipliers(solver.multipliers)
            now = ledger.add(Y, "round", tau, solved.gap, solver.eta)
            objective = ledger.problem._sign * now.objective
            self.bar.set_postfix(objective=objective, violation=now.violation, refresh=False)
            self.bar.update()

            exact = ledger.feasible(now) or self.tight(solved)
            if exact and before is not None and self._converged(before, now):
                if ledger.feasible(now):
                    return Status.CONVERGED, "The objective stopped improving, by test (51)."
                return Status.FEASIBLE, _TOO_COARSE
            if len(ledger.entries) >= self.max_rounds:
                return Status.FEASIBLE, f"Stopped at max_rounds = {self.max_rounds}."
            if time.perf_counter() > solver.deadline:
                break
            if not exact:
                # The penalty is η(step² + gap): the rounds have settled when it is nearly all gap.
                slack = math.sqrt(max(solved.gap, 0))
                if can_raise and step <= 1e-2 * slack + 1e-6 * self.unit:
                    return None
                if step <= 1e-5 * slack + 1e-9 * self.unit:
                    return Status.FEASIBLE, "The rounds settled on an infeasible point."
            before = now if exact else None
        return Status.FEASIBLE, "Stopped at the time limit."

    def _converged(self, before: Entry, now: Entry) -> bool:
        """(51), with a floor at the solver's accuracy for objectives that tend to zero."""
        floor = 1e-10 * self.solver.eta * self.unit**2
        return abs(before.objective - now.objective) <= self.stop * abs(now.objective) + floor
