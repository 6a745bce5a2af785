"""The default estimator: many starts on a part of the log, and the best one finished on all of it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sysid.estimation.problem import Problem
from sysid.estimation.refinement.feedback import with_controller
from sysid.estimation.refinement.refine import CLEAN, Estimate, Refiner, is_stable
from sysid.estimation.refinement.residuals import coloured
from sysid.estimation.refinement.simulation import cut_at_long_gaps
from sysid.estimation.refinement.stability import stable_start
from sysid.estimation.search.arbiter import arbitrate
from sysid.estimation.search.folding import folded
from sysid.estimation.search.race import handicap, race, score, survey
from sysid.estimation.search.starts import Start

# The proportions of sensor and process noise to start from. Real logs have optima at either end.
_NOISE_SHARES = {
    "both": [(1.0, 1.0), (0.01, 1.0)],
    "process": [(0.0, 1.0)],
    "measurement": [(1.0, 0.0)],
}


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
        whole = cut_at_long_gaps(self.problem, starts[0][1]).trimmed()
        part = whole.portion(max(20 * self.problem.lower.size, 6000))
        starts = [(name, part.clip(theta)) for name, theta in starts]

        def finished(starts: list[Start], stable: bool) -> Estimate:
            best = self._best_on(self._refiner(part, stable=stable), starts, doubtful)
            if part is whole:
                return best
            return self._refiner(whole, stable=stable).maximum_likelihood(best, 100)

        best = finished(starts, stable=False)
        if whole.stable and not is_stable(best):
            # Then the constraint binds, so fit again from inside the barrier.
            starts = [(best.start, best.theta), *starts, ("zero", part.clip(0 * best.theta))]
            moved = [(name, stable_start(part, theta)) for name, theta in starts]
            best = finished([(name, theta) for name, theta in moved if theta is not None], True)
        return with_controller(self._refiner(whole), best)

    def _best_on(self, refiner: Refiner, starts: list[Start], doubtful: bool) -> Estimate:
        """Independent disturbances first, then correlated ones if there is cause to try them."""
        problem, likelihood = refiner.problem, refiner.likelihood

        def entrants(noise: str) -> list[Estimate]:
            return [
                refiner.unrefined(name, likelihood.with_noise(theta, *shares))
                for name, theta in starts
                for shares in _NOISE_SHARES[noise]
            ]

        def correlated(estimate: Estimate) -> Estimate:
            return refiner.unrefined(estimate.start, estimate.parameters.correlated())

        field = entrants(self.noise)
        races = [race(refiner, field)]
        best = races[0][0]
        if not np.isfinite(best.value):
            return best
        doubtful = doubtful or coloured(*likelihood.innovations(best.parameters)).any()
        if self.noise != "measurement" and problem.n > 1:
            freed = refiner.maximum_likelihood(correlated(best), 2)
            if doubtful or freed.value < best.value - handicap(problem, freed) / 3:
                races += [race(refiner, [freed]), race(refiner, list(map(correlated, field)))]
        best = min((winner for winner, *_ in races), key=partial(score, problem))
        if (slow := folded(problem, best.theta)) is not None:
            twin = refiner.unrefined(best.start, replace(best.parameters, theta=slow))
            races.append(race(refiner, [twin]))
            best = min(best, races[-1][0], key=partial(score, problem))
        if not doubtful:
            return best
        if self.noise == "both":
            races.append(race(refiner, entrants("process")))
        return arbitrate(refiner, best, [runner for runners in races for runner in runners])

    def _refiner(self, problem: Problem, *, stable: bool = False) -> Refiner:
        return Refiner(problem, stable=stable, on_step=self.on_step)
