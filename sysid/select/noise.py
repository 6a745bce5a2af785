"""The noise model: whether disturbances act on several states, and whether there are any."""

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
from sysid.select.compare import compare, prior_penalty
from sysid.select.cross_validation import CrossValidation, CrossValidator

_TRIAL_ITERATIONS = 16
_BLOCKS = 40  # whose scatter measures a score's own noise
_MOST_ALTERNATIVES = 3


def with_correlations(best: Candidate, search_log: SearchLog) -> Candidate:
    """The candidate with a full Q, if that is stated or if it wins. Otherwise the one given."""
    plant, problem, at = best.plant, best.problem, best.estimate.parameters
    if len(at.q) == 1 or not at.q.any() or problem.process_covariance == "diagonal":
        return best
    if best.estimate.correlated or (plant.held_basis and problem.process_covariance != "full"):
        return best

    # An oscillation between the samples can mix independent disturbances into correlated ones.
    slower_alias = plant.slower_alias(problem, at.theta)
    if slower_alias is not None and not best.refiner.large:
        at = replace(at, theta=slower_alias)
    full = replace(best, estimate=best.refiner.unrefined(best.estimate.start, at.correlated()))
    if problem.process_covariance == "full":
        return full.refined()
    if problem.equations <= POLICY.equations_per_unknown * full.unknowns or best.exact:
        return best

    # Correlations gain slowly, so only half of their price is asked on the way.
    half_price = (_complexity_penalty(full) - _complexity_penalty(best)) / 2
    in_question = plant.black_box and (search_log.scattered or best.rejected)
    if not (2 * _expected_gain(best) > half_price or (in_question and not best.refiner.large)):
        return best
    full = full.refined(_TRIAL_ITERATIONS)
    if slower_alias is not None or 2 * (best.value - full.value) > half_price:
        full = full.refined()

    alias_penalty = plant.penalty(problem, full.estimate) - plant.penalty(problem, best.estimate)
    if compare(best, full) > 2 * alias_penalty:
        winner, loser = full, best
    else:
        winner, loser = best, full
    if in_question:  # the loser may yet win the cross-validation
        return replace(winner, others=[loser.estimate, *best.others])
    return winner


def _complexity_penalty(candidate: Candidate) -> float:
    """All that a comparison adds to its −2 log L."""
    return candidate.bic - 2 * candidate.value + prior_penalty(candidate)


def _expected_gain(best: Candidate) -> float:
    """The nats that Rao's score test expects from freeing Q's entries off the diagonal."""
    n = len(best.A)
    smoothed = best.refiner.likelihood.smooth(best.estimate.parameters)
    blocks = np.array_split(smoothed.state_scores[~best.problem.first, :n], _BLOCKS)
    variances = _BLOCKS * np.var([scores.T @ scores / 2 for scores in blocks], axis=0, ddof=1)
    return float(np.nansum(np.triu(smoothed.gradient.Q[:n, :n] ** 2 / variances, 1)) / 2)


def best_simulator(
    ml_fit: Candidate,
    runs: Sequence[Log],
    effort: Effort,
    search_log: SearchLog,
    *,
    try_output_error: bool,
) -> CrossValidation:
    """Where the model structure may be wrong, cross-validate the maximum-likelihood fit against
    its other optima and its output-error fit. A simulation cannot judge a plant under control."""
    plant, problem, settings = ml_fit.plant, ml_fit.problem, ml_fit.settings
    if not problem.m:
        return CrossValidation.skipped(ml_fit)
    # An integrator's simulation piles up any bias, however good the model.
    integrator = integrates(problem, ml_fit.A, CLEAN)
    strays = plant.nonlinear and not integrator and ml_fit.simulates_poorly
    in_question = plant.black_box and (search_log.scattered or ml_fit.rejected)
    if not (in_question or strays) or settings.law or runs_away(problem, ml_fit.A):
        return CrossValidation.skipped(ml_fit)

    alternatives = _near_optima(ml_fit)
    default_noise = settings.noise == "both" and settings.process_covariance == "auto"
    if try_output_error and (ml_fit.rejected or strays) and default_noise:
        options = SearchOptions([(plant, ml_fit.estimate)], afresh=strays, also=search_log.tried)
        sensor_noise_only = replace(settings, noise="measurement")
        output_error = search(type(plant), runs, sensor_noise_only, options, effort)
        alternatives.insert(0, output_error)
        # Output error is a special case of both noises, so it leads only if an optimum was missed.
        if output_error.value < ml_fit.value - ONE_ERROR:
            options = SearchOptions([(output_error.plant, output_error.estimate)], afresh=False)
            restarted = search(type(plant), runs, settings, options, effort)
            if compare(ml_fit, restarted) > 0:
                ml_fit = restarted

    validator = CrossValidator(ml_fit)
    promising = list(validator.promising(alternatives))[:_MOST_ALTERNATIVES]
    refined = side_by_side(Candidate.refined, promising)
    return validator.choose([candidate for candidate in refined if candidate.estimate.converged])


def _near_optima(ml_fit: Candidate) -> list[Candidate]:
    """The other optima that are nearly as likely, and no more suspect of aliasing."""
    plant, problem = ml_fit.plant, ml_fit.problem
    worst_value = ml_fit.estimate.value + POLICY.near_optimum_nats * problem.equations
    alias_penalty = plant.penalty(problem, ml_fit.estimate)
    return [
        Candidate(ml_fit.refiner, optimum)
        for optimum in ml_fit.others
        if optimum.value < worst_value and plant.penalty(problem, optimum) <= alias_penalty
    ]
