"""The optima of the likelihood that some starts lead to, under each form of noise."""

from dataclasses import replace

import numpy as np

from sysid.estimation.refinement.refine import Estimate, Refiner
from sysid.estimation.search.halving import (
    TO_THE_END,
    halving,
    price_of_correlations,
    ranked,
    score,
)
from sysid.estimation.search.slow_twin import slow_twin
from sysid.estimation.starts.origins import Start
from sysid.likelihood.likelihood import Likelihood
from sysid.likelihood.parameters import Parameters

# The proportions of sensor and process noise to start from.
SHARES = {"both": (1.0, 1.0), "process": (0.0, 1.0), "measurement": (1.0, 0.0)}
PRECISE_SENSORS = (0.01, 1.0)  # where a real plant often has another optimum
_WIDTH = 8  # runners, which is all of them unless the survey's minima scatter
_TRIAL = 16  # iterations
_SPARE = 2  # equations for each parameter; with fewer, a singular Q fits the noise
_BLOCKS = 40  # whose scatter measures a score's own noise


def optima(
    refiner: Refiner, starts: list[Start], noise: str, *, wide: bool = False
) -> list[Estimate]:
    """Best first, with independent disturbances. A `wide` search starts from two proportions."""
    field = [
        refiner.unrefined(name, refiner.likelihood.with_noise(theta, *shares))
        for name, theta in starts
        for shares in [SHARES[noise], *[PRECISE_SENSORS] * (wide and noise == "both")]
    ]
    return _with_slow_twin(refiner, halving(refiner, field, 1 if refiner.large else _WIDTH))


def with_correlations(refiner: Refiner, found: list[Estimate], *, doubtful: bool) -> list[Estimate]:
    """Lets the winner's disturbances act on several states, if there is cause to try that."""
    problem, at = refiner.problem, found[0].parameters
    enough = problem.equations > _SPARE * at.correlated().vector().size
    if problem.n == 1 or not at.q.any():
        return found
    if problem.process_covariance == "full":
        freed = refiner.unrefined(found[0].start, at.correlated())
        return [refiner.maximum_likelihood(freed, TO_THE_END)]
    if problem.process_covariance == "diagonal" or not enough:
        return found
    promising = (
        gain_of_correlations(refiner.likelihood, at) > price_of_correlations(problem, problem.n) / 2
    )
    if promising or (doubtful and not refiner.large):
        challenger = refiner.unrefined(found[0].start, at.correlated())
        return _challenged(refiner, found, challenger)
    return found


def _with_slow_twin(refiner: Refiner, found: list[Estimate]) -> list[Estimate]:
    best = found[0]
    if np.isfinite(best.value) and (slow := slow_twin(refiner.problem, best.theta)) is not None:
        twin = refiner.unrefined(best.start, replace(best.parameters, theta=slow))
        return _challenged(refiner, found, twin)
    return found


def _challenged(refiner: Refiner, found: list[Estimate], variant: Estimate) -> list[Estimate]:
    """A variant of an optimum gets a short run to take the lead, and then a long one."""
    problem = refiner.problem
    challenger = refiner.maximum_likelihood(variant, _TRIAL)
    # Correlations gain slowly, so half of their price is forgiven in the short run.
    within_reach = (
        score(problem, found[0])
        + challenger.correlated * price_of_correlations(problem, problem.n) / 2
    )
    if score(problem, challenger) < within_reach and not challenger.converged:
        challenger = refiner.maximum_likelihood(challenger, TO_THE_END)
    return ranked(problem, [*found, challenger])


def gain_of_correlations(likelihood: Likelihood, at: Parameters) -> float:
    """The nats that Rao's score test expects from freeing Q's entries off the diagonal."""
    smoothed, n = likelihood.smooth(at), len(at.q)
    blocks = np.array_split(smoothed.state_scores[~likelihood.problem.first, :n], _BLOCKS)
    spread = _BLOCKS * np.var([v.T @ v / 2 for v in blocks], axis=0, ddof=1)
    with np.errstate(all="ignore"):
        return float(np.nansum(np.triu(smoothed.gradient.Q[:n, :n] ** 2 / spread, 1)) / 2)
