"""The search for a model structure: one move at a time, for as long as a move wins.

It serves to choose a structure, and to name what a stated one lacks.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from sysid.common.pace import go_on
from sysid.data.lags import Spans
from sysid.data.settings import flags_of
from sysid.select import moves, orders
from sysid.select.candidate import Candidate
from sysid.select.delays import better_delays
from sysid.select.late_sensors import delay_a_sensor
from sysid.select.level_steps import level_steps
from sysid.select.moves import Move
from sysid.select.pool import Pool

_EFFECTS = "direct", "baselines", "drift", "level_steps", "average", "late_sensors"
OPTIONS = frozenset({*_EFFECTS, "hidden", "paths", "noise"})
_FIRST_PEAKS = 3  # of the screen for each delay. Later moves try only the highest
MOST_MOVES = 12  # that win, so that the work has a bound whatever the machine

Gains = dict[Candidate, float]  # in the terms of `compare`


@dataclass(frozen=True)
class Unresolved:
    """What is left to choose."""

    options: frozenset[str] = frozenset()
    delays: Spans = field(default_factory=dict)  # that the user asked to have found
    open_delays: Collection[str] = ()  # the channels of whose delay nothing was said
    stated_sensors: Collection[str] = ()  # whose delays stay
    least_hidden: int = 0
    auto: bool = False
    insist: bool = False  # try every addition to the stated structure, even if it passes its tests

    @property
    def spans(self) -> Spans:
        """Of every delay that may be changed."""
        return dict.fromkeys(self.open_delays) | dict(self.delays)


@dataclass(frozen=True, eq=False)
class Path:
    best: Candidate
    # Each structure that was tried, with its BIC less the first one's on the same rows.
    bics: Mapping[Candidate, float]
    gain: float = 0.0  # of all the moves
    stopped_short: bool = False


def stepwise(pool: Pool, start: Candidate, unresolved: Unresolved, most: int = MOST_MOVES) -> Path:
    """Ends at the structure from which every move has failed, or after the `most` moves."""
    best, total = start, 0.0
    tried = {flags_of(start.settings): (start, 0.0)}
    visited = set(tried)
    last_gains: dict[str, float] = {}
    for made in range(most):
        allowed = _moves(pool, best, unresolved, first=not made)
        gains: Gains = {}
        for offers in _lazily(pool, best, allowed, last_gains, visited):
            gains |= offers
        so_far = tried[flags_of(best.settings)][1]
        bics = {other: so_far + pool.bic_above(other, best) for other in gains if go_on()}
        for other, bic in bics.items():
            tried.setdefault(flags_of(other.settings), (other, bic))

        winner = max(bics, key=gains.__getitem__, default=None)
        if winner is None or not gains[winner] > 0:
            return Path(best, dict(tried.values()), total)
        best, total = winner, total + gains[winner]
        tried[flags_of(best.settings)] = best, bics[best]
        visited.add(flags_of(best.settings))
        if last_gains.get("delays", 0) > 0:  # it must not wait while states come to imitate it
            last_gains["delays"] = np.inf
    return Path(best, dict(tried.values()), total, stopped_short=True)


def _moves(pool: Pool, best: Candidate, unresolved: Unresolved, *, first: bool) -> dict[str, Move]:
    """By name. Anything may be taken away again, but most additions need a sign of trouble."""
    options, settings = unresolved.options, best.settings
    suspicious = not best.exact and (best.symptoms.suspicious or (unresolved.insist and first))
    may_shrink = settings.hidden > unresolved.least_hidden
    exchangeable = options if may_shrink else options - {"hidden"}
    grow = partial(orders.grow, may_add_feedthrough="direct" in options)
    if best.plant.held_basis:  # each fit of so high an order is dear, and a screen has chosen it
        return {"more states": grow} if "hidden" in options and best.rejected else {}
    allowed: dict[str, Move] = {}

    spans = unresolved.spans
    if spans and suspicious:
        peaks = _FIRST_PEAKS if first else int(best.symptoms.input_effect)
        allowed["delays"] = partial(better_delays, spans, peaks=peaks)
    elif settings.delay.keys() & spans:
        present = {name: span for name, span in spans.items() if name in settings.delay}
        allowed["delays"] = partial(better_delays, present, peaks=0)

    for effect in moves.switchable(pool, best):
        # Over short runs a slow pole passes for baselines in every test, so they are always tried.
        worth_trying = suspicious or getattr(settings, effect) or effect == "baselines"
        if effect in options and worth_trying:
            allowed[effect] = moves.switch(effect, exchangeable, spans)
    # These have screens of their own, since the residuals may well pass without them.
    if "level_steps" in options and not best.exact:
        allowed["level_steps"] = level_steps(options)
    if "late_sensors" in options:
        allowed["late_sensors"] = partial(delay_a_sensor, stated=unresolved.stated_sensors)
    if "hidden" in exchangeable:
        allowed["fewer states"] = partial(orders.shrink, spans)
    # Whatever was added may only have hidden the signs of a missing state.
    if "hidden" in options and (suspicious or not (first or best.exact)):
        allowed["more states"] = grow
    if suspicious:
        additions = {"average": moves.average, "noise": moves.both_noises}
        allowed |= {name: move for name, move in additions.items() if name in options}
    return allowed


def _lazily(
    pool: Pool,
    best: Candidate,
    allowed: Mapping[str, Move],
    last_gains: dict[str, float],
    visited: Collection[str],
) -> Iterator[Gains]:
    """What the moves offer from `best`. Their `last_gains` are brought up to date.

    They are tried in the order of what they gained last time. Once one wins by more than the rest
    did then, those are not tried at all.
    """
    waiting, best_gain = list(allowed), 0.0
    while waiting:
        expected = {name: last_gains.get(name, np.inf) for name in waiting}
        top = max(expected.values())
        if best_gain > max(top, 0):
            return
        batch = [name for name in waiting if expected[name] == top or top < 0]
        results = pool.each(partial(_offers, best, visited), [allowed[name] for name in batch])
        for name, offers in zip(batch, results, strict=True):
            waiting.remove(name)
            last_gains[name] = max(offers.values(), default=-np.inf)
            best_gain = max(best_gain, last_gains[name])
            yield offers


def _offers(best: Candidate, visited: Collection[str], pool: Pool, move: Move) -> Gains:
    """The candidates of a move, up to the first that wins. No structure is visited twice."""
    offers: Gains = {}
    if not go_on():
        return offers
    for other in move(pool, best):
        if flags_of(other.settings) in visited:
            continue
        offers[other] = pool.compare(best, other)
        if offers[other] > 0:
            break
    return offers
