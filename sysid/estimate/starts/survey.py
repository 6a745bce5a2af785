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

_ITERATIONS = 80
_TOLERANCE = 1e-2
_HASTY_STEPS = 3
_HASTY_FALL = 0.05  # the share of the residual that so many steps must remove
_AGREEING = 3  # starts that must agree; one fewer for a large model, whose starts are dear
_SCATTERED_MINIMA = 3  # that go on to the likelihood, where they are not all one
_SAME_RESIDUAL = 0.01  # relative


@dataclass(frozen=True, eq=False)
class Survey:
    tried: list[Start]
    minima: list[Estimate]  # best first
    scattered: bool  # the first starts disagreed, which is a sign of several optima
    unconfirmed: bool  # they never agreed, and may all have missed an exact fit

    @property
    def starts(self) -> list[Start]:
        """The starts for the likelihood: the best minima, and twice as many raw starts, since under
        noise least squares is biased and may lead a start astray."""
        minima = [(minimum.start, minimum.theta) for minimum in self.minima]
        kept = _SCATTERED_MINIMA if self.scattered else 1
        return minima[:kept] + self.tried[: 2 * kept]


def least_squares(
    refiner: Refiner, start: Start, iterations: int = _ITERATIONS, *, patient: bool = True
) -> Estimate:
    """The least-squares estimate from this start. Unless `patient`, it stops once the residual no
    longer falls as an exact fit's would."""
    name, theta = start
    problem = refiner.problem
    objective = LeastSquares(problem)
    end = descend(
        Posterior(objective, refiner.plant.table),
        problem.clip(theta).ravel(),
        iterations,
        _TOLERANCE,
        good_enough=objective.nats(ROUNDING),
        crawl=CRAWL if patient else (_HASTY_STEPS, _HASTY_FALL * problem.equations),
    )
    theta = end.point.reshape(theta.shape)
    rms = objective.rms(theta) if np.isfinite(end.value) else np.inf
    noise = Parameters(theta, np.zeros(problem.sensors), np.full(len(theta), rms**2))
    return Estimate(name, noise, end.value, end.converged or rms < EXACT, rms)


def survey(refiner: Refiner, starts: Iterator[Start]) -> Survey:
    """Try starts until one fits exactly, or enough of them reach the least residual so far.

    The first may well be exact; after it, as many run at once as are still needed.
    """
    enough = _AGREEING - 1 if refiner.large else _AGREEING
    first_name, first_theta = first = next(starts)
    starts = chain([first], starts)
    # Beyond that size a start that is not in closed form is seldom exact.
    needed = enough if first_theta.size > LARGE_BORDER and first_name != "impulse" else 1

    tried: list[Start] = []
    minima: list[Estimate] = []
    while needed > 0:
        batch = list(islice(starts, needed))
        if not batch:
            break
        tried += batch
        minima += side_by_side(lambda start: least_squares(refiner, start, patient=False), batch)
        minima.sort(key=lambda minimum: minimum.rms)
        if minima[0].rms < CLEAN or not go_on():
            needed = 0
        else:
            needed = enough - sum(_agree(minimum, minima[0]) for minimum in minima)
    return Survey(
        tried,
        minima,
        scattered=len(tried) > enough + 1,
        unconfirmed=needed > 0 and _may_be_clean(minima[0]),
    )


def _agree(minimum: Estimate, best: Estimate) -> bool:
    # On the way to an exact fit, descents that were cut short can tie by chance, far apart.
    if _may_be_clean(best) and np.abs(minimum.theta - best.theta).max() > POLICY.distinct_entries:
        return False
    return bool(minimum.rms < (1 + _SAME_RESIDUAL) * best.rms)


def _may_be_clean(estimate: Estimate) -> bool:
    return estimate.rms < POLICY.maybe_clean_rms
