"""`solve`: local descents from many starts, and the proofs that may end the search."""

import math
import time
from collections.abc import Iterator
from functools import cached_property
from itertools import islice, pairwise

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from sysid.common.checks import Array, whole_number
from sysid.qcqp.local.binaries import LocalSearch
from sysid.qcqp.local.ipopt import Local
from sysid.qcqp.local.relaxing import ROUGH, Relaxer
from sysid.qcqp.local.starts import random_starts
from sysid.qcqp.problem import QCQP, require_problem
from sysid.qcqp.proofs.duality import convex_bound, proved_bound
from sysid.qcqp.proofs.escape import proves_unbounded
from sysid.qcqp.relaxations.bounding import Bound
from sysid.qcqp.result import Entry, Ledger, Result, Status, deadline_after
from sysid.qcqp.scaling import box_centre

_MOST_STARTS = 60
_PATIENCE = 12  # descents that only find known optima again, before the search gives up
_QUICK_STARTS = 4  # at most, before the relaxations, so that a feasible point comes early
_CHEAP_ROUNDS = 200  # pairs: up to here the rounds cost no more than a few descents
_ESCAPES = 3  # descents that run off and are followed, in search of a proof that they never end
_WITHIN_REACH = 10 * ROUGH  # of the objective: a gap this small may close in an accurate SDP
_LEANING = 1e-6  # of the objective: the most that a descent gains by missing its constraints
# Of the time that is left, so that no stage starves the later ones.
_FIRST_SHARE, _BOUND_SHARE, _ROUNDS_SHARE = 0.6, 0.5, 0.4
_ENDLESS = "The objective improves without end along a curve of feasible points."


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
    `time_limit`, in seconds, cuts a stage short.
    """
    require_problem(problem)
    deadline = deadline_after(time_limit)
    most = _MOST_STARTS if starts is None else whole_number("starts", starts, least=1)
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    # These matrices are small, and threads only wait for each other.
    with (
        threadpool_limits(1),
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
            if search.decided() or search.late() or (starts is None and search.exhausted()):
                break
        return search.result()


class _Search:
    def __init__(self, problem: QCQP, tolerance: float, deadline: float) -> None:
        self.problem, self.deadline = problem, deadline
        self.local = LocalSearch(problem)
        narrowed = self.local.narrowed
        self.first = box_centre(narrowed) if problem._start is None else problem._start
        self.ledger = Ledger(problem, tolerance, self.first)
        self.size = float(self.local.continuous.scaled.sizes[0])  # of the objective
        self.units = self.local.continuous.scaled.units
        self.local.continuous.deadline = self._share(_FIRST_SHARE)
        self.relaxed: Bound | None = None
        self.lower, self.unbounded, self.escapes = -math.inf, False, 0
        self.converged: list[Entry] = []
        self.repeats = 0  # descents to a known optimum, since the best one was found

    def starts(self, rng: np.random.Generator) -> Iterator[tuple[str, Array]]:
        problem, narrowed = self.problem, self.local.narrowed
        # Weights say that the problem was made for the rounds.
        rounds_first = problem._weights is not None
        if rounds_first:
            yield "rounds", self.relaxer.after_rounds(self.first, self._share(_ROUNDS_SHARE))
        yield "centre" if problem._start is None else "given", self.first
        for early in islice(
            random_starts(narrowed, self.units, None, self.ledger, rng), _QUICK_STARTS
        ):
            if not self.has_point():
                yield early
        relaxed = self._relax()
        self.local.continuous.deadline = self.deadline
        if self.decided():
            return
        if relaxed.Y is not None:
            yield "relaxation", relaxed.Y
        cheap = problem._pairs.shape[1] <= _CHEAP_ROUNDS
        if not rounds_first and (cheap or not self.has_point()):
            centre = relaxed.Y if problem._start is None and relaxed.Y is not None else self.first
            yield "rounds", self.relaxer.after_rounds(centre, self._share(_ROUNDS_SHARE))
        yield from random_starts(narrowed, self.units, relaxed, self.ledger, rng)

    def descend(self, source: str, start: Array) -> None:
        ledger, local = self.ledger, self.local
        found = local.descend(start, round_first=len(ledger.entries) % 2 == 1)
        if self.lower == -math.inf and local.continuous.is_far(found.Y):
            found = self._best(found, *self._followed(found.Y))
        found = self._sharpened(found)
        if not (self.has_point() or ledger.feasible(self._judge(found)) or local.overdetermined):
            found = self._best(found, self._sharpened(local.restore(start)))
        record = ledger.improves(self._judge(found), ledger.best)
        while record and (better := self._better_neighbour(found)):
            found = self._sharpened(better)

        entry = ledger.add(found.Y, source, found.multipliers)
        known = any(ledger.same(entry, other) for other in self.converged)
        self.repeats = 0 if record else self.repeats + known
        if found.converged and ledger.feasible(entry):
            self.converged.append(entry)
        if ledger.Y is found.Y:
            self._prove_if_convex(found)

    def has_point(self) -> bool:
        return self.ledger.feasible(self.ledger.best)

    def decided(self) -> bool:
        return (
            self.lower == math.inf
            or self.ledger.meets(self.lower)
            or (self.unbounded and self.has_point())
        )

    def late(self) -> bool:
        return time.perf_counter() > self.deadline

    def exhausted(self) -> bool:
        return self.repeats >= _PATIENCE

    def result(self) -> Result:
        ledger, tried = self.ledger, len(self.ledger.entries)
        if not self.decided():
            self._finish_bound()
        if self.unbounded and self.lower == -math.inf and self.has_point():
            return ledger.result(self.lower, Status.UNBOUNDED, _ENDLESS)
        status = Status.FEASIBLE
        message = f"Tried {tried} start{'s' * (tried > 1)}{' in the time limit' * self.late()}."
        if any(ledger.same(entry, ledger.best) for entry in self.converged):
            status = Status.CONVERGED
            message += " The descent to the best point converged; a better point may exist."
        elif self.has_point():
            message += " The best point is feasible, but no descent converged to it."
        if self.lower == -math.inf and self.has_point():
            message += " No bound could be proved"
            message += ", and the problem may be unbounded." if self.escapes else "."
        return ledger.result(self.lower, status, message)

    def _sharpened(self, found: Local) -> Local:
        """Only if the point may be the best, or needs its last digits to be feasible."""
        ledger, entry = self.ledger, self._judge(found)
        promising = not self.converged or ledger.improves(entry, ledger.best)
        if not (promising if ledger.feasible(entry) else found.converged):
            return found
        sharp = self.local.sharpen(found.Y, ledger.tolerance)
        # The sharp point may be a little worse, for the other leaned on the tolerance.
        after = self._judge(sharp)
        near = math.isclose(
            after.objective, entry.objective, rel_tol=_LEANING, abs_tol=_LEANING * self.size
        )
        return (
            sharp
            if sharp.converged and ledger.feasible(after) and near
            else self._best(found, sharp)
        )

    def _better_neighbour(self, found: Local) -> Local | None:
        entry, neighbours = self._judge(found), self.local.neighbours(found)
        return next((n for n in neighbours if self.ledger.improves(self._judge(n), entry)), None)

    def _followed(self, Y: Array) -> list[Local]:
        """Points farther and farther out, which may also prove that there is no end."""
        if self.escapes == _ESCAPES or self.unbounded:
            return []
        self.escapes += 1
        points = list(self.local.continuous.outwards(Y, self.local.box(Y)))
        self.unbounded = any(
            proves_unbounded(self.problem, near, far, self.units, self.ledger.tolerance)
            for near, far in pairwise(points)
        )
        return [Local(point) for point in points]

    def _prove_if_convex(self, found: Local) -> None:
        """At a solution of a convex problem, its own multipliers prove that it is optimal."""
        problem = self.local.continuous.narrowed
        for tau in (found.multipliers, np.zeros(len(problem._equality))):
            if tau is not None and not self.decided():
                self.lower = max(self.lower, convex_bound(problem, tau, found.Y))

    def _finish_bound(self) -> None:
        ledger, claimed = self.ledger, (self.relaxed or self._relax())._claimed
        if ledger.multipliers is not None:  # these give a bound even if no relaxation finished
            problem = self.local.continuous.narrowed
            self.lower = max(self.lower, proved_bound(problem, ledger.multipliers, ledger.Y))
        within_reach = ledger.best.objective - claimed <= _WITHIN_REACH * abs(ledger.best.objective)
        if within_reach and self.has_point() and not self.decided():
            self.lower = max(self.lower, self.relaxer.exact_bound(self.deadline))

    @cached_property
    def relaxer(self) -> Relaxer:
        return Relaxer(self.local.narrowed)

    def _relax(self) -> Bound:
        self.relaxed = self.relaxer.first_bound(self._share(_BOUND_SHARE))
        self.lower = max(self.lower, self.relaxed.value)
        return self.relaxed

    def _judge(self, found: Local) -> Entry:
        return self.ledger.judge(found.Y, "")

    def _best(self, *candidates: Local) -> Local:
        return min(candidates, key=lambda each: self.ledger.rank(self._judge(each)))

    def _share(self, fraction: float) -> float:
        """The deadline for a stage that may take this fraction of the time left."""
        now = time.perf_counter()
        return now + fraction * max(self.deadline - now, 0)
