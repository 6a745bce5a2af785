"""`solve`: a bound, a few penalised rounds, and local descents from many starts."""

import math
import time
from collections.abc import Iterator
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from sysid.common.checks import Array, whole_number
from sysid.qcqp.local.polishing import Polisher
from sysid.qcqp.local.relaxed_starts import after_rounds, parabolic_bound, sdp_bound
from sysid.qcqp.local.starts import random_starts
from sysid.qcqp.problem import QCQP, require_problem
from sysid.qcqp.relaxations.bounding import Bound
from sysid.qcqp.result import Entry, Ledger, Result, Status, deadline_after
from sysid.qcqp.scaling import Scaled, box_centre, objective_size
from sysid.qcqp.tightening import with_implied_bounds

_QUICK_STARTS = 4  # before the relaxations, so that a good answer comes early


def solve(
    problem: QCQP,
    *,
    start: ArrayLike | None = None,
    starts: int = 60,
    seed: int = 0,
    time_limit: float | None = 30.0,
    tolerance: float = 1e-6,
    progress: bool = False,
) -> Result:
    """A good feasible point and a valid bound, with nothing to tune.

    Descends locally from `start`, the centre of the box, a relaxation's solution, the end of a few
    rounds of (2), and random points: `starts` in all. Stops early if the objective meets the bound.
    A point is feasible if it misses no constraint by more than `tolerance`. The same `seed` gives
    the same result unless the `time_limit`, in seconds, cuts a stage short.
    """
    require_problem(problem)
    deadline = deadline_after(time_limit)
    starts = whole_number("starts", starts, least=1)
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    given = problem._start if start is None else problem._point("start", start)
    # These matrices are small, and threads only wait for each other.
    with (
        threadpool_limits(1),
        tqdm(desc="starts", total=starts, unit="start", disable=not progress, leave=False) as bar,
    ):
        search = _Search(problem, given, tolerance, deadline)
        for source, point in islice(search.starts(rng), starts):
            search.descend(source, point)
            best = search.ledger.best
            objective = problem._sign * best.objective
            bar.set_postfix(objective=objective, violation=best.violation, refresh=False)
            bar.update()
            if search.decided() or search.late():
                break
        return search.result()


class _Search:
    def __init__(
        self, problem: QCQP, given: Array | None, tolerance: float, deadline: float
    ) -> None:
        self.problem = with_implied_bounds(problem)
        self.scaled = Scaled.to_unit_box(self.problem)
        self.given, self.deadline = given, deadline
        self.first = box_centre(self.problem) if given is None else given
        self.ledger = Ledger(problem, tolerance, self.first)
        # The first descents must leave time for the bound.
        self.polisher = Polisher(self.problem, deadline=self._share(0.3))
        self.relaxed: Bound | None = None
        self.converged: list[Entry] = []

    def starts(self, rng: np.random.Generator) -> Iterator[tuple[str, Array]]:
        yield "centre" if self.given is None else "given", self.first
        for early in islice(random_starts(self.problem, None, self.ledger, rng), _QUICK_STARTS):
            if time.perf_counter() < self.polisher.deadline:
                yield early
        relaxed = self._relax()
        self.polisher.deadline = self.deadline
        if self.decided():
            return
        if relaxed.Y is not None:
            yield "relaxation", relaxed.Y
        centre = self.first if relaxed.Y is None else relaxed.Y
        yield "rounds", after_rounds(self.scaled, centre, self._share(0.5))
        yield from random_starts(self.problem, relaxed, self.ledger, rng)

    def descend(self, source: str, start: Array) -> None:
        ledger = self.ledger
        found = self.polisher.descend(start, round_first=len(ledger.entries) % 2 == 1)
        entry = ledger.judge(found.Y, source)
        promising = entry.objective < ledger.best.objective and not _same(entry, ledger.best)
        if promising or not ledger.feasible(ledger.best):
            sharp = self.polisher.sharpen(found.Y)
            if ledger.rank(ledger.judge(sharp.Y, source)) <= ledger.rank(entry):
                found = sharp._replace(converged=sharp.converged or found.converged)
        if not (ledger.feasible(ledger.best) or ledger.feasible(ledger.judge(found.Y, source))):
            # The objective may have dragged the descent so far out that rounding errors dominate.
            restored = self.polisher.restore(start)
            found = min(found, restored, key=lambda each: self.problem.violation(each.Y))
        entry = ledger.add(found.Y, source)
        if found.converged and ledger.feasible(entry) and not self.polisher.at_horizon(found.Y):
            self.converged.append(entry)

    def decided(self) -> bool:
        if self.relaxed is None:
            return False
        lower = self.relaxed.value
        return lower == math.inf or self.ledger.meets(lower) or self._ran_away(lower)

    def late(self) -> bool:
        return time.perf_counter() > self.deadline

    def result(self) -> Result:
        ledger, tried = self.ledger, len(self.ledger.entries)
        lower = (self.relaxed or self._relax()).value
        nearly = ledger.best.objective - lower <= 1e-2 * abs(ledger.best.objective)
        if nearly and ledger.feasible(ledger.best) and not self.decided():
            exact = sdp_bound(self.scaled, self.deadline, rough=False)
            lower = lower if exact is None else max(lower, exact.value)

        status = Status.FEASIBLE
        message = f"Tried {tried} start{'s' * (tried > 1)}{' in the time limit' * self.late()}."
        if self._ran_away(lower):
            status = Status.UNBOUNDED
            message = f"The objective still improves at entries of {abs(ledger.Y).max():.0e}."
        elif any(_same(entry, ledger.best) for entry in self.converged):
            status = Status.CONVERGED
            message += " The descent to the best point converged; a better point may exist."
        elif ledger.feasible(ledger.best):
            message += " The best point is feasible, but no descent converged to it."
            message += " The problem may be unbounded." * (lower == -math.inf and not self.late())
        return ledger.result(lower, status, message)

    def _relax(self) -> Bound:
        """The parabolic bound, then the SDP's if that leaves something to decide."""
        deadline = self._share(0.5)
        self.relaxed = parabolic_bound(self.scaled, deadline)
        if self.relaxed.value < math.inf and not self.ledger.meets(self.relaxed.value):
            full = sdp_bound(self.scaled, deadline, rough=True)
            if full is not None and full.value >= self.relaxed.value:
                self.relaxed = full
        return self.relaxed

    def _ran_away(self, lower: float) -> bool:
        ledger = self.ledger
        gain = self.problem._constant[0] - ledger.best.objective
        far = self.polisher.at_horizon(ledger.Y) and gain > 100 * objective_size(self.problem)
        return far and lower == -math.inf and ledger.feasible(ledger.best)

    def _share(self, fraction: float) -> float:
        """The deadline for a stage that may take this fraction of the time left."""
        now = time.perf_counter()
        return now + fraction * max(self.deadline - now, 0)


def _same(first: Entry, second: Entry) -> bool:
    return math.isclose(first.objective, second.objective, rel_tol=1e-6, abs_tol=1e-12)
