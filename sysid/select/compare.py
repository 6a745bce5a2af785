"""The one comparison of two candidates, on the same rows: twice the logarithm of their odds.

The BIC stands for the evidence. Before the log is seen, each addition to a form has the odds of
`POLICY.odds` against it, shared among the places where it could have been.
"""

import logging

import numpy as np

from sysid.common.policy import POLICY
from sysid.model.modes import integrates
from sysid.select.candidate import Candidate

logger = logging.getLogger("sysid")


def compare(old: Candidate, new: Candidate) -> float:
    """Positive if the new one is to be preferred. Among exact fits only size counts."""
    if old.exact:
        gain = float(old.size - new.size) if new.exact else -np.inf
        why = "both are exact, so the smaller wins" if new.exact else "that one is exact"
    else:
        needed = surcharge(new) - surcharge(old) + _ramp(new, old) - _ramp(old, new)
        if old.settings.delay != new.settings.delay and needed > 0:
            needed *= overdispersion(old, new)
        gain = float(np.nan_to_num(old.bic - new.bic - needed))
        why = f"its BIC must be below {old.bic - needed:.1f}"
    outcome = "beats" if gain > 0 else "loses to"
    logger.info("%s: BIC %.1f, %s %s: %s", new.name, new.bic, outcome, old.name, why)
    return gain


def surcharge(candidate: Candidate) -> float:
    """−2 log of its prior probability, on top of the BIC.

    A new mode can have any time scale that the log shows, an octave apart. A delay is as likely in
    one octave as in the next, and shares that with the other delays there.
    """
    settings, octaves = candidate.settings, np.log2(candidate.plant.problem.step_in_run.max() + 2)
    switches = settings.direct + settings.baselines + candidate.estimate.correlated
    if law := settings.law:
        switches += 1 + law.integral + law.lag
    places = [1] * (switches + len(settings.average) + (settings.noise == "both"))
    places += [octaves] * (settings.hidden + settings.drift)
    places += [octaves * steps for steps in settings.delay.values()]
    return 2 * (float(np.log(POLICY.odds * np.array(places)).sum()) + candidate.fence)


def _ramp(one: Candidate, levelled: Candidate) -> float:
    """What levels paid in the BIC, if the one has a mode as slow as the log in their place.

    Such a mode draws a ramp at no cost, but it ruins the gains. One that the inputs drive would
    have stayed beside the levels.
    """
    ours, theirs = one.settings, levelled.settings
    grown = ours.hidden > theirs.hidden and (theirs.baselines or theirs.drift)
    # A new state can follow a curve, and then leaves the response to the inputs as it was.
    turns = POLICY.slow_mode if grown and theirs.drift and _respond_alike(one, levelled) else 1.0
    if not (grown or theirs.drift > ours.drift) or not integrates(one.problem, one.A, turns):
        return 0.0
    stayed = integrates(one.problem, levelled.A, POLICY.slow_mode)
    return 0.0 if stayed else POLICY.drift_bic * one.problem.sensors


def _respond_alike(one: Candidate, other: Candidate) -> bool:
    return (
        len(one.response) == len(other.response) and apart(one, other) < POLICY.response_difference
    )


def apart(one: Candidate, other: Candidate) -> float:
    """How much their responses to the inputs differ, as a share of the larger."""
    size = max(np.linalg.norm(one.response), np.linalg.norm(other.response))
    return float(np.linalg.norm(one.response - other.response) / size)


def overdispersion(old: Candidate, new: Candidate) -> float:
    """How many times more than chance allows the blocks of the log disagree about the change.

    It is the score's variance over its information (White, Econometrica 50, 1982), and so what a
    gain in log L loses on blocks that were not fitted (Stone, J. R. Stat. Soc. B 39, 1977). Slow
    inputs have few independent stretches, and then one of many shifts always seems to fit.
    """
    before, after = (one.refiner.likelihood.filter(one.estimate.parameters) for one in (old, new))
    if not np.array_equal(np.isnan(before.variances), np.isnan(after.variances)):
        return 1.0
    change = np.nan_to_num((before.innovations - after.innovations) / np.sqrt(after.variances))
    scores = np.sum(change * np.nan_to_num(after.residuals), axis=1)
    blocks = np.array([block.sum() for block in np.array_split(scores, POLICY.blocks)])
    return float(np.fmax(len(blocks) * blocks.var(ddof=1) / np.sum(change**2), 1))
