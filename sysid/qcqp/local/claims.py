"""What `solve` has proved so far: a bound, or that there is none."""

import math
from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise

import numpy as np

from sysid.common.checks import Array
from sysid.qcqp.local.binaries import LocalSearch
from sysid.qcqp.local.relaxing import ROUGH, Relaxer
from sysid.qcqp.proofs.duality import convex_bound, proved_bound
from sysid.qcqp.proofs.escape import proves_unbounded
from sysid.qcqp.relaxations.bounding import Bound
from sysid.qcqp.result import Ledger

_WITHIN_REACH = 10 * ROUGH  # of the objective: a gap this small may close in an accurate SDP


class Claims:
    """`lower` is a bound on the minimised function, and +∞ if the problem is infeasible."""

    def __init__(self, local: LocalSearch, ledger: Ledger) -> None:
        self._local, self._ledger = local, ledger
        self.lower, self._endless = -math.inf, False
        self.relaxed: Bound | None = None

    @cached_property
    def relaxer(self) -> Relaxer:
        return Relaxer(self._local.narrowed)

    @property
    def unbounded(self) -> bool:
        return self._endless and self.lower == -math.inf and self._ledger.has_point

    @property
    def decided(self) -> bool:
        return self.lower == math.inf or self.unbounded or self._ledger.meets(self.lower)

    def try_convexity(self) -> None:
        """At a solution of a convex problem, its own multipliers prove that it is optimal."""
        problem, ledger = self._local.continuous.narrowed, self._ledger
        for tau in (ledger.multipliers, np.zeros(len(problem._equality))):
            if tau is not None and not self.decided:
                self.lower = max(self.lower, convex_bound(problem, tau, ledger.Y))

    def try_escape(self, points: Iterable[Array]) -> None:
        problem, units = self._local.problem, self._local.continuous.scaled.units
        self._endless |= any(
            proves_unbounded(problem, near, far, units, self._ledger.tolerance)
            for near, far in pairwise(points)
        )

    def relax(self, deadline: float) -> Bound:
        self.relaxed = self.relaxer.first_bound(deadline)
        self.lower = max(self.lower, self.relaxed.value)
        return self.relaxed

    def finish(self, deadline: float) -> None:
        """The proofs that are worth their cost only once, at the best point of all."""
        ledger = self._ledger
        if ledger.multipliers is not None and not self.decided:
            # These give a bound even if no relaxation finishes.
            problem = self._local.continuous.narrowed
            self.lower = max(self.lower, proved_bound(problem, ledger.multipliers, ledger.Y))
        if self.decided:
            return
        gap = ledger.best.objective - (self.relaxed or self.relax(deadline))._claimed
        within_reach = ledger.has_point and gap <= _WITHIN_REACH * abs(ledger.best.objective)
        if within_reach and not self.decided:
            self.lower = max(self.lower, self.relaxer.exact_bound(deadline))
