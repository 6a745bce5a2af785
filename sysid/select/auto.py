"""The choices of `auto=True`, from the training log alone.

First the model structure grows or shrinks one move at a time, for as long as a move wins. That
finds the truth when it is among the structures, but on a real plant the one with the best BIC may
not hold on new data. So the structures on the way, and their output-error fits, are
cross-validated, and a simpler one may take its place.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sysid.common.pace import go_on
from sysid.common.policy import POLICY
from sysid.data.lags import Spans
from sysid.data.settings import flags_of
from sysid.model.modes import runs_away
from sysid.select import moves
from sysid.select.candidate import Candidate
from sysid.select.change_point import find_change
from sysid.select.cross_validation import CrossValidation, CrossValidator
from sysid.select.delays import find_delays
from sysid.select.late_sensors import delay_a_sensor
from sysid.select.moves import MOST_HIDDEN, Move
from sysid.select.pool import Pool

_MOST_FRESH = 3  # hidden states, above which regression is a poorer start than the order below

Tried = dict[str, Candidate]  # by their flags, in the order of the search
Gains = dict[Candidate, float]  # in the terms of `compare`


@dataclass(frozen=True, eq=False)
class Selection:
    cross_validation: CrossValidation
    bics: dict[Candidate, float]  # of each structure tried, less the maximum-likelihood fit's
    plant_changed: bool


def select(pool: Pool, start: Candidate, options: Collection[str], delays: Spans) -> Selection:
    """Choose these `options` and `delays`, beginning at the structure of `start`."""
    ml_fit, tried = _stepwise(pool, start, _moves(pool, start, options, delays))

    # A plant that changed in mid-log draws additions that only blur the change.
    change = find_change(start) if ml_fit.size > start.size else None
    plant_changed = bool(change and change.gain > pool.compare(start, ml_fit))
    if plant_changed:
        ml_fit = start

    validation = CrossValidation.skipped(ml_fit)
    if not ml_fit.exact and go_on():
        simulated = _simulation_can_judge(ml_fit, start)
        chose_drift = _chose_drift(ml_fit, options)
        # Drift is no alternative, since a simulation would be given each new block's own trend.
        eligible = [other for other in tried.values() if not _chose_drift(other, options)]
        alternatives = [other for other in eligible if other.size < ml_fit.size]
        if chose_drift and not ml_fit.rejected:  # nor can a simulation fault such drift
            alternatives = []

        in_question = bool(alternatives) or ml_fit.rejected
        if simulated and in_question and "noise" in options and not plant_changed:
            for other in _output_error_fits(pool, ml_fit, eligible, options, delays):
                if ml_fit.rejected or other.size < ml_fit.size:
                    tried[flags_of(other.settings)] = other
                    alternatives.append(other)

        handicap = POLICY.drift_handicap if chose_drift and simulated else 1.0
        validation = CrossValidator(ml_fit, handicap, simulated).choose(alternatives, shown=[start])

    # Comparing BICs can take a refit, for which a search that was cut short has no time.
    listed = list(tried.values()) if go_on() else [validation.winner, ml_fit]
    bics = pool.each(lambda pool, other: pool.bic_above(other, ml_fit), listed)
    return Selection(validation, dict(zip(listed, bics, strict=True)), plant_changed)


def _chose_drift(candidate: Candidate, options: Collection[str]) -> bool:
    """Whether it has drift that the user did not ask for."""
    return candidate.settings.drift and "drift" in options


def _simulation_can_judge(ml_fit: Candidate, start: Candidate) -> bool:
    """It cannot with no inputs, under feedback, or for an unstable plant."""
    if not ml_fit.problem.m or ml_fit.settings.law:
        return False
    if not runs_away(ml_fit.problem, ml_fit.A):
        return True
    # A pole just outside the unit circle may be the fault of a wrong structure, not the plant's.
    return ml_fit.rejected and not runs_away(start.problem, start.A)


def _moves(pool: Pool, start: Candidate, options: Collection[str], delays: Spans) -> list[Move]:
    def move_delays(pool: Pool, best: Candidate) -> Iterator[Candidate]:
        # Hidden states that are still on their way would gain from every refit, at any delay.
        if (best.estimate.converged or not best.settings.hidden) and not best.exact:
            yield find_delays(pool, best, delays)[0]

    allowed: list[Move] = []
    if delays:
        allowed.append(move_delays)
    if "late_sensors" in options:
        allowed.append(partial(delay_a_sensor, stated={*start.settings.delay, *delays}))
    for effect in moves.switchable(pool, start):
        if effect in options:
            allowed.append(moves.switch(effect, options, delays))
    if "hidden" in options:
        allowed += [moves.grow, moves.shrink]
    return allowed


def _stepwise(pool: Pool, start: Candidate, allowed: list[Move]) -> tuple[Candidate, Tried]:
    """The structure from which every move has failed, and all those that were tried."""
    best = start
    tried = {flags_of(start.settings): start}
    visited = set(tried)
    last_gains = dict.fromkeys(allowed, np.inf)
    while allowed and go_on():
        gains: Gains = {}
        for offers in _lazy_moves(pool, best, last_gains, visited):
            gains |= offers
            tried = {**tried, **{flags_of(other.settings): other for other in offers}, **tried}
        if not max(gains.values(), default=0) > 0:
            break
        best = max(gains, key=gains.__getitem__)
        tried[flags_of(best.settings)] = best
        visited.add(flags_of(best.settings))
    return best, tried


def _lazy_moves(
    pool: Pool, best: Candidate, last_gains: dict[Move, float], visited: Collection[str]
) -> Iterator[Gains]:
    """What the moves offer from `best`. Their `last_gains` are brought up to date.

    The move that gained most last time is tried first. If it still beats what the others gained
    then, they are not tried at all.
    """
    made: list[Move] = []
    while len(made) < len(last_gains):
        top = max(last_gains.values())
        if top > 0 and any(last_gains[move] == top for move in made):
            return
        batch = [move for move in last_gains if move not in made]
        if not made:
            batch = [move for move in batch if last_gains[move] == top]
        results = pool.each(partial(_offers, best, visited), batch)
        for move, offers in zip(batch, results, strict=True):
            made.append(move)
            last_gains[move] = max(offers.values(), default=-np.inf)
            yield offers


def _offers(best: Candidate, visited: Collection[str], pool: Pool, move: Move) -> Gains:
    """The candidates of a move, up to the first that wins. No structure is visited twice."""
    offers: Gains = {}
    if not go_on():
        return offers
    for other in move(pool, best):
        if flags_of(other.settings) in visited:
            offers[other] = -np.inf
        else:
            offers[other] = pool.compare(best, other)
        if offers[other] > 0:
            break
    return offers


def _output_error_fits(
    pool: Pool,
    ml_fit: Candidate,
    starts: Sequence[Candidate],
    options: Collection[str],
    delays: Spans,
) -> list[Candidate]:
    """At each order up to the maximum-likelihood fit's, with and without feedthrough."""
    settings = replace(ml_fit.settings, noise="measurement")
    if _chose_drift(ml_fit, options):
        settings = replace(settings, drift=False)
    delays = {name: span for name, span in delays.items() if name in settings.delay}
    if "direct" not in options:
        feedthroughs = [settings.direct]
    elif ml_fit.rejected or settings.hidden:
        feedthroughs = [False, True]
    else:
        feedthroughs = [False]
    # In an output-error fit, a ratio of errors is so many nats a sample.
    clear_gain = -np.log(POLICY.clear_error_ratio) * ml_fit.problem.equations

    def by_order(pool: Pool, direct: bool) -> list[Candidate]:
        """Each starts from the order below, and from the best fit of its order with both noises."""
        fits: list[Candidate] = []
        for hidden in _output_error_orders(ml_fit, options):
            same_order = [other for other in (*starts, ml_fit) if other.settings.hidden == hidden]
            with_both_noises = min(same_order, key=lambda other: other.bic, default=None)
            below = fits[-1] if fits else None
            structure = replace(settings, hidden=hidden, direct=direct)
            fits.append(pool.fit(structure, with_both_noises, below, afresh=hidden <= _MOST_FRESH))
            if len(fits) > 2 and min(fits[-2].value, fits[-1].value) > fits[-3].value - clear_gain:
                break  # two more states gained little
            if not go_on():
                break
        if direct == feedthroughs[0] and delays:  # the simplest also finds its own delays
            fits.append(find_delays(pool, fits[0], delays, screen=False)[0])
        return fits

    return list(dict.fromkeys(fit for fits in pool.each(by_order, feedthroughs) for fit in fits))


def _output_error_orders(ml_fit: Candidate, options: Collection[str]) -> Sequence[int]:
    """The numbers of hidden states to try."""
    hidden = ml_fit.settings.hidden
    if "hidden" not in options:
        return [hidden]
    if not ml_fit.rejected:  # and then only a simpler structure can take its place
        return range(max(hidden, 1))
    if _chose_drift(ml_fit, options):  # which may have stood in for two states
        hidden += 2
    return range(min(hidden, MOST_HIDDEN) + 1)
