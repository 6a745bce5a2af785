"""Choosing by free simulation of rows that were not fitted, where the likelihood is no guide.

The likelihood rewards whatever predicts the next sample. When no model of the class is true, that
may spend a pole on a slow disturbance at the cost of the response to the inputs. A fit with sensor
noise alone has the opposite fault: it chases the disturbances. Neither shows on the rows fitted.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import islice

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.estimation.refinement.refine import Contest, Estimate, Refiner
from sysid.estimation.search.halving import TO_THE_END
from sysid.likelihood.likelihood import Likelihood
from sysid.likelihood.parameters import Parameters
from sysid.likelihood.simulation import best_simulation, fit_percent, readings, spectral_radius
from sysid.posing.problem import Problem

# The share of the likeliest model's simulation error that a rival must get below: a little if the
# residuals reject that model, and much if they do not, since chance then favours one of several.
CLEARLY, GROSSLY = 0.95, 0.8
_MOST_RIVALS = 3
_FOLDS = 3
_REFIT = 20  # iterations, from the optimum of the whole log


def best_simulator(
    refiner: Refiner, likeliest: Estimate, rivals: list[Estimate], margin: float
) -> Estimate:
    """`likeliest`, unless one of the first rivals that promise to simulate clearly better does so.
    After a contest, the result carries the scores."""
    problem = refiner.problem

    def seen_fit(estimate: Estimate) -> float:
        return _fit_in_thirds(problem, lambda _: estimate.parameters)

    fitted = seen_fit(likeliest)
    rivals = [rival for rival in rivals if not chases_drift(problem, rival, likeliest)]
    promising = (rival for rival in rivals if clearly_better(seen_fit(rival), fitted, margin))
    best, ours, lead = likeliest, None, -np.inf
    for rival in islice(promising, _MOST_RIVALS):
        rival = rival if rival.converged else refiner.maximum_likelihood(rival, TO_THE_END)
        ours = held_out_fit(refiner, likeliest) if ours is None else ours
        theirs = held_out_fit(refiner, rival) if rival.converged else -np.inf
        if theirs > lead:
            upset, lead = clearly_better(theirs, ours, margin), theirs
            contest = Contest(likeliest, ours, theirs, not rival.parameters.q.any(), upset)
            best = replace(rival if upset else likeliest, contest=contest)
    return best


def chases_drift(problem: Problem, rival: Estimate, likeliest: Estimate) -> bool:
    """Whether the rival has a mode that outlasts the log, or grows, and the likeliest has none so
    slow. That fits a trend well inside the log, where every test lies, and runs off beyond it."""
    lasting = integrates(problem, rival.theta) and not integrates(problem, likeliest.theta)
    return lasting or spectral_radius(rival.theta) > 1 > spectral_radius(likeliest.theta)


def integrates(problem: Problem, theta: Array, turns: float = 1.0) -> bool:
    """Whether some mode decays or turns by less than that over the longest run."""
    poles = np.linalg.eigvals(theta[:, : len(theta)])
    return bool(np.abs(1 - poles).min() * problem.step_in_run.max() < turns)


def clearly_better(fit: float, other: float, margin: float) -> bool:
    return fit > 0 and 100 - fit < margin * (100 - other)


def held_out_fit(refiner: Refiner, estimate: Estimate) -> float:
    """The percent fit when each third of the log is simulated after refitting to the other two."""

    def refitted(others: Mask) -> Parameters:
        part = refiner.on(refiner.problem.rows(others).trimmed())
        return part.maximum_likelihood(estimate, _REFIT).parameters

    return _fit_in_thirds(refiner.problem, refitted)


def _fit_in_thirds(problem: Problem, given: Callable[[Mask], Parameters]) -> float:
    """Each third is simulated with the parameters `given` the other rows."""
    counted = np.cumsum((~problem.unknown).sum(axis=1))
    folds = np.maximum(counted - 1, 0) * _FOLDS // counted[-1]
    simulated = np.empty((len(folds), problem.sensors))
    for fold in np.unique(folds):
        simulated[folds == fold] = _simulated(problem.rows(folds == fold), given(folds != fold))
    samples = problem.samples[:, : problem.sensors]
    fits = fit_percent(samples, simulated, ~np.isnan(samples))
    return float(np.mean(fits[~np.isnan(fits)])) if not np.isnan(fits).all() else -np.inf


def _simulated(problem: Problem, at: Parameters) -> Array:
    """From the first samples, or else a slow mode could soak up a disturbance here too."""
    likelihood = Likelihood(problem)
    system, data = likelihood.system(at), likelihood.data
    with np.errstate(all="ignore"):
        states = best_simulation(system, data, anchored=True)
        return likelihood.sensing.by_sensor(readings(system, data, states))
