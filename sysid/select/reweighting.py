"""Refitting a candidate whose samples' weights depend on the model, until the two agree.

That is so with relative sensor noise, and with censored samples.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from sysid.common.pace import go_on
from sysid.estimate.censoring import SampleWeights
from sysid.estimate.likelihood import Likelihood
from sysid.estimate.refiner import Refiner
from sysid.model.modes import cut_at_long_gaps
from sysid.select.candidate import Candidate

_MOST_REFITS = 12
_SETTLED = 0.02  # nats that the last refit may still gain


def reweighted(best: Candidate, weights: SampleWeights | None) -> Candidate:
    if not weights or best.estimate.by_least_squares or best.exact:
        return best
    whole = cut_at_long_gaps(best.plant.problem, best.A)
    estimate = best.estimate
    for _ in range(_MOST_REFITS):
        plant = copy(best.plant)
        plant.problem = weights.weighed(
            Likelihood(whole, plant), estimate.parameters, plant.scaling
        )
        refiner = Refiner(plant.problem.trimmed(), plant)
        start = refiner.unrefined(estimate.start, estimate.parameters)
        if not np.isfinite(start.value):
            return replace(best, estimate=replace(best.estimate, converged=False))
        estimate = refiner.maximum_likelihood(start)
        if start.value - estimate.value < _SETTLED or not go_on():
            break
    return best.moved_to(refiner, estimate)
