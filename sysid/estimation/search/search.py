"""The default estimator, from the starts to one estimate. docs/method.md tells it in words."""

from collections.abc import Iterator, Sequence

import numpy as np

from sysid.estimation.refinement.feedback import with_controller
from sysid.estimation.refinement.refine import CLEAN, NEARLY_CLEAN, Estimate, Refiner, is_stable
from sysid.estimation.refinement.stability import stable_start
from sysid.estimation.search.halving import TO_THE_END, score
from sysid.estimation.search.optima import optima, with_correlations
from sysid.estimation.search.rivals import CLEARLY, GROSSLY, best_simulator
from sysid.estimation.search.survey import survey
from sysid.estimation.starts.origins import Start
from sysid.likelihood.residuals import rejected
from sysid.likelihood.simulation import cut_at_long_gaps, runs_away
from sysid.posing.problem import Problem
from sysid.posing.steadying import steadied

_ENOUGH_EQUATIONS = 6000, 20  # in all and for each entry of θ, to tell which optimum is the best
_CLOSE = 0.15  # nats a sample: optima that a slightly wrong noise model could put in either order


def search(
    refiner: Refiner,
    part: Problem,
    starts: Iterator[Start],
    noise: str,
    hints: Sequence[Start] = (),
) -> Estimate:
    """The best estimate from these starts, which least squares explores on `part` first.

    `hints` are optima found earlier, which go straight to the likelihood.
    """
    if part.hidden:
        # Least squares could shrink the hidden states to hide its residual there.
        entrants, scattered = list(starts), True
    else:
        found = survey(refiner.on(steadied(part)), starts)
        if found.exact and (clean := _exact(refiner, found.minima[0])):
            return clean
        entrants, scattered = found.entrants, found.scattered

    entrants = [*entrants, *hints]
    whole = refiner.on(cut_at_long_gaps(refiner.problem, entrants[0][1]).trimmed())
    best = _choose(whole, entrants, noise, scattered)
    if whole.problem.stable and not is_stable(best):
        # Then the constraint binds, so fit again from inside the barrier.
        entrants = [(best.start, best.theta), *entrants[:3], ("zero", 0 * best.theta)]
        moved = [(name, stable_start(part, part.clip(theta))) for name, theta in entrants]
        inside = [(name, theta) for name, theta in moved if theta is not None]
        best = _choose(whole.stabilised(), inside, noise, scattered)

    at = best.parameters
    if max(*at.Q.diagonal()[: part.sensors], *at.r) < NEARLY_CLEAN**2:
        return _exact(refiner, best) or best
    return with_controller(whole, best)


def _choose(whole: Refiner, starts: list[Start], noise: str, scattered: bool) -> Estimate:
    """The choice is made on a part of a long log, and the estimate finished on all of it."""
    least, for_each = _ENOUGH_EQUATIONS
    refiner = whole.on(whole.problem.portion(max(least, for_each * whole.problem.lower.size)))
    problem, residuals = refiner.problem, refiner.likelihood.residuals
    starts = [(name, problem.clip(theta)) for name, theta in starts]
    found = optima(refiner, starts, noise, wide=scattered)
    if not np.isfinite(found[0].value):
        return found[0]
    wrong = rejected(problem, residuals(found[0].parameters))
    if wrong and noise == "both" and not (scattered or refiner.large):
        found = optima(refiner, starts, noise, wide=True)
    doubtful = scattered or wrong
    best, *others = with_correlations(refiner, found, doubtful=doubtful)

    if doubtful and problem.m and not runs_away(problem, best.theta):
        close = score(problem, best) + _CLOSE * problem.equations
        rivals = [other for other in others if score(problem, other) < close]
        wrong = rejected(problem, residuals(best.parameters))
        if wrong and noise == "both" and problem.process_covariance == "auto":
            rivals.insert(0, optima(refiner, [(best.start, best.theta), *starts], "measurement")[0])
        best = best_simulator(refiner, best, rivals, CLEARLY if wrong else GROSSLY)
    finished = best.converged and problem is whole.problem
    return best if finished else whole.maximum_likelihood(best, TO_THE_END)


def _exact(refiner: Refiner, estimate: Estimate) -> Estimate | None:
    """The least-squares fit from here, if it leaves next to no residual on the whole log."""
    if not refiner.problem.plain:
        return None
    found = refiner.least_squares(estimate.start, estimate.theta)
    allowed = is_stable(found) or not refiner.problem.stable
    return found if found.rms < CLEAN and allowed else None
