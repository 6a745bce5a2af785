"""Maximum likelihood from several starts, under each form of noise that the log calls for."""

from dataclasses import replace
from functools import partial

import numpy as np

from sysid.estimation.refinement.refine import Estimate, Refiner
from sysid.estimation.search.arbiter import arbitrate
from sysid.estimation.search.race import handicap, race, score
from sysid.estimation.search.slow_twin import folded
from sysid.estimation.starts.origins import Start
from sysid.likelihood.residuals import coloured

# The proportions of sensor and process noise to start from. Real logs have optima at either end.
_SHARES = {
    "both": [(1.0, 1.0), (0.01, 1.0)],
    "process": [(0.0, 1.0)],
    "measurement": [(1.0, 0.0)],
}
_COSTLY = 3e8  # rows × states⁵, where a step of the likelihood takes about a tenth of a second


def likeliest(refiner: Refiner, starts: list[Start], noise: str, *, doubtful: bool) -> Estimate:
    """Independent disturbances first, then correlated ones if there is cause to try them.

    A `doubtful` problem is one with signs of several optima, and gets a wider search.
    """
    problem, likelihood = refiner.problem, refiner.likelihood
    costly = len(problem.samples) * problem.n**5 > _COSTLY
    races: list[list[Estimate]] = []

    def entrants(noise: str) -> list[Estimate]:
        return [
            refiner.unrefined(name, likelihood.with_noise(theta, *shares))
            for name, theta in starts
            for shares in _SHARES[noise]
        ]

    def correlated(estimate: Estimate) -> Estimate:
        return refiner.unrefined(estimate.start, estimate.parameters.correlated())

    def best_after(field: list[Estimate]) -> Estimate:
        races.append(race(refiner, field, narrow=costly))
        return min((winner for winner, *_ in races), key=partial(score, problem))

    field = entrants(noise)
    best = best_after(field)
    if not np.isfinite(best.value):
        return best
    misfit = bool(coloured(*likelihood.innovations(best.parameters)).any())
    wide = (doubtful or misfit) and not costly
    if noise != "measurement" and problem.n > 1:
        freed = refiner.maximum_likelihood(correlated(best), 2)
        if wide or freed.value < best.value - handicap(problem, freed) / 2:
            best = best_after([freed])
        if wide:
            best = best_after([correlated(entrant) for entrant in field])
    if (slow := folded(problem, best.theta)) is not None:
        best = best_after([refiner.unrefined(best.start, replace(best.parameters, theta=slow))])
    if not wide:
        return best
    if noise == "both":
        best = best_after(entrants("process"))
    return arbitrate(refiner, best, [runner for runners in races for runner in runners])
