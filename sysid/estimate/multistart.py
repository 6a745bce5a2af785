"""The best optimum from many starts, by successive halving, without refining each to the end."""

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

_STAGES = 3
_FIRST_STAGE = 4  # iterations
_STAGE_GROWTH = 4  # times as many iterations in each next stage
_HOPELESS = 2.0  # nats a sample behind the best start: a misfit seven times larger
_TIE = 0.05  # nats; the earlier start keeps the lead, so that rounding does not pick the winner
_DEARER = 3  # times fewer equations for an ODE model, whose derivatives are dear
_SAME_THETA = 0.02  # relative
_EQUATIONS_EACH = 20  # for each entry of θ, to tell which optimum is the best


@dataclass(frozen=True)
class Effort:
    equations: int  # of a long log
    width: int  # starts that run the first stage
    iterations: int
    thorough: bool = False  # with every start that the kind of model knows
    rough: bool = False  # the winner too ends only near enough to be compared
    needed: float = np.inf  # the value that it must get below, to be of any use


class Multistart:
    """Where the descents so far have ended, best first. On a long log they see only a part.

    `penalty` gives the nats by which an estimate must win, if chance could favour it.
    """

    def __init__(
        self, whole: Refiner, effort: Effort, penalty: Callable[[Problem, Estimate], float]
    ) -> None:
        self.whole = whole
        self.effort = effort
        self._penalty = penalty
        self.optima: list[Estimate] = []
        self.refiner = self._part(whole.problem)

    def expect(self, A: Array) -> None:
        """Before any batch: the plant is roughly this, which may be too unstable for long gaps."""
        cut = cut_at_long_gaps(self.whole.problem, A)
        if cut is not self.whole.problem:
            self.refiner = self._part(cut.trimmed())

    def settle(self, estimate: Estimate) -> None:
        """End on an estimate of the whole log that needs no search."""
        self.refiner = self.whole
        self.optima = [estimate]

    @property
    def agreeing_starts(self) -> int:
        """How many starts led to an optimum as good as the best."""
        return sum(
            end.agreeing_starts
            for end in self.optima
            if end.value < self.optima[0].value + ONE_ERROR
        )

    @property
    def rejected(self) -> bool:
        """Whether the residuals reject the best optimum."""
        return rejected(self.refiner.problem, self.refiner.residuals(self.optima[0]))

    def run_batch(self, batch: list[Estimate]) -> None:
        """Add the optima of these starts to `optima`. Only a new leader is refined to the end."""
        reached = self._successive_halving(batch)
        # The stages converge only roughly.
        reached = [replace(end, converged=end.converged and self.effort.rough) for end in reached]
        best, *others = self._ranked([*self.optima, *reached]).values()
        if not (best.converged or best in self.optima[:1]):
            best = self.refiner.maximum_likelihood(
                best, self.effort.iterations, rough=self.effort.rough, needed=self.effort.needed
            )
        self.optima = [best, *others]

    def _successive_halving(self, batch: list[Estimate]) -> list[Estimate]:
        """Where the starts that ran any stage ended. After each stage the better half goes on, if
        at its pace it could still take the lead."""
        width = 1 if self.refiner.large else self.effort.width
        possible_gain = dict.fromkeys(batch, _HOPELESS * self.refiner.problem.equations)
        stopped: list[Estimate] = []
        for stage in range(_STAGES):
            ranked = self._ranked(batch)
            possible_gain = {merged: possible_gain[leader] for leader, merged in ranked.items()}
            batch = list(ranked.values())

            values = [estimate.value for estimate in batch]
            if (
                stage > 0 and self.optima
            ):  # a raw start says too little to be set against an optimum
                values.append(self.optima[0].value)
            lead = min(values, default=np.inf)
            going = [
                estimate
                for estimate in batch[: max(width // 2**stage, 1)]
                if not estimate.value - lead > possible_gain[estimate] + POLICY.interval_nats
            ]
            if stage > 0:
                stopped += [estimate for estimate in batch if estimate not in going]

            batch = going
            if len(going) > 1 or self.optima:  # or else there is nothing to choose between
                iterations = _FIRST_STAGE * _STAGE_GROWTH**stage
                batch = side_by_side(partial(self._advanced, iterations), going)
            possible_gain = {
                after: _STAGE_GROWTH * (before.value - after.value)
                for before, after in zip(going, batch, strict=True)
            }
        return batch + stopped

    def _ranked(self, estimates: list[Estimate]) -> dict[Estimate, Estimate]:
        """The distinct optima, best first. Each maps to itself, with the agreeing starts of its
        duplicates added."""
        problem = self.refiner.problem
        scores = {each: each.value + self._penalty(problem, each) for each in estimates}
        ranked = {}
        while estimates:
            best = min(scores[each] for each in estimates)
            leader = next(each for each in estimates if not scores[each] > best + _TIE)
            duplicates = [each for each in estimates if each is leader or _same(each, leader)]
            ranked[leader] = leader
            if len(duplicates) > 1:
                agreeing = sum(each.agreeing_starts for each in duplicates)
                ranked[leader] = replace(leader, agreeing_starts=agreeing)
            estimates = [each for each in estimates if each not in duplicates]
        return ranked

    def _advanced(self, iterations: int, estimate: Estimate) -> Estimate:
        if estimate.converged:
            return estimate
        iterations = min(iterations, self.effort.iterations)
        needed = self.effort.needed
        return self.refiner.maximum_likelihood(estimate, iterations, rough=True, needed=needed)

    def _part(self, problem: Problem) -> Refiner:
        """On as much of the log as the effort allows."""
        equations = self.effort.equations // (_DEARER if self.whole.plant.varies else 1)
        if self.effort.thorough:
            equations = max(equations, _EQUATIONS_EACH * self.whole.plant.lower.size)
        return self.whole.on(problem.portion(equations))


def _same(estimate: Estimate, other: Estimate) -> bool:
    """Whether they are the same optimum."""
    distance = np.abs(estimate.theta - other.theta).max(initial=0)
    size = np.abs(estimate.theta).max(initial=0)
    close = distance < _SAME_THETA * max(1, size)
    return bool(close and abs(estimate.value - other.value) < ONE_ERROR)
