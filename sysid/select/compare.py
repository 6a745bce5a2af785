"""The one comparison of two candidates, on the same rows: twice the logarithm of their odds.

The BIC stands for the evidence. Before the log is seen, each addition to a model structure has the
odds of `POLICY.odds` against it, shared among the places where it could have been.
"""

import logging

import numpy as np

from sysid.common.policy import POLICY
from sysid.model.modes import integrates
from sysid.select.candidate import Candidate
from sysid.select.shared_samples import Innovations, have_same_samples, shared_innovations

logger = logging.getLogger("sysid")


def compare(old: Candidate, new: Candidate) -> float:
    """Positive if the new one is to be preferred. Among exact fits only size counts."""
    if old.exact and new.exact:
        gain = float(old.size - new.size)
        reason = "both are exact, so the smaller wins"
    elif old.exact:
        gain = -np.inf
        reason = "that one is exact"
    else:
        needed = _needed_gain(old, new)
        gain = float(np.nan_to_num(bic_gain(old, new) - needed))
        reason = f"its BIC must be below {new.bic + gain:.1f}"
    outcome = "beats" if gain > 0 else "loses to"
    logger.info("%s: BIC %.1f, %s %s: %s", new.name, new.bic, outcome, old.name, reason)
    return gain


def value_to_beat(old: Candidate, new: Candidate) -> float:
    """Of the new one's objective, above which it surely loses, however its fit goes on."""
    if old.exact or not np.isfinite(new.estimate.value):
        return np.inf
    lead = old.bic + prior_penalty(old) - new.bic - prior_penalty(new)
    # Some of its variances may yet go to zero, and levels may be forgiven their price.
    at = new.estimate.parameters
    lead += (len(at.wander) + 2) * np.log(new.problem.counts.sum())
    if len(at.wander) and integrates(old.problem, old.A, POLICY.slow_mode):
        lead += POLICY.drift_bic * old.problem.sensors
    return float(new.estimate.value + lead / 2)


def bic_gain(old: Candidate, new: Candidate) -> float:
    """By how much the new one's BIC is lower, on the samples that both predict."""
    if have_same_samples(old, new):
        return old.bic - new.bic
    before, after = shared_innovations(old, new)
    if np.isnan(after.errors).all():
        return -np.inf
    added = (new.unknowns - old.unknowns) * np.log(np.isfinite(after.errors).sum())
    # Fitted initial states have no prior to pay for, so they pay Akaike's price.
    added += 2 * (new.plant.table.incidental.sum() - old.plant.table.incidental.sum())
    return float(before.deviance - after.deviance - added)


def _needed_gain(old: Candidate, new: Candidate) -> float:
    """By how much the new one's BIC must be lower."""
    needed = prior_penalty(new) - prior_penalty(old)
    needed += _slow_mode_penalty(new, old)
    needed -= _slow_mode_penalty(old, new)
    retimed = old.settings.delay != new.settings.delay or not have_same_samples(old, new)
    if retimed and needed > 0:
        needed *= overdispersion(old, new)
    return needed


def prior_penalty(candidate: Candidate) -> float:
    """−2 log of its prior probability, on top of the BIC.

    A new mode can have any time scale that the log shows, an octave apart. A delay is as likely in
    one octave as in the next, and shares that with the other delays there. A step of level can
    come before any sampled row, and pays only if it is among the rows that are compared.
    """
    settings = candidate.settings
    switches = settings.direct + settings.baselines + len(settings.average)
    switches += candidate.estimate.correlated + (settings.noise == "both")
    if settings.law:
        switches += 1 + settings.law.integral + settings.law.lag
    modes = settings.hidden + settings.drift
    octaves = np.log2(candidate.plant.problem.duration + 2)

    # For each addition, the number of places where it could have been.
    places = [1] * switches + [octaves] * modes
    places += [octaves * steps for steps in settings.delay.values()]
    places += [candidate.plant.problem.sampled.sum()] * int(candidate.problem.stepped.sum())
    if candidate.plant.table.dead_times.any():  # each is a parameter, which the BIC counts
        places.append(octaves)
    return 2 * (float(np.log(POLICY.odds * np.array(places)).sum()) + candidate.prior_cost)


def _slow_mode_penalty(candidate: Candidate, levelled: Candidate) -> float:
    """What drift or baselines cost `levelled` in the BIC, if the candidate has a mode as slow as
    the log in their place.

    Such a mode draws a ramp at no cost, but it ruins the gains. One that the inputs drive would
    have stayed beside the levels.
    """
    settings, other = candidate.settings, levelled.settings
    state_for_levels = settings.hidden > other.hidden and (other.baselines or other.drift)
    lacks_drift = other.drift and not settings.drift
    if not (state_for_levels or lacks_drift):
        return 0.0

    slow = 1.0
    if state_for_levels and other.drift and _respond_alike(candidate, levelled):
        # A new state can follow a curve, and then leaves the response to the inputs as it was.
        slow = POLICY.slow_mode
    if not integrates(candidate.problem, candidate.A, slow):
        return 0.0
    if integrates(candidate.problem, levelled.A, POLICY.slow_mode):
        return 0.0
    return POLICY.drift_bic * candidate.problem.sensors


def _respond_alike(first: Candidate, second: Candidate) -> bool:
    if len(first.response) != len(second.response):
        return False
    return response_difference(first, second) < POLICY.response_difference


def response_difference(first: Candidate, second: Candidate) -> float:
    """How much their responses to the inputs differ, as a share of the larger."""
    size = max(np.linalg.norm(first.response), np.linalg.norm(second.response))
    return float(np.linalg.norm(first.response - second.response) / size)


def overdispersion(old: Candidate, new: Candidate) -> float:
    """How many times more than chance allows the blocks of the log disagree about the change.

    It is the score's variance over its information (White, Econometrica 50, 1982), and so what a
    gain in log L loses on blocks that were not fitted (Stone, J. R. Stat. Soc. B 39, 1977). Slow
    inputs have few independent stretches, and then one of many shifts always seems to fit.
    """
    if have_same_samples(old, new):
        before, after = _as_fitted(old), _as_fitted(new)
    else:
        before, after = shared_innovations(old, new)
    if not np.array_equal(np.isnan(before.variances), np.isnan(after.variances)):
        return 1.0
    change = np.nan_to_num((before.errors - after.errors) / np.sqrt(after.variances))
    scores = np.sum(change * np.nan_to_num(after.errors / np.sqrt(after.variances)), axis=1)
    blocks = np.array([block.sum() for block in np.array_split(scores, POLICY.blocks)])
    return float(np.fmax(len(blocks) * blocks.var(ddof=1) / np.sum(change**2), 1))


def _as_fitted(candidate: Candidate) -> Innovations:
    filtered = candidate.refiner.likelihood.filter(candidate.estimate.parameters)
    return Innovations(filtered.innovations, filtered.variances)
