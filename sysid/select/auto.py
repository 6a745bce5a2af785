"""The choices of `auto=True`, from the training log alone.

First the form grows or shrinks one move at a time, for as long as a move wins. That finds the truth
when it is among the forms. If the residuals still reject the likeliest form, it may simulate badly.
Then the forms on the way, and their twins with sensor noise alone, simulate rows that they were not
fitted to, and the simplest of those that do best takes its place.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sysid.common.policy import POLICY
from sysid.data.settings import flags_of
from sysid.likelihood.modes import runs_away
from sysid.select import moves
from sysid.select.candidate import Candidate
from sysid.select.delays import find_delays
from sysid.select.moves import MOST_HIDDEN, Move
from sysid.select.pool import Pool
from sysid.select.simulation import Contest, by_simulation

_FRESH = 3  # hidden states, above which regression is a poorer start than the order below


@dataclass(frozen=True, eq=False)
class Selection:
    contest: Contest
    simulated: bool  # whether a free simulation could judge, and was needed
    bics: dict[Candidate, float]  # of every form that was tried, less the likeliest's


def select(
    pool: Pool, start: Candidate, options: Collection[str], delays: Sequence[str]
) -> Selection:
    seen = {flags_of(start.settings): start}
    likeliest = _stepwise(pool, start, _moves(pool, start, options, delays), seen)
    contest = Contest(likeliest, likeliest, {})
    controlled = likeliest.settings.law or runs_away(likeliest.problem, likeliest.A)
    judged = likeliest.rejected and not (likeliest.exact or controlled)
    if simulated := bool(judged and likeliest.problem.m):
        # Drift is no rival, since a simulation would be given each new stretch's own trend.
        trend = likeliest.settings.drift and "drift" in options
        forms = [one for one in seen.values() if not (one.settings.drift and "drift" in options)]
        twins = _with_sensor_noise_alone(pool, likeliest, forms, options)
        seen |= {flags_of(one.settings): one for one in twins}
        rivals = [one for one in forms if one is not likeliest and one.size <= likeliest.size]
        contest = by_simulation(likeliest, rivals + twins, handicap=POLICY.grossly if trend else 1)
    bics = pool.each(lambda pool, one: pool.bic_above(one, likeliest), seen.values())
    return Selection(contest, simulated, dict(zip(seen.values(), bics, strict=True)))


def _moves(
    pool: Pool, start: Candidate, options: Collection[str], delays: Sequence[str]
) -> list[Move]:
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
        for other in move(pool, best):
            back = flags_of(other.settings) in visited
            offers[other] = -np.inf if back else pool.compare(best, other)
            if offers[other] > 0:
                break
        return offers

    while every:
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
    pool: Pool, likeliest: Candidate, forms: list[Candidate], options: Collection[str]
) -> list[Candidate]:
    """At each order up to the likeliest's, from the order below and from both noises. It ends
    where two more states gain little."""
    settings = replace(likeliest.settings, noise="measurement") if "noise" in options else None
    if not settings:
        return []
    trend = settings.drift and "drift" in options
    highest = min(settings.hidden + 2 * trend, MOST_HIDDEN)  # with what its drift stood in for
    orders = range(highest + 1) if "hidden" in options else [settings.hidden]

    def ladder(pool: Pool, direct: bool) -> list[Candidate]:
        found: list[Candidate] = []
        for hidden in orders:
            twin = replace(
                settings, hidden=hidden, direct=direct, drift=settings.drift and not trend
            )
            same = [one for one in (*forms, likeliest) if one.settings.hidden == hidden]
            near = min(same, key=lambda one: one.bic, default=None)
            found.append(pool.fit(twin, near, *found[-1:], afresh=hidden <= _FRESH))
            # Under sensor noise alone, a share of the error is so many nats a sample.
            clear = -np.log(POLICY.clearly) * likeliest.problem.equations
            if len(found) > 2 and min(one.value for one in found[-2:]) > found[-3].value - clear:
                break
        return found

    directs = [False, True] if "direct" in options else [settings.direct]
    return [one for found in pool.each(ladder, directs) for one in found]
