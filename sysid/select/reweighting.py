"""Refitting a candidate until it agrees with the weights and sites that it gives its samples."""

from copy import copy
from dataclasses import replace

import numpy as np

from sysid.common.pace import go_on
from sysid.estimate.censoring import SampleWeights
from sysid.estimate.likelihood import Likelihood
from sysid.estimate.refiner import Refiner
from sysid.model.modes import cut_at_long_gaps
from sysid.select.candidate import Candidate

_ROUNDS, _SETTLED = 12, 0.02  # the most, and the nats that the last may still gain


def reweighted(best: Candidate, sampling: SampleWeights | None) -> Candidate:
    if not sampling or best.estimate.by_least_squares or best.exact:
        return best
    whole, estimate = cut_at_long_gaps(best.plant.problem, best.A), best.estimate
    for _ in range(_ROUNDS):
        plant = copy(best.plant)
        plant.problem = sampling.weighed(
            Likelihood(whole, plant), estimate.parameters, plant.scaling
        )
        refiner = Refiner(plant.problem.trimmed(), plant)
        start = refiner.unrefined(estimate.start, estimate.parameters)
        if not np.isfinite(start.value):
            return replace(best, estimate=replace(best.estimate, converged=False))
        estimate = refiner.maximum_likelihood(start)
        if start.value - estimate.value < _SETTLED or not go_on():
            break
    shift = estimate.value - best.estimate.value
    others = [replace(one, value=one.value + shift) for one in best.others]
    return Candidate(refiner, estimate, others)
