"""Least squares from start after start: it finds an exact fit, or brings noisy starts closer."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from sysid.common.pace import go_on
from sysid.common.policy import POLICY
from sysid.common.threads import side_by_side
from sysid.estimate.descent import CRAWL, descend
from sysid.estimate.posterior import Posterior
from sysid.estimate.refiner import Estimate, Refiner
from sysid.estimate.starts.least_squares import ROUNDING, LeastSquares
from sysid.estimate.starts.origins import Start
from sysid.model.parameters import CLEAN, EXACT, Parameters
from sysid.relaxation.arrow.iterative import LARGE_BORDER

_ITERATIONS, _TOLERANCE = 80, 1e-2
_HASTY_STEPS, _HASTY_FALL = 3, 0.05  # the share of the residual that so many steps must remove
_VOTES = 3  # one fewer for a large model, whose starts are dear
_SCATTERED_MINIMA = 3  # that go on to the likelihood, where they are not all one
_SAME_RESIDUAL = 0.01  # relative


@dataclass(frozen=True, eq=False)
class Survey:
    tried: list[Start]
    minima: list[Estimate]  # best first
    scattered: bool  # the first starts disagreed, which is a sign of several optima
    unconfirmed: bool  # they never agreed, and may all have missed an exact fit

    @property
    def entrants(self) -> list[Start]:
        """For the likelihood. Under noise least squares is biased and may lead a start astray, so
        twice as many starts run as they were."""
        minima = [(found.start, found.theta) for found in self.minima]
        kept = _SCATTERED_MINIMA if self.scattered else 1
        return minima[:kept] + self.tried[: 2 * kept]


def least_squares(
    refiner: Refiner, start: Start, iterations: int = _ITERATIONS, *, patient: bool = True
) -> Estimate:
    """Unless `patient`, it stops once the residual no longer falls as an exact fit's would."""
    (name, theta), problem = start, refiner.problem
    objective = LeastSquares(problem)
    found = descend(
        Posterior(objective, refiner.plant.table),
        problem.clip(theta).ravel(),
        iterations,
        _TOLERANCE,
        good_enough=objective.nats(ROUNDING),
        crawl=CRAWL if patient else (_HASTY_STEPS, _HASTY_FALL * problem.equations),
    )
    theta = found.point.reshape(theta.shape)
    rms = objective.rms(theta) if np.isfinite(found.value) else np.inf
    noise = Parameters(theta, np.zeros(problem.sensors), np.full(len(theta), rms**2))
    return Estimate(name, noise, found.value, found.converged or rms < EXACT, rms)


def survey(refiner: Refiner, starts: Iterator[Start]) -> Survey:
    """Until one fits exactly, or enough of them reach the least residual so far. The first may
    well be exact; after it, as many run at once as are still needed."""
    agreeing_starts, starts = _VOTES - refiner.large, chain([first := next(starts)], starts)
    # Beyond that size a start that is not in closed form is seldom exact.
    needed = agreeing_starts if first[1].size > LARGE_BORDER and first[0] != "impulse" else 1
    tried: list[Start] = []
    minima: list[Estimate] = []
    while needed > 0 and (batch := list(islice(starts, needed))):
        tried += batch
        minima += side_by_side(lambda one: least_squares(refiner, one, patient=False), batch)
        minima.sort(key=lambda found: found.rms)
        agreeing = sum(_agree(found, minima[0]) for found in minima)
        needed = 0 if minima[0].rms < CLEAN or not go_on() else agreeing_starts - agreeing
    return Survey(
        tried,
        minima,
        scattered=len(tried) > agreeing_starts + 1,
        unconfirmed=needed > 0 and _may_be_clean(minima[0]),
    )


def _agree(one: Estimate, best: Estimate) -> bool:
    """On the way to an exact fit, descents that were cut short can tie by chance, far apart."""
    apart = _may_be_clean(best) and np.abs(one.theta - best.theta).max() > POLICY.distinct_entries
    return bool(one.rms < (1 + _SAME_RESIDUAL) * best.rms and not apart)


def _may_be_clean(found: Estimate) -> bool:
    return found.rms < POLICY.maybe_clean_rms
