"""The form of the noise: whether disturbances act on several states, or whether there are any."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sysid.common.policy import ONE_ERROR, POLICY
from sysid.common.threads import side_by_side
from sysid.data.log import Log
from sysid.estimate.multistart import Effort
from sysid.kinds.kind import SearchLog, SearchOptions
from sysid.model.modes import integrates, runs_away
from sysid.model.parameters import CLEAN
from sysid.select.candidate import Candidate, search
from sysid.select.compare import compare, surcharge
from sysid.select.cross_validation import CrossValidation, CrossValidator

_TRIAL = 16  # iterations
_BLOCKS = 40  # whose scatter measures a score's own noise
_MOST_RIVALS = 3


def with_correlations(best: Candidate, search_log: SearchLog) -> Candidate:
    """Lets its disturbances act on several states, if that is stated or if it wins."""
    problem, at = best.problem, best.estimate.parameters
    if len(at.q) == 1 or not at.q.any() or problem.process_covariance == "diagonal":
        return best
    if best.estimate.correlated:
        return best
    # An oscillation between the samples can mix independent disturbances into correlated ones.
    if (twin := best.plant.twin(problem, at.theta)) is not None and not best.refiner.large:
        at = replace(at, theta=twin)
    freed = replace(best, estimate=best.refiner.unrefined(best.estimate.start, at.correlated()))
    if problem.process_covariance == "full":
        return freed.refined()
    if problem.equations <= POLICY.equations_per_unknown * freed.unknowns or best.exact:
        return best
    # Correlations gain slowly, so only half of their price is asked on the way.
    price = sum(
        sign * (one.bic - 2 * one.value + surcharge(one)) for sign, one in ((1, freed), (-1, best))
    )
    doubtful = best.plant.black_box and (search_log.scattered or best.rejected)
    if not (2 * _expected_gain(best) > price / 2 or (doubtful and not best.refiner.large)):
        return best
    freed = freed.refined(_TRIAL)
    hopeful = twin is not None or 2 * (best.value - freed.value) > price / 2
    freed = freed.refined() if hopeful else freed
    ours, theirs = (best.plant.doubt(problem, one.estimate) for one in (best, freed))
    winner, loser = (freed, best) if compare(best, freed) > 2 * (theirs - ours) else (best, freed)
    return replace(winner, others=[loser.estimate, *best.others]) if doubtful else winner


def _expected_gain(best: Candidate) -> float:
    """The nats that Rao's score test expects from freeing Q's entries off the diagonal."""
    smoothed, n = best.refiner.likelihood.smooth(best.estimate.parameters), len(best.A)
    blocks = np.array_split(smoothed.state_scores[~best.problem.first, :n], _BLOCKS)
    spread = _BLOCKS * np.var([v.T @ v / 2 for v in blocks], axis=0, ddof=1)
    return float(np.nansum(np.triu(smoothed.gradient.Q[:n, :n] ** 2 / spread, 1)) / 2)


def best_simulator(
    ml_fit: Candidate,
    runs: Sequence[Log],
    effort: Effort,
    search_log: SearchLog,
    *,
    twin: bool,
) -> CrossValidation:
    """Where the form may be wrong, other optima and its `twin` with sensor noise alone may
    simulate better. A plant under control has no such contest."""
    plant, problem, settings = ml_fit.plant, ml_fit.problem, ml_fit.settings
    summing = integrates(problem, ml_fit.A, CLEAN)  # whose simulation piles up any bias
    astray = bool(problem.m and plant.nonlinear and not summing and ml_fit.strays)
    doubtful = plant.black_box and problem.m and (search_log.scattered or ml_fit.rejected)
    if not (doubtful or astray) or settings.law or runs_away(problem, ml_fit.A):
        return CrossValidation(ml_fit, ml_fit, {})
    close = ml_fit.estimate.value + POLICY.near_optimum_nats * problem.equations
    owed = plant.doubt(problem, ml_fit.estimate)
    others = [k for k in ml_fit.others if k.value < close and plant.doubt(problem, k) <= owed]
    alternatives = [Candidate(ml_fit.refiner, one) for one in others]
    if (
        twin
        and (ml_fit.rejected or astray)
        and (settings.noise, settings.process_covariance) == ("both", "auto")
    ):
        search_options = SearchOptions(
            [(plant, ml_fit.estimate)], afresh=astray, also=search_log.tried
        )
        alone = replace(settings, noise="measurement")
        alternatives.insert(0, other := search(type(plant), runs, alone, search_options, effort))
        if other.value < ml_fit.value - ONE_ERROR:  # which its own form includes
            search_options = SearchOptions([(other.plant, other.estimate)], afresh=False)
            anew = search(type(plant), runs, settings, search_options, effort)
            ml_fit = anew if compare(ml_fit, anew) > 0 else ml_fit
    validator = CrossValidator(ml_fit)
    alternatives = side_by_side(
        Candidate.refined, list(validator.promising(alternatives))[:_MOST_RIVALS]
    )
    return validator.cross_validation([one for one in alternatives if one.estimate.converged])
