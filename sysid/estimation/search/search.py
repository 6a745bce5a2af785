"""The default estimator: many starts on a part of the log, and the best one finished on all of it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from sysid.estimation.problem import Problem
from sysid.estimation.refinement.refine import CLEAN, Estimate, Refiner, is_stable
from sysid.estimation.refinement.stability import stable_start
from sysid.estimation.search.race import race, score, survey
from sysid.estimation.search.starts import Start

_NOISE_RATIOS = (1.0, 100.0)  # q/r at the start


def survey_portion(problem: Problem) -> Problem:
    """The part for the rounds and the starts: all of a small log, and enough of a large one."""
    affordable = 2e8 / problem.lower.size**2  # a Newton step costs (entries of θ)² an equation
    return problem.portion(int(max(3 * problem.lower.size, min(affordable, 4000))))


@dataclass(frozen=True, eq=False)
class Search:
    problem: Problem
    noise: str
    on_step: Callable[[], None]

    def run(self, part: Problem, starts: Iterable[Start]) -> Estimate:
        """The best estimate from these starts, which least squares explores on `part` first."""
        if self.problem.hidden:
            # Least squares could shrink the hidden states to hide its residual there.
            best = self._by_likelihood(list(starts), doubtful=True)
        else:
            found = survey(self._refiner(part), starts)
            if found.minima[0].rms < CLEAN and (clean := self._clean(found.minima[0])):
                return clean
            # Under noise least squares is biased, and where its minima scatter it has often led
            # the starts astray, so those run as they were, too.
            minima = [(estimate.start, estimate.theta) for estimate in found.minima]
            rivals = minima[:1] if found.agreed else minima[:3] + found.tried[:6]
            best = self._by_likelihood(rivals, doubtful=not found.agreed)
        noise = max(best.parameters.Q.diagonal()[: part.sensors].max(), best.parameters.r.max())
        return (noise < 100 * CLEAN**2 and self._clean(best)) or best

    def _clean(self, estimate: Estimate) -> Estimate | None:
        """The least-squares fit from here, if it leaves next to no residual on the whole log."""
        found = self._refiner(self.problem).least_squares(estimate.start, estimate.theta, 100)
        allowed = is_stable(found) or not self.problem.stable
        return found if found.rms < CLEAN and allowed else None

    def _by_likelihood(self, starts: list[Start], *, doubtful: bool) -> Estimate:
        part = self.problem.portion(max(20 * self.problem.lower.size, 6000))
        starts = [(name, part.clip(theta)) for name, theta in starts]

        def finished(starts: list[Start], stable: bool) -> Estimate:
            best = self._best_on(self._refiner(part, stable=stable), starts, doubtful)
            if part is self.problem:
                return best
            return self._refiner(self.problem, stable=stable).maximum_likelihood(best, 100)

        best = finished(starts, stable=False)
        if is_stable(best) or not self.problem.stable:
            return best
        # An optimum that is not stable is not the constrained one: fit again inside the barrier.
        starts = [(best.start, best.theta), *starts, ("zero", part.clip(0 * best.theta))]
        moved = ((name, stable_start(part, theta)) for name, theta in starts)
        return finished([(name, theta) for name, theta in moved if theta is not None], stable=True)

    def _best_on(self, refiner: Refiner, starts: list[Start], doubtful: bool) -> Estimate:
        """Independent disturbances first, then correlated ones if there is cause to try them."""
        problem = refiner.problem
        field = [
            refiner.unrefined(name, refiner.likelihood.with_noise(theta, ratio))
            for name, theta in starts
            for ratio in _NOISE_RATIOS[: 1 + (self.noise == "both")]
        ]
        best = race(refiner, field)
        if self.noise == "measurement" or problem.n == 1 or not np.isfinite(best.value):
            return best
        freed = refiner.unrefined(best.start, best.parameters.correlated())
        if not doubtful:
            freed = refiner.maximum_likelihood(freed, 2)
            if best.value - freed.value < (score(problem, freed) - freed.value) / 3:
                return best
        afresh = [refiner.unrefined(each.start, each.parameters.correlated()) for each in field]
        rivals = best, race(refiner, [freed]), race(refiner, afresh)
        return min(rivals, key=lambda rival: score(problem, rival))

    def _refiner(self, problem: Problem, *, stable: bool = False) -> Refiner:
        return Refiner(problem, self.noise, stable=stable, on_step=self.on_step)
