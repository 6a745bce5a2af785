"""Finding the controller. It stays in the model only if it wins, and if its own residuals pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import erfcx

from sysid.common.checks import Array
from sysid.common.policy import POLICY
from sysid.data.settings import ControlLaw
from sysid.diagnostics.feedback import set_by_states, undithered_inputs
from sysid.estimate.likelihood import Likelihood
from sysid.estimate.residuals import coloured, whiteness
from sysid.model.modes import runs_away
from sysid.model.parameters import Parameters
from sysid.select.candidate import Candidate
from sysid.select.compare import compare, logger
from sysid.select.moves import opposing_feedthrough, switch
from sysid.select.pool import Pool

_EM_ITERATIONS = 5  # for an input that saturates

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
    modelled = tuple(j for j in suspects if problem.commanded[:, j].any())
    if not modelled:
        return Feedback(suspects)

    open_loop = pool.fit(best.settings, best, afresh=False)
    complete = problem.counts.min() == len(problem.samples)
    # One that acted on the states could stand in for what the plant's own structure lacks.
    must_read = bool(complete and open_loop.rejected) and _can_read_sensors(open_loop)
    closed_loop = _best_controller(pool, open_loop, modelled, must_read=must_read)
    # A controller that the user stated has no prior odds against it.
    needed = -2 * np.log(POLICY.odds) if stated else 0.0
    if not compare(open_loop, closed_loop) > needed:
        return Feedback(suspects)

    undithered = undithered_inputs(closed_loop.refiner.likelihood, closed_loop.estimate.parameters)
    certain = stated or (undithered and _is_plainly_a_controller(open_loop, closed_loop, modelled))
    if not certain and _feedthrough_explains(pool, open_loop, closed_loop):
        return Feedback(suspects)

    accepted = bool(undithered) or _explains_inputs(open_loop, closed_loop, modelled)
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
    commands = open_loop.problem.commanded[:, inputs].sum()
    explains_all = (
        open_loop.bic - closed_loop.bic > -2 * np.log(POLICY.unexplained_input) * commands
    )
    largest_gain = np.abs(closed_loop.estimate.parameters.law).max()
    return bool(explains_all or largest_gain < POLICY.large_controller_gain)


def _feedthrough_explains(pool: Pool, open_loop: Candidate, closed_loop: Candidate) -> bool:
    """An input that acts within its own row also moves with the innovations there."""
    if closed_loop.rejected and not open_loop.responding_inputs(least_lag=1):
        return True  # and so does one whose effect the model gets wrong
    if open_loop.settings.direct or "direct" in pool.kind.refused or open_loop.refiner.large:
        return False
    needed = compare(open_loop, closed_loop)
    law = closed_loop.settings.law
    if law and law.lag:
        # That can be such a plant run backwards, which gains a little by also describing the
        # input's own spectrum.
        needed *= POLICY.lag_controller_discount
    return any(compare(open_loop, direct) > needed for direct in switch("direct")(pool, open_loop))


def _explains_inputs(open_loop: Candidate, closed_loop: Candidate, inputs: Sequence[int]) -> bool:
    """Whether the controller leaves white dither, and does about as well as one that saw only the
    logged samples. If that were the truth, it would explain the inputs much better."""
    from_logged_samples = open_loop.feedback_evidence(inputs, jointly=True)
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
    responding = [j for j in best.responding_inputs(least_lag=1) if j in opposed]
    if responding:
        return responding
    if not best.problem.commanded[:, opposed].any():
        return ()
    without = find_controller(pool, pool.fit(replace(best.settings, direct=False), best))
    return without.inputs if without.closed_loop else ()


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
    explained = [
        j
        for j in automatic
        if j not in responding and best.feedback_evidence([j]) > 2 * np.log(POLICY.odds)
    ]
    suspects = sorted(responding + explained)
    if stated and not suspects:
        return automatic or every_input
    return suspects


def _can_read_sensors(open_loop: Candidate) -> bool:
    """Noise that a controller shares with the samples is a state, so it cannot differ between them.
    And a controller must not read its own input."""
    return open_loop.problem.noise is None and not open_loop.plant.feeds_through


def _best_controller(
    pool: Pool, open_loop: Candidate, inputs: tuple[int, ...], *, must_read: bool
) -> Candidate:
    """From a static gain, one part of the control law is changed at a time, for as long as that
    wins. If it `must_read`, it acts on the noisy sensors and never on the states."""

    def fit(near: Candidate, pool: Pool, law: ControlLaw) -> Candidate:
        return pool.fit(replace(open_loop.settings, law=law), near, open_loop, afresh=False)

    static = ControlLaw(inputs, must_read)
    tried = {static}
    best = fit(open_loop, pool, static)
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
    if not law:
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
