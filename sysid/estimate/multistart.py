"""The likeliest of many starts, by successive halving, without refining all of them to the end."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sysid.common.checks import Array
from sysid.common.policy import ONE_ERROR, POLICY
from sysid.common.threads import side_by_side
from sysid.estimate.refiner import Estimate, Refiner
from sysid.estimate.residuals import rejected
from sysid.model.modes import cut_at_long_gaps
from sysid.posing.problem import Problem

_FIRST_STAGE, _LONGER, _STAGES = 4, 4, 3  # iterations; how many times as many the next stage has
_HOPELESS = 2.0  # nats a sample behind the best start: a misfit seven times larger
_TIE = 0.05  # nats; the earlier start keeps the lead, so that rounding does not pick the winner
_DEARER = 3  # times fewer equations for a flow, whose derivatives are dear
_SAME_THETA = 0.02  # relative
_EQUATIONS_EACH = 20  # for each entry of θ, to tell which optimum is the best


@dataclass(frozen=True)
class Effort:
    equations: int  # of a long log
    width: int  # starts that run the first stage
    iterations: int
    thorough: bool = False  # with every start that the kind of model knows
    rough: bool = False  # the winner too ends only near enough to be compared


class Multistart:
    """Where the descents so far have ended, best first. On a long log they see only a part.

    `doubt` gives the nats by which an estimate must win, if chance could favour it.
    """

    def __init__(
        self, whole: Refiner, effort: Effort, doubt: Callable[[Problem, Estimate], float]
    ) -> None:
        self.whole, self.effort, self._doubt = whole, effort, doubt
        self.ends: list[Estimate] = []
        self.refiner = self._part(whole.problem)

    def expect(self, A: Array) -> None:
        """Before any race: the plant is roughly this, which may be too unstable for long gaps."""
        if (cut := cut_at_long_gaps(self.whole.problem, A)) is not self.whole.problem:
            self.refiner = self._part(cut.trimmed())

    def settle(self, estimate: Estimate) -> None:
        """On an estimate of the whole log that needs no race."""
        self.refiner, self.ends = self.whole, [estimate]

    @property
    def agreeing_starts(self) -> int:
        return sum(
            end.agreeing_starts for end in self.ends if end.value < self.ends[0].value + ONE_ERROR
        )

    @property
    def rejected(self) -> bool:
        return rejected(self.refiner.problem, self.refiner.residuals(self.ends[0]))

    def run_batch(self, batch: list[Estimate]) -> None:
        """After each stage the better half goes on, if at its pace it could still take the lead."""
        problem, width = self.refiner.problem, 1 if self.refiner.large else self.effort.width
        reach = dict.fromkeys(batch, _HOPELESS * problem.equations)
        stopped: list[Estimate] = []
        for stage in range(_STAGES):
            batch = self.ranked(batch, reach)
            lead = min((one.value for one in batch + self.ends[: bool(stage)]), default=np.inf)
            going = [
                one
                for one in batch[: max(width >> stage, 1)]
                if not one.value - lead > reach[one] + POLICY.interval_nats
            ]
            stopped += [one for one in batch if stage and one not in going]
            if len(batch := going) > 1 or self.ends:
                batch = side_by_side(partial(self._advanced, _FIRST_STAGE * _LONGER**stage), going)
            for before, after in zip(going, batch, strict=True):
                reach[after] = _LONGER * (before.value - after.value)
        known = self.ends[:1]
        rough = [
            replace(one, converged=one.converged and self.effort.rough) for one in batch + stopped
        ]
        best, *others = self.ranked([*self.ends, *rough])
        if not (best.converged or best in known):
            best = self.refiner.maximum_likelihood(
                best, self.effort.iterations, rough=self.effort.rough
            )
        self.ends = [best, *others]

    def ranked(
        self, field: list[Estimate], notes: dict[Estimate, float] | None = None
    ) -> list[Estimate]:
        """Best first. Twins become one, which has their votes and keeps its entry in `notes`."""
        scores = {one: one.value + self._doubt(self.refiner.problem, one) for one in field}
        order: list[Estimate] = []
        while field:
            best = min(scores[one] for one in field)
            leader = next(one for one in field if not scores[one] > best + _TIE)
            twins = [one for one in field if one is leader or _same(one, leader)]
            agreeing_starts = sum(one.agreeing_starts for one in twins)
            order.append(
                leader if len(twins) == 1 else replace(leader, agreeing_starts=agreeing_starts)
            )
            if notes:
                notes[order[-1]] = notes[leader]
            field = [one for one in field if one not in twins]
        return order

    def _advanced(self, iterations: int, one: Estimate) -> Estimate:
        most = min(iterations, self.effort.iterations)
        return one if one.converged else self.refiner.maximum_likelihood(one, most, rough=True)

    def _part(self, problem: Problem) -> Refiner:
        least = _EQUATIONS_EACH * self.whole.plant.lower.size * self.effort.thorough
        equations = self.effort.equations // (_DEARER if self.whole.plant.varies else 1)
        return self.whole.on(problem.portion(max(equations, least)))


def _same(one: Estimate, other: Estimate) -> bool:
    apart, size = (np.abs(theta).max(initial=0) for theta in (one.theta - other.theta, one.theta))
    return bool(apart < _SAME_THETA * max(1, size) and abs(one.value - other.value) < ONE_ERROR)
