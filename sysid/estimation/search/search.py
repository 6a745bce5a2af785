"""The default estimator: many starts on a part of the log, and the best finished on all of it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from sysid.estimation.refinement.feedback import with_controller
from sysid.estimation.refinement.refine import CLEAN, Estimate, Refiner, is_stable
from sysid.estimation.refinement.simulation import cut_at_long_gaps
from sysid.estimation.refinement.stability import stable_start
from sysid.estimation.search.noise_models import likeliest
from sysid.estimation.search.race import survey
from sysid.estimation.starts.origins import Start
from sysid.posing.problem import Problem


def survey_portion(problem: Problem) -> Problem:
    """The part for the rounds and the starts: all of a small log, and enough of a large one."""
    affordable = 2e8 / problem.lower.size**2  # a Newton step costs (entries of θ)² an equation
    in_enough_rows = problem.equations * 8000 / len(problem.samples)
    return problem.portion(int(max(2 * problem.lower.size, min(affordable, in_enough_rows, 4000))))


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
            # Under noise least squares is biased and may lead a start astray, so some starts run as
            # they were too, and more of them if its minima scatter.
            minima = [(estimate.start, estimate.theta) for estimate in found.minima]
            rivals = minima[:1] + found.tried[:2] if found.agreed else minima[:3] + found.tried[:6]
            best = self._by_likelihood(rivals, doubtful=len(rivals) > 3)
        noise = max(best.parameters.Q.diagonal()[: part.sensors].max(), best.parameters.r.max())
        return (noise < 100 * CLEAN**2 and self._clean(best)) or best

    def _clean(self, estimate: Estimate) -> Estimate | None:
        """The least-squares fit from here, if it leaves next to no residual on the whole log."""
        found = self._refiner(self.problem).least_squares(estimate.start, estimate.theta, 30)
        allowed = is_stable(found) or not self.problem.stable
        return found if found.rms < CLEAN and allowed else None

    def _by_likelihood(self, starts: list[Start], *, doubtful: bool) -> Estimate:
        whole = cut_at_long_gaps(self.problem, starts[0][1]).trimmed()
        part = whole.portion(max(20 * whole.lower.size, 6000))

        def finished(starts: list[Start], stable: bool) -> Estimate:
            best = likeliest(self._refiner(part, stable), starts, self.noise, doubtful=doubtful)
            if part is whole:
                return best
            return self._refiner(whole, stable).maximum_likelihood(best, 100)

        starts = [(name, part.clip(theta)) for name, theta in starts]
        best = finished(starts, stable=False)
        if whole.stable and not is_stable(best):
            # Then the constraint binds, so fit again from inside the barrier.
            starts = [(best.start, best.theta), *starts[:3], ("zero", part.clip(0 * best.theta))]
            moved = [(name, stable_start(part, theta)) for name, theta in starts]
            best = finished([(name, theta) for name, theta in moved if theta is not None], True)
        return with_controller(self._refiner(whole), best)

    def _refiner(self, problem: Problem, stable: bool = False) -> Refiner:
        return Refiner(problem, stable=stable, on_step=self.on_step)
