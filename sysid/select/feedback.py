"""Finding the controller. It stays in the model only if it wins, and if its own residuals pass."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np
from scipy.special import erfcx

from sysid.common.checks import Array
from sysid.common.policy import POLICY
from sysid.data.settings import ControlLaw
from sysid.diagnostics.feedback import set_by, undithered
from sysid.estimate.likelihood import Likelihood
from sysid.estimate.residuals import coloured, whiteness
from sysid.model.modes import runs_away
from sysid.model.parameters import Parameters
from sysid.select.candidate import Candidate
from sysid.select.compare import compare, logger
from sysid.select.moves import opposing, switch
from sysid.select.pool import Pool

_IMPUTATIONS = 5
# A law's (integral, lag, set_point), and those that are tried from it.
_STATIC, _LAG, _PI = (False, False, False), (False, True, False), (True, False, False)
_PID, _MOVED = (True, True, False), (True, True, True)
_NEXT = {_STATIC: [_LAG], _LAG: [_PI, _PID], _PI: [_PID, _MOVED], _PID: [_PI, _MOVED], _MOVED: []}


@dataclass(frozen=True, eq=False)
class Feedback:
    inputs: Sequence[int] = ()  # those that answer the samples, or were said to
    closed: Candidate | None = (
        None  # with their best controller, if that beats none and a direct term
    )
    accepted: bool = False  # and if it is to be kept
    undithered: Sequence[int] = ()


def find_controller(pool: Pool, best: Candidate) -> Feedback:
    """`best` takes the inputs as given."""
    problem, stated = best.problem, best.settings.feedback
    if problem.direct and stated is None:
        return Feedback(_behind_direct(pool, best))
    inputs = _suspects(best) if problem.m and stated != () else []
    if not (modelled := tuple(j for j in inputs if problem.commanded[:, j].any())):
        return Feedback(inputs)
    base = pool.fit(best.settings, best, afresh=False)
    complete = problem.counts.min() == len(problem.samples)
    reading = bool(complete and base.rejected) and _can_read(base)
    closed = _best_law(pool, base, modelled, reading=reading)
    if not compare(base, closed) > -2 * np.log(POLICY.odds) * bool(stated):
        return Feedback(inputs)
    law, likelihood, at = closed.settings.law, closed.refiner.likelihood, closed.estimate.parameters
    assert law
    # A law with no dither passes for a direct term. The converse takes a lag, or huge gains that
    # still leave some of the input unexplained.
    fixed, gain = undithered(likelihood, at), base.bic - closed.bic
    whole = gain > -2 * np.log(POLICY.unexplained_input) * base.problem.commanded[:, modelled].sum()
    certain = stated or (
        fixed and not law.lag and (whole or np.abs(at.law).max() < POLICY.large_controller_gain)
    )
    if not certain and _acts_at_once(pool, base, closed):
        return Feedback(inputs)
    # A controller that saw only the logged samples would explain the inputs much better.
    fits = gain > POLICY.controller_gain_share * base.input_gain(modelled, jointly=True)
    fits = bool(fixed) or (fits and not coloured(likelihood.command_residuals(at)).any())
    logger.info("%s: %s", closed.name, "is kept" if fits else "does not explain the inputs")
    return Feedback(inputs, closed, fits, fixed)


def unsaturated(best: Candidate) -> Candidate:
    """An input at its limit says only that the law asked for more. By EM, it is replaced by the
    mean of the law's prediction beyond that limit."""
    problem, law = best.problem, best.settings.law
    if not law:
        return best
    logged = problem.commands[:, law.inputs]
    ends = [
        (logged == end) & problem.commanded[:, law.inputs] for end in (logged.max(0), logged.min(0))
    ]
    top, bottom = (1 * end * (end.sum(axis=0) >= POLICY.saturation_rows) for end in ends)
    for _ in range(_IMPUTATIONS if (side := top - bottom).any() else 0):
        filtered = best.refiner.likelihood.filter(best.estimate.parameters)
        asked = best.problem.commands.copy()
        e, S = (part[:, -len(law.inputs) :] for part in (filtered.innovations, filtered.variances))
        mean = asked[:, law.inputs] - e
        beyond = np.sqrt(2 * S / np.pi) / erfcx(side * (logged - mean) / np.sqrt(2 * S))
        asked[:, law.inputs] = np.where(side, mean + side * beyond, logged)
        refiner = best.refiner.on(replace(problem, issued=asked))
        best = replace(best, refiner=refiner, estimate=refiner.maximum_likelihood(best.estimate))
    return best


def static_controller(best: Candidate, states: Array) -> tuple[ControlLaw, Parameters] | None:
    """A clean log needs no controller in its model. If it must have had one, that shows in its
    exact states: they explain the input, and leave white dither."""
    problem, stated, names = best.plant.problem, best.settings.feedback, best.plant.log.input_names
    if not (stated or (stated is None and runs_away(problem, best.A))):
        return None
    asked = np.isin(names, stated if isinstance(stated, tuple) else names)
    if not (inputs := tuple(np.flatnonzero(asked & set_by(problem, states)).tolist())):
        return None
    loop = Likelihood(replace(problem, law=ControlLaw(inputs)), best.plant).loop
    return (ControlLaw(inputs), loop.regressed(best.estimate.parameters, states)) if loop else None


def _behind_direct(pool: Pool, best: Candidate) -> Sequence[int]:
    """D takes up what the inputs share with their own row, and so hides a controller."""
    if not (opposed := np.flatnonzero(opposing(best)).tolist()):
        return ()
    if found := [j for j in best.answering(1) if j in opposed]:
        return found
    if not best.problem.commanded[:, opposed].any():
        return ()
    without = find_controller(pool, pool.fit(replace(best.settings, direct=False), best))
    return without.inputs if without.closed else ()


def _suspects(best: Candidate) -> list[int]:
    """Once one input is known to be controlled, any that the states explain better than its own
    past does is too. An unstable plant must have such an input, but unless one answers the samples
    its controller biases nothing, and a large one is not worth its cost."""
    names, stated = best.plant.log.input_names, best.settings.feedback
    if isinstance(stated, tuple):
        return [names.index(name) for name in stated]
    found, every = best.answering(), list(range(len(names)))
    if not (found or stated or (runs_away(best.problem, best.A) and not best.refiner.large)):
        return []
    restless = [j for j in every if best.problem.commanded[:, j].any()]
    more = [
        j for j in restless if j not in found and best.input_gain([j]) > 2 * np.log(POLICY.odds)
    ]
    return sorted(found + more) or (restless or every) * bool(stated)


def _can_read(base: Candidate) -> bool:
    """Noise that a law shares with the samples is a state, and so cannot differ between them. And a
    law must not read its own input."""
    return base.problem.noise is None and not base.plant.feeds_through


def _best_law(pool: Pool, base: Candidate, inputs: tuple[int, ...], *, reading: bool) -> Candidate:
    """One part of the law is changed at a time, for as long as that wins. A memory begins as a lag,
    whose pole finds its own way to 1. A large model gets one only if its residuals show it. If it
    must be `reading`, a law cannot stand in for what the plant's form lacks."""

    def fitted(pool: Pool, law: ControlLaw) -> Candidate:
        return pool.fit(replace(base.settings, law=law), best, base, afresh=False)

    best, tried = base, {ControlLaw(inputs, reading)}
    best = fitted(pool, ControlLaw(inputs, reading))
    while law := best.settings.law:
        at, likelihood = best.estimate.parameters, best.refiner.likelihood
        laws = [replace(law, reads=not law.reads)] * bool(
            at.r.any() and _can_read(base) and not reading
        )
        hopeful = not (law.lag or law.integral) or best.bic < base.bic
        if hopeful and (
            not best.refiner.large
            or whiteness(likelihood.command_residuals(at)) < POLICY.screening_level
        ):
            laws += [ControlLaw(inputs, law.reads, *form) for form in _NEXT[astuple(law)[2:]]]
        laws = [one for one in dict.fromkeys(laws) if one not in tried]
        tried |= set(laws)
        if best.refiner.large and laws and laws[0].reads != law.reads:
            # The sensors' noise doubles the states, so it must lead before it is even refined.
            glance = Pool(pool.kind, pool.runs, replace(pool.effort, iterations=0))
            laws = laws[int(compare(best, fitted(glance, laws[0])) <= 0) :]
        offers = pool.each(fitted, laws)
        gains = {one: compare(best, one) for one in offers}
        if not max(gains.values(), default=0) > 0:
            break
        best = max(gains, key=gains.__getitem__)
    return best


def _acts_at_once(pool: Pool, base: Candidate, closed: Candidate) -> bool:
    """An input that acts within its own row also moves with the surprises there."""
    if closed.rejected and not base.answering(1):
        return True  # and so does one whose effect the model gets wrong
    if base.settings.direct or "direct" in pool.kind.refused or base.refiner.large:
        return False
    # A law with a lag can be such a plant run backwards, and gain a little by also describing the
    # input's own course.
    share = (
        POLICY.lag_controller_discount if closed.settings.law and closed.settings.law.lag else 1.0
    )
    needed = share * compare(base, closed)
    return any(compare(base, direct) > needed for direct in switch("direct")(pool, base))
