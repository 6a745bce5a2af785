"""Finding the controller. It stays in the model only if it wins, and if its own residuals pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import erfcx

from sysid.common.checks import Array
from sysid.common.policy import POLICY
from sysid.data.settings import ControlLaw
from sysid.diagnostics.feedback import (
    evidence_from_long_past,
    evidence_from_sensors,
    feedback_evidence,
    responding_inputs,
    set_by_states,
    undithered_inputs,
)
from sysid.estimate.likelihood import Likelihood
from sysid.estimate.residuals import coloured, whiteness
from sysid.model.modes import runs_away
from sysid.model.parameters import Parameters
from sysid.select.candidate import Candidate
from sysid.select.compare import compare, logger
from sysid.select.moves import opposing_feedthrough, switch
from sysid.select.pool import Pool

_EM_ITERATIONS = 5  # for an input that saturates
_LONGER_PAST = 7  # of a stand-in; its lag adds a row, and then it has all that the baseline has

# The controller's states, as a control law's (integral, lag, set_point).
_STATIC = (False, False, False)
_LAG = (False, True, False)
_PI = (True, False, False)
_PID = (True, True, False)
_MOVING_SET_POINT = (True, True, True)
# Those that are tried from each. A state begins as a lag, whose pole finds its own way to 1.
_NEXT = {
    _STATIC: [_LAG],
    _LAG: [_PI, _PID],
    _PI: [_PID, _MOVING_SET_POINT],
    _PID: [_PI, _MOVING_SET_POINT],
    _MOVING_SET_POINT: [],
}


@dataclass(frozen=True, eq=False)
class Feedback:
    inputs: Sequence[int] = ()  # those that respond to the samples, or were said to
    # The fit with their best controller, if that beats both no controller and feedthrough.
    closed_loop: Candidate | None = None
    accepted: bool = False  # that controller explains the inputs, and so stays in the model
    undithered: Sequence[int] = ()  # the controlled inputs with no excitation of their own


def find_controller(pool: Pool, best: Candidate) -> Feedback:
    """The evidence for feedback, starting from `best`, which takes the inputs as given."""
    problem, stated = best.problem, best.settings.feedback
    if problem.direct and stated is None:
        return Feedback(_hidden_by_feedthrough(pool, best))
    if not problem.m or stated == ():
        return Feedback()
    suspects = _suspects(best)

    linear = _linear_controller(pool, best, suspects)
    if linear and linear.accepted and not _leaves_one_out(linear):
        return linear
    stand_in = _stand_in(pool, best, suspects)
    if stand_in and stand_in.accepted:
        return stand_in
    if found := linear or stand_in:
        return found
    if stated or not suspects:
        return Feedback(suspects)
    return Feedback(_clearly_responding(best))


def _leaves_one_out(linear: Feedback) -> bool:
    """Whether another input is under control too, such as a relay's beside a PI controller's."""
    closed_loop = linear.closed_loop
    assert closed_loop
    assert closed_loop.settings.law
    others = set(linear.inputs) - set(closed_loop.settings.law.inputs)
    return bool(others and others & set(_clearly_responding(closed_loop)))


def _clearly_responding(best: Candidate) -> list[int]:
    """The inputs that respond to earlier samples, which neither feedthrough nor a wrong model can
    mimic, by a test that is strict enough to have the last word."""
    return responding_inputs(best.problem, best.residuals, least_lag=1, level=POLICY.false_alarm)


def _linear_controller(pool: Pool, best: Candidate, suspects: list[int]) -> Feedback | None:
    """A law with gains that can be reported, for the suspects that move at nearly every row."""
    problem = best.problem
    inputs = tuple(j for j in suspects if problem.commanded[:, j].any())
    if not inputs:
        return None
    # One that acted on the states could stand in for what the plant's own structure lacks.
    must_read = _is_complete(best) and best.rejected and _can_read_sensors(best)
    if must_read and not best.settings.feedback and not _could_win(best, inputs):
        return None
    open_loop = pool.fit(best.settings, best, afresh=False)
    static = _fitted(open_loop, open_loop, pool, ControlLaw(inputs, must_read))
    closed_loop = _best_controller(pool, open_loop, static, must_read=must_read)
    return _judged(pool, open_loop, closed_loop, suspects)


def _could_win(best: Candidate, inputs: tuple[int, ...]) -> bool:
    """On a complete log a controller leaves the plant's residuals as they are, here rejected. So
    how it would be judged can be told with no fit."""
    gain = evidence_from_sensors(best.problem, inputs)
    if _explains_all(best, inputs, gain):
        return True
    return gain > 0 and bool(best.responding_inputs(least_lag=1))


def _stand_in(pool: Pool, best: Candidate, suspects: list[int]) -> Feedback | None:
    """For any other law, such as a relay, a regression on the readings and on its own past.

    The Gaussian likelihood uses only second moments, so that removes the bias as well as the true
    law would. It has no other use, and a complete log has no bias.
    """
    # What an input does only as each run opens, as a dose does, the law's own state would predict.
    problem = best.problem
    moved = np.diff(problem.commands, axis=0, prepend=0) != 0
    moves = moved[problem.step_in_run > _LONGER_PAST].sum(axis=0)
    suspects = [j for j in suspects if moves[j] >= POLICY.fewest_samples]
    if not suspects or _is_complete(best):
        return None
    if best.rejected and not (best.settings.feedback or best.responding_inputs(least_lag=1)):
        return None  # an effect that the model gets wrong explains as much
    open_loop = pool.fit(best.settings, best, afresh=False)
    law = ControlLaw(tuple(suspects), _can_read_sensors(open_loop), lag=True, past=1)
    closed_loop = _fitted(open_loop, open_loop, pool, law)
    if whiteness(_input_residuals(closed_loop)) < POLICY.screening_level:
        longer = _fitted(open_loop, closed_loop, pool, replace(law, past=_LONGER_PAST))
        closed_loop = longer if compare(closed_loop, longer) > 0 else closed_loop
    found = _judged(pool, open_loop, closed_loop, suspects)
    if found and (on_states := _on_states(pool, open_loop, closed_loop)):
        return _judged(pool, open_loop, on_states, suspects) or found
    return found


def _on_states(pool: Pool, open_loop: Candidate, stand_in: Candidate) -> Candidate | None:
    """The stand-in on the states, if that is clearly likelier. Its freedom all but hides which
    signal was read, so the odds are on the sensors, which are what most controllers have."""
    law = stand_in.settings.law
    if not (law and law.reads and stand_in.estimate.parameters.r.any()):
        return None
    other = _fitted(open_loop, stand_in, pool, replace(law, reads=False))
    # Not by the BIC, which would turn on whether one of its variances has reached zero.
    return other if stand_in.value - other.value > np.log(POLICY.odds) else None


def _is_complete(candidate: Candidate) -> bool:
    return bool(candidate.problem.counts.min() == len(candidate.problem.samples))


def _judged(
    pool: Pool, open_loop: Candidate, closed_loop: Candidate, suspects: list[int]
) -> Feedback | None:
    """None, unless the controller beats both no controller and feedthrough."""
    law, stated = closed_loop.settings.law, open_loop.settings.feedback
    assert law
    # A controller that the user stated has no prior odds against it.
    needed = -2 * np.log(POLICY.odds) if stated else 0.0
    gain = compare(open_loop, closed_loop)
    if law.stand_in:  # which is free enough to foretell a test signal better than the baseline
        gain -= evidence_from_long_past(open_loop.problem, law.inputs)
    if not gain > needed:
        return None

    undithered = undithered_inputs(closed_loop.refiner.likelihood, closed_loop.estimate.parameters)
    plain = undithered and _is_plainly_a_controller(open_loop, closed_loop, law.inputs)
    if not (stated or plain) and _feedthrough_explains(pool, open_loop, closed_loop, gain):
        return None

    accepted = bool(undithered) or _explains_inputs(open_loop, closed_loop)
    logger.info(
        "%s: %s", closed_loop.name, "is kept" if accepted else "does not explain the inputs"
    )
    return Feedback(suspects, closed_loop, accepted, undithered)


def _is_plainly_a_controller(
    open_loop: Candidate, closed_loop: Candidate, inputs: tuple[int, ...]
) -> bool:
    """A controller with no dither passes for feedthrough. For feedthrough to pass for a controller
    takes a lag, or huge gains that still leave some of the input unexplained."""
    law = closed_loop.settings.law
    assert law
    if law.lag:
        return False
    explains_all = _explains_all(open_loop, inputs, open_loop.bic - closed_loop.bic)
    return explains_all or _has_modest_gains(closed_loop)


def _has_modest_gains(closed_loop: Candidate) -> bool:
    """A plant with feedthrough, run backwards, is a controller whose gain is 1 / D."""
    largest_gain = np.abs(closed_loop.estimate.parameters.law).max()
    return bool(largest_gain < POLICY.large_controller_gain)


def _explains_all(open_loop: Candidate, inputs: tuple[int, ...], bic_gain: float) -> bool:
    """Whether a controller that gains so much leaves next to nothing of these inputs."""
    commands = open_loop.problem.commanded[:, inputs].sum()
    return bool(bic_gain > -2 * np.log(POLICY.unexplained_input) * commands)


def _feedthrough_explains(
    pool: Pool, open_loop: Candidate, closed_loop: Candidate, gain: float
) -> bool:
    """An input that acts within its own row also moves with the innovations there. `gain` is the
    controller's."""
    if closed_loop.rejected and not open_loop.responding_inputs(least_lag=1):
        return True  # and so does one whose effect the model gets wrong
    if open_loop.settings.direct or "direct" in pool.kind.refused or open_loop.refiner.large:
        return False
    law = closed_loop.settings.law
    assert law
    for direct in switch("direct")(pool, open_loop):
        needed = gain
        if opposing_feedthrough(direct)[list(law.inputs)].any() and _has_modest_gains(closed_loop):
            # A controller's gain goes against the plant's, so it wins a near tie.
            needed /= POLICY.feedthrough_tie_ratio
        elif law.lag and not law.stand_in:
            # That can be such a plant run backwards, which gains a little by also describing the
            # input's own spectrum. A stand-in's gain is already without that.
            needed *= POLICY.feedthrough_tie_ratio
        if compare(open_loop, direct) > needed:
            return True
    return False


def _explains_inputs(open_loop: Candidate, closed_loop: Candidate) -> bool:
    """Whether the controller leaves white dither, and does about as well as one that saw only the
    logged samples. If that were the truth, it would explain the inputs much better."""
    law = closed_loop.settings.law
    assert law
    likelihood, at = open_loop.refiner.likelihood, open_loop.estimate.parameters
    from_logged_samples = feedback_evidence(likelihood, at, law.inputs, law)
    if not open_loop.bic - closed_loop.bic > POLICY.controller_gain_share * from_logged_samples:
        return False
    return not coloured(_input_residuals(closed_loop)).any()


def _input_residuals(closed_loop: Candidate) -> Array:
    return closed_loop.refiner.likelihood.command_residuals(closed_loop.estimate.parameters)


def _hidden_by_feedthrough(pool: Pool, best: Candidate) -> Sequence[int]:
    """The controlled inputs of a model with D, which takes up what they share with their row."""
    opposed = np.flatnonzero(opposing_feedthrough(best)).tolist()
    if not opposed:
        return ()
    problem = best.problem
    if responding := [j for j in _clearly_responding(best) if j in opposed]:
        return responding
    # A controller passes the plant's memory on to its input, so a white one had none.
    automatic = [j for j in opposed if problem.commanded[:, j].any()]
    if not coloured(problem.commands[:, automatic]).any():
        return ()
    without = find_controller(pool, pool.fit(replace(best.settings, direct=False), best))
    if not without.closed_loop:
        return ()
    if best.refiner.large:  # whose controller has not been set against feedthrough
        with_feedthrough = pool.fit(best.settings, best, afresh=False)
        if compare(with_feedthrough, without.closed_loop) <= 0:
            return ()
    return without.inputs


def _suspects(best: Candidate) -> list[int]:
    """The inputs that a controller may have set."""
    names, stated = best.plant.log.input_names, best.settings.feedback
    if isinstance(stated, tuple):
        return [names.index(name) for name in stated]

    # An unstable plant must have a controller. But unless an input responds to the samples that
    # biases nothing, and for a large model it is not worth its cost.
    responding = best.responding_inputs()
    if not (responding or stated or (runs_away(best.problem, best.A) and not best.refiner.large)):
        return []

    # Once there is a controller, it sets any input that the states explain better than its past.
    every_input = list(range(len(names)))
    automatic = [j for j in every_input if best.problem.commanded[:, j].any()]
    likelihood, at = best.refiner.likelihood, best.estimate.parameters
    explained = [
        j
        for j in automatic
        if j not in responding and feedback_evidence(likelihood, at, [j]) > 2 * np.log(POLICY.odds)
    ]
    suspects = sorted(responding + explained)
    if stated and not suspects:
        return automatic or every_input
    return suspects


def _can_read_sensors(open_loop: Candidate) -> bool:
    """Noise that a controller shares with the samples is a state, so it cannot differ between them.
    And a controller must not read its own input."""
    return open_loop.problem.noise is None and not open_loop.plant.feeds_through


def _fitted(open_loop: Candidate, near: Candidate, pool: Pool, law: ControlLaw) -> Candidate:
    return pool.fit(replace(open_loop.settings, law=law), near, open_loop, afresh=False)


def _best_controller(
    pool: Pool, open_loop: Candidate, best: Candidate, *, must_read: bool
) -> Candidate:
    """One part of the control law is changed at a time, for as long as that wins. If it
    `must_read`, it acts on the noisy sensors and never on the states."""
    fit = partial(_fitted, open_loop)
    tried = {best.settings.law}
    while True:
        law = best.settings.law
        assert law
        laws = [new for new in _next_laws(best, open_loop, must_read=must_read) if new not in tried]
        tried.update(laws)
        if best.refiner.large and laws and laws[0].reads != law.reads:
            # The sensors' noise doubles the states, so it must lead before it is even refined.
            unrefined = Pool(pool.kind, pool.runs, replace(pool.effort, iterations=0))
            if compare(best, fit(best, unrefined, laws[0])) <= 0:
                del laws[0]
        gains = {other: compare(best, other) for other in pool.each(partial(fit, best), laws)}
        if not max(gains.values(), default=0) > 0:
            return best
        best = max(gains, key=gains.__getitem__)


def _next_laws(best: Candidate, open_loop: Candidate, *, must_read: bool) -> list[ControlLaw]:
    """The control laws one change away: acting on the other signal, or with other states."""
    law = best.settings.law
    assert law
    laws = []
    if best.estimate.parameters.r.any() and _can_read_sensors(open_loop) and not must_read:
        laws.append(replace(law, reads=not law.reads))

    if (law.lag or law.integral) and not best.bic < open_loop.bic:
        return laws
    # A large model's controller gets another state only if its residuals show the need.
    if not best.refiner.large or whiteness(_input_residuals(best)) < POLICY.screening_level:
        for states in _NEXT[law.integral, law.lag, law.set_point]:
            laws.append(ControlLaw(law.inputs, law.reads, *states))
    return laws


def unsaturated(best: Candidate) -> Candidate:
    """The fit, allowing that an input at its limit says only that the controller asked for more.

    By EM, such an input is replaced by the mean of the controller's prediction beyond that limit.
    """
    problem, law = best.problem, best.settings.law
    if not law or law.stand_in:  # whose limits are a part of what it stands in for
        return best
    logged = problem.commands[:, law.inputs]

    def saturated_at(limit: Array) -> np.ndarray:
        cells = (logged == limit) & problem.commanded[:, law.inputs]
        return (cells & (cells.sum(axis=0) >= POLICY.saturation_rows)).astype(int)

    side = saturated_at(logged.max(axis=0)) - saturated_at(logged.min(axis=0))
    if not side.any():
        return best
    for _ in range(_EM_ITERATIONS):
        filtered = best.refiner.likelihood.filter(best.estimate.parameters)
        e = filtered.innovations[:, -len(law.inputs) :]
        S = filtered.variances[:, -len(law.inputs) :]
        asked = best.problem.commands.copy()
        predicted = asked[:, law.inputs] - e
        # The mean of a truncated Gaussian, by the inverse Mills ratio.
        excess = np.sqrt(2 * S / np.pi) / erfcx(side * (logged - predicted) / np.sqrt(2 * S))
        asked[:, law.inputs] = np.where(side, predicted + side * excess, logged)
        refiner = best.refiner.on(replace(problem, issued=asked))
        best = replace(best, refiner=refiner, estimate=refiner.maximum_likelihood(best.estimate))
    return best


def static_controller(best: Candidate, states: Array) -> tuple[ControlLaw, Parameters] | None:
    """The state feedback of a clean log, if it must have had one.

    Its model needs no controller, but the exact states show it: they explain the input, and leave
    white dither.
    """
    problem, stated = best.plant.problem, best.settings.feedback
    if not (stated or (stated is None and runs_away(problem, best.A))):
        return None
    controlled = set_by_states(problem, states)
    if isinstance(stated, tuple):
        controlled &= np.isin(best.plant.log.input_names, stated)
    if not controlled.any():
        return None
    law = ControlLaw(tuple(np.flatnonzero(controlled).tolist()))
    loop = Likelihood(replace(problem, law=law), best.plant).loop
    if not loop:
        return None
    return law, loop.regressed(best.estimate.parameters, states)
