"""`solve`: local descents from many starts, until a proof or a limit ends the search."""

import math
import time
from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from sysid.common.blas import one_blas_thread
from sysid.common.checks import Array, whole_number
from sysid.qcqp.local.binaries import LocalSearch
from sysid.qcqp.local.claims import Claims
from sysid.qcqp.local.interior import Local
from sysid.qcqp.local.starts import random_starts
from sysid.qcqp.problem import QCQP, require_problem
from sysid.qcqp.result import Entry, Ledger, Result, Status, deadline_after
from sysid.qcqp.scaling import box_centre

_MOST_STARTS = 60
# Descents that may only find known optima again. The more are known, the likelier is another.
_PATIENCE, _PATIENCE_PER_OPTIMUM, _MOST_PATIENCE = 6, 2, 16
_QUICK_STARTS = 4  # at most, before the relaxations, so that a feasible point comes early
_CHEAP_ROUNDS = 200  # pairs: up to here the rounds cost no more than a few descents
_ESCAPES = 3  # descents that run off and are followed, in search of a proof that they never end
_LEANING = 1e-6  # of the objective: the most that a descent gains by missing its constraints
# Of the time that is left, so that no stage starves the later ones.
_FIRST_SHARE, _BOUND_SHARE, _ROUNDS_SHARE = 0.6, 0.5, 0.4


def solve(
    problem: QCQP,
    *,
    start: ArrayLike | None = None,
    starts: int | None = None,
    seed: int = 0,
    time_limit: float | None = 30.0,
    tolerance: float = 1e-6,
    progress: bool = False,
) -> Result:
    """A good feasible point and a valid bound, with nothing to tune.

    Descends locally from `start`, the centre of the box, a relaxation's solution, the end of a few
    rounds of (2), and random points: `starts` in all, or by default until they bring nothing new,
    and 60 at most. Stops early if the objective meets the bound. A point is feasible if it misses
    no constraint by more than `tolerance`. The same `seed` gives the same result unless the
    `time_limit`, in seconds, cuts a stage short. No solver is set up after that limit.

    The rounds are centred on `start` if there is one.
    """
    require_problem(problem)
    deadline = deadline_after(time_limit)
    most = _MOST_STARTS if starts is None else whole_number("starts", starts, least=1)
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    # These matrices are small, and threads only wait for each other.
    with (
        one_blas_thread(),
        np.errstate(all="ignore"),
        tqdm(desc="starts", total=most, unit="start", disable=not progress, leave=False) as bar,
    ):
        search = _Search(problem._guided(start, None), tolerance, deadline)
        for source, point in islice(search.starts(rng), most):
            search.descend(source, point)
            best = search.ledger.best
            objective = problem._sign * best.objective
            bar.set_postfix(objective=objective, violation=best.violation, refresh=False)
            bar.update()
            exhausted = starts is None and search.exhausted()
            if exhausted or search.claims.decided or search.late():
                break
        return search.result()


class _Search:
    def __init__(self, problem: QCQP, tolerance: float, deadline: float) -> None:
        self.problem, self.deadline = problem, deadline
        self.local = LocalSearch(problem)
        self.local.continuous.deadline = self._share(_FIRST_SHARE)
        self.first = box_centre(self.local.narrowed) if problem._start is None else problem._start
        self.ledger = Ledger(problem, tolerance, self.first)
        self.claims = Claims(self.local, self.ledger)
        self.optima: list[Entry] = []  # where descents have converged, each once
        self.repeats = 0  # descents to a known optimum, since the best one was found
        self.escapes = 0

    def starts(self, rng: np.random.Generator) -> Iterator[tuple[str, Array]]:
        problem, ledger = self.problem, self.ledger
        draws = partial(random_starts, self.local.narrowed, self.local.continuous.scaled.units)
        made_for_rounds = problem._weights is not None
        if made_for_rounds:
            yield self._after_rounds(self.first)
        yield "centre" if problem._start is None else "given", self.first
        for early in islice(draws(None, ledger, rng), _QUICK_STARTS):
            if not ledger.has_point:
                yield early

        relaxed = self.claims.relax(self._share(_BOUND_SHARE))
        self.local.continuous.deadline = self.deadline
        if self.claims.decided:
            return
        if relaxed.Y is not None:
            yield "relaxation", relaxed.Y
        cheap = problem._pairs.shape[1] <= _CHEAP_ROUNDS
        if not made_for_rounds and (cheap or not ledger.has_point):
            given = problem._start is not None
            yield self._after_rounds(self.first if given or relaxed.Y is None else relaxed.Y)
        yield from draws(relaxed, ledger, rng)

    def descend(self, source: str, start: Array) -> None:
        ledger, local = self.ledger, self.local
        found = local.descend(start, round_first=len(ledger.entries) % 2 == 1)
        found = self._sharpened(self._followed(found))
        if not (ledger.has_point or ledger.feasible(self._judge(found)) or local.overdetermined):
            found = self._best(found, self._sharpened(local.restore(start)))
        found = self._past_saddles(found)
        record = ledger.improves(self._judge(found), ledger.best)
        while record and (better := self._better_neighbour(found)):
            found = self._past_saddles(self._sharpened(better))

        entry = ledger.add(found.Y, source, found.multipliers)
        known = self._is_known(entry)
        self.repeats = 0 if record else self.repeats + known
        if found.converged and ledger.feasible(entry) and not known:
            self.optima.append(entry)
        if ledger.best is entry or len(ledger.entries) == 1:
            self.claims.try_convexity()

    def exhausted(self) -> bool:
        patience = _PATIENCE + _PATIENCE_PER_OPTIMUM * len(self.optima)
        return self.repeats >= min(patience, _MOST_PATIENCE)

    def late(self) -> bool:
        return time.perf_counter() > self.deadline

    def result(self) -> Result:
        ledger, claims, tried = self.ledger, self.claims, len(self.ledger.entries)
        claims.finish(self.deadline)
        if claims.unbounded:
            message = "The objective improves without end along a curve of feasible points."
            return ledger.result(claims.lower, Status.UNBOUNDED, message)
        status = Status.FEASIBLE
        message = f"Tried {tried} start{'s' * (tried > 1)}{' in the time limit' * self.late()}."
        if self._is_known(ledger.best):
            status = Status.CONVERGED
            message += " The descent to the best point converged; a better point may exist."
        elif ledger.has_point:
            message += " The best point is feasible, but no descent converged to it."
        if claims.lower == -math.inf and ledger.has_point:
            message += " No bound could be proved"
            message += ", and the problem may be unbounded." if self.escapes else "."
        return ledger.result(claims.lower, status, message)

    def _after_rounds(self, centre: Array) -> tuple[str, Array]:
        return "rounds", self.claims.relaxer.after_rounds(centre, self._share(_ROUNDS_SHARE))

    def _followed(self, found: Local) -> Local:
        """If a descent ran off, the points on its way may prove that there is no end."""
        continuous = self.local.continuous
        if self.claims.lower > -math.inf or self.escapes == _ESCAPES:
            return found
        if not continuous.is_far(found.Y):
            return found
        self.escapes += 1
        points = list(continuous.outwards(found.Y, self.local.box(found.Y)))
        self.claims.try_escape(points)
        return self._best(found, *map(Local, points))

    def _sharpened(self, found: Local) -> Local:
        """Only if the point may be the best, or needs its last digits to be feasible."""
        ledger, rough = self.ledger, self._judge(found)
        promising = not self.optima or ledger.improves(rough, ledger.best)
        if not (promising if ledger.feasible(rough) else found.converged):
            return found
        sharp = self.local.sharpen(found.Y, ledger.tolerance)
        # It may be a little worse, for the rough point leaned on the tolerance.
        entry, size = self._judge(sharp), self.local.continuous.scaled.sizes[0]
        near = entry.objective - rough.objective <= _LEANING * max(abs(rough.objective), size)
        trusted = sharp.converged and ledger.feasible(entry) and near
        return sharp if trusted else self._best(found, sharp)

    def _past_saddles(self, found: Local) -> Local:
        """A descent stops wherever the slope is zero, as at the centre of a symmetric problem."""
        ledger, continuous = self.ledger, self.local.continuous
        while found.converged and self._is_new_best(entry := self._judge(found)):
            beside = self._followed(continuous.nudge(found.Y, self.local.box(found.Y)))
            if ledger.improves(self._judge(beside), entry):
                beside = self._sharpened(beside)  # the gain may only have leaned on the tolerance
            if not ledger.improves(self._judge(beside), entry):
                tested = beside.converged or time.perf_counter() < continuous.deadline
                return found._replace(converged=tested)
            found = beside
        return found

    def _is_new_best(self, entry: Entry) -> bool:
        beaten = self.ledger.improves(self.ledger.best, entry)
        return self.ledger.feasible(entry) and not (beaten or self._is_known(entry))

    def _is_known(self, entry: Entry) -> bool:
        return any(self.ledger.same(entry, other) for other in self.optima)

    def _better_neighbour(self, found: Local) -> Local | None:
        entry, neighbours = self._judge(found), self.local.neighbours(found)
        return next((n for n in neighbours if self.ledger.improves(self._judge(n), entry)), None)

    def _judge(self, found: Local) -> Entry:
        return self.ledger.judge(found.Y, "")

    def _best(self, *candidates: Local) -> Local:
        return min(candidates, key=lambda each: self.ledger.rank(self._judge(each)))

    def _share(self, fraction: float) -> float:
        """The deadline for a stage that may take this fraction of the time left."""
        now = time.perf_counter()
        return now + fraction * max(self.deadline - now, 0)
