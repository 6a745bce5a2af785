"""The choices of `auto=True`, from the training log alone.

First the form grows or shrinks one move at a time, for as long as a move wins. That finds the truth
when it is among the forms, but on a real plant the likeliest form may not hold on new data. So the
forms on the way, and their twins with sensor noise alone, simulate rows that they were not fitted
to, and a simpler one may take its place.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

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
from sysid.select.moves import MOST_HIDDEN, Move
from sysid.select.pool import Pool

_FRESH = 3  # hidden states, above which regression is a poorer start than the order below


@dataclass(frozen=True, eq=False)
class Selection:
    cross_validation: CrossValidation
    bics: dict[Candidate, float]  # of every form that was tried, less the likeliest's
    plant_changed: bool


def select(pool: Pool, start: Candidate, options: Collection[str], delays: Spans) -> Selection:
    seen = {flags_of(start.settings): start}
    ml_fit = _stepwise(pool, start, _moves(pool, start, options, delays), seen)
    # A plant that changed in mid-log draws additions that only blur the change.
    change = find_change(start) if ml_fit.size > start.size else None
    if changed := bool(change and change.gain > pool.compare(start, ml_fit)):
        ml_fit = start
    cross_validation = CrossValidation(ml_fit, ml_fit, {})
    if not ml_fit.exact and go_on():
        # A pole just outside the unit circle may be the fault of a wrong form, and not the plant's.
        doubted = [ml_fit, *[start] * ml_fit.rejected]
        unstable = all(runs_away(one.problem, one.A) for one in doubted)
        simulated = bool(ml_fit.problem.m and not (ml_fit.settings.law or unstable))
        # Drift is no rival, since a simulation would be given each new stretch's own trend.
        trend = ml_fit.settings.drift and "drift" in options
        forms = [one for one in seen.values() if not (one.settings.drift and "drift" in options)]
        # Nor can a simulation fault drift that leaves white residuals.
        sound = trend and not ml_fit.rejected
        alternatives = [one for one in forms if one.size < ml_fit.size and not sound]
        if simulated and (alternatives or ml_fit.rejected) and "noise" in options and not changed:
            twins = _with_sensor_noise_alone(pool, ml_fit, forms, options, delays)
            twins = [one for one in twins if ml_fit.rejected or one.size < ml_fit.size]
            seen |= {flags_of(one.settings): one for one in twins}
            alternatives += twins
        validator = CrossValidator(
            ml_fit, POLICY.drift_handicap if trend and simulated else 1, simulated
        )
        cross_validation = validator.cross_validation(alternatives, shown=[start])
    timely = seen.values() if go_on() else [cross_validation.winner, ml_fit]
    bics = pool.each(lambda pool, one: pool.bic_above(one, ml_fit), timely)
    return Selection(cross_validation, dict(zip(timely, bics, strict=True)), changed)


def _moves(pool: Pool, start: Candidate, options: Collection[str], delays: Spans) -> list[Move]:
    def delayed(pool: Pool, best: Candidate) -> Iterator[Candidate]:
        # Hidden states that are still on their way would gain from every refit, at any delay.
        if (best.estimate.converged or not best.settings.hidden) and not best.exact:
            yield find_delays(pool, best, delays)[0]

    switches = [name for name in moves.switchable(pool, start) if name in options]
    return [
        *[delayed] * bool(delays),
        *(moves.switch(name, options, delays) for name in switches),
        *[moves.grow, moves.shrink] * ("hidden" in options),
    ]


def _stepwise(
    pool: Pool, best: Candidate, every: list[Move], seen: dict[str, Candidate]
) -> Candidate:
    """The move that gained most last time is tried first, and taken if it still beats what the
    others gained then. Before it ends, every move has failed from the final form."""
    hopes, visited = dict.fromkeys(every, np.inf), {flags_of(best.settings)}

    def offers_of(pool: Pool, move: Move) -> dict[Candidate, float]:
        """Up to the first that wins."""
        offers = {}
        for other in move(pool, best) if go_on() else ():
            back = flags_of(other.settings) in visited
            offers[other] = -np.inf if back else pool.compare(best, other)
            if offers[other] > 0:
                break
        return offers

    while every and go_on():
        offered: dict[Move, dict[Candidate, float]] = {}
        while stale := [move for move in every if move not in offered]:
            top = max(hopes.values())
            if top > 0 and any(hopes[move] == top for move in offered):
                break
            hopeful = [move for move in stale if offered or hopes[move] == top]
            for move, offers in zip(hopeful, pool.each(offers_of, hopeful), strict=True):
                offered[move], hopes[move] = offers, max(offers.values(), default=-np.inf)
                seen |= {flags_of(one.settings): one for one in offers} | seen
        gains = {one: gain for offers in offered.values() for one, gain in offers.items()}
        if not max(gains.values(), default=0) > 0:
            break
        best = max(gains, key=gains.__getitem__)
        seen[flags_of(best.settings)] = best
        visited.add(flags_of(best.settings))
    return best


def _with_sensor_noise_alone(
    pool: Pool,
    ml_fit: Candidate,
    forms: list[Candidate],
    options: Collection[str],
    delays: Spans,
) -> list[Candidate]:
    """At each order up to the likeliest's, from the order below and from both noises. It ends
    where two more states gain little. The simplest also finds its own delays."""
    settings = replace(ml_fit.settings, noise="measurement")
    trend = settings.drift and "drift" in options
    highest = min(settings.hidden + 2 * trend, MOST_HIDDEN)  # with what its drift stood in for
    if not ml_fit.rejected:  # and then only a simpler form can take its place
        highest = max(settings.hidden - 1, 0)
    orders = range(highest + 1) if "hidden" in options else [settings.hidden]

    delays = {name: span for name, span in delays.items() if name in settings.delay}

    def ladder(pool: Pool, direct: bool) -> list[Candidate]:
        found: list[Candidate] = []
        for hidden in orders:
            twin = replace(
                settings, hidden=hidden, direct=direct, drift=settings.drift and not trend
            )
            same = [one for one in (*forms, ml_fit) if one.settings.hidden == hidden]
            near = min(same, key=lambda one: one.bic, default=None)
            found.append(pool.fit(twin, near, *found[-1:], afresh=hidden <= _FRESH))
            # Under sensor noise alone, a share of the error is so many nats a sample.
            clear = -np.log(POLICY.clear_error_ratio) * ml_fit.problem.equations
            if len(found) > 2 and min(one.value for one in found[-2:]) > found[-3].value - clear:
                break
            if not go_on():
                break
        if direct == directs[0] and delays:
            found.append(find_delays(pool, found[0], delays, screen=False)[0])
        return found

    directs = [False, True] if "direct" in options else [settings.direct]
    directs = directs if ml_fit.rejected or settings.hidden else directs[:1]
    return [*dict.fromkeys(one for found in pool.each(ladder, directs) for one in found)]
