"""A second opinion on the likelihood's winner, from free simulation.

On a real plant no model of the class is true. The likelihood then rewards whatever predicts the
next sample, and may spend a pole on a slow disturbance at the cost of the response to the inputs.
Fitting the simulation itself is no cure, since it chases the disturbances instead. So the estimate
is always an optimum of the likelihood, and simulation only picks among optima on a gross failure.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from sysid.estimation.refinement.refine import Estimate, Refiner
from sysid.estimation.refinement.simulation import fit_percent, runs_away, simulate
from sysid.estimation.search.race import score
from sysid.estimation.starts.regression import interpolated
from sysid.likelihood.residuals import coloured

_GROSS = 10.0  # points of simulation fit
_CLOSE = 0.15  # nats a sample
_MOST_RIVALS = 4
_STRETCHES = 4


def arbitrate(refiner: Refiner, best: Estimate, rivals: Iterable[Estimate]) -> Estimate:
    """`best`, or the likeliest of its rivals that simulates far better."""
    problem = refiner.problem
    # Where the residuals are white, or the plant needs feedback, the likelihood deserves trust.
    rejected = coloured(*refiner.likelihood.innovations(best.parameters)).any()
    trusted = not rejected or runs_away(problem, best.theta)
    worst = score(problem, best) + (_CLOSE * problem.equations if trusted else np.inf)

    chosen, to_beat, tried = best, _simulation_fit(refiner, best) + _GROSS, 0
    for rival in sorted(rivals, key=lambda rival: score(problem, rival)):
        if tried < _MOST_RIVALS and _simulation_fit(refiner, rival) > max(to_beat, 0):
            tried += 1
            rival = rival if rival.converged else refiner.maximum_likelihood(rival, 200)
            fit = _simulation_fit(refiner, rival)
            if rival.converged and fit > max(to_beat, 0) and score(problem, rival) < worst:
                chosen, to_beat = replace(rival, by_simulation=True), fit + _GROSS
    return chosen


def _simulation_fit(refiner: Refiner, estimate: Estimate) -> float:
    """From several points of the log, and from the samples there, as a user would start it."""
    problem = refiner.problem
    if not np.isfinite(estimate.value):
        return -np.inf
    begin = refiner.likelihood.smooth(estimate.parameters)[0]
    begin[:, : problem.sensors] = interpolated(problem)[:, : problem.sensors]
    length = max(len(begin) // _STRETCHES, 50)
    stretches = replace(problem, linked=problem.linked & ((problem.step_in_run + 1) % length > 0))
    simulated = simulate(stretches, estimate.theta, begin)
    fits = fit_percent(problem.samples, simulated, ~problem.unknown)
    scored = fits[~np.isnan(fits)]
    return float(scored.mean()) if len(scored) else -np.inf
