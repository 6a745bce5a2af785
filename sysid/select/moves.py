"""The moves from a candidate to the forms one change away. `auto` and the diagnosis share them."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sysid.common.checks import Mask
from sysid.common.policy import POLICY
from sysid.data.lags import Spans
from sysid.diagnostics.symptoms import strained
from sysid.posing.feedthrough import fold
from sysid.select.candidate import Candidate
from sysid.select.compare import logger
from sysid.select.delays import with_delay
from sysid.select.pool import Pool

MOST_HIDDEN = 6

Move = Callable[[Pool, Candidate], Iterator[Candidate]]


def switchable(pool: Pool, best: Candidate) -> list[str]:
    """The effects that this log and this kind of model could have."""
    has = {
        "baselines": len(pool.runs) > 1 and best.settings.offset,
        "direct": best.problem.m,
        "drift": True,
    }
    return [name for name in has if has[name] and name not in pool.kind.refused]


def switch(name: str, options: Collection[str] = (), delays: Spans | None = None) -> Move:
    """An effect on or off. Also in place of what may have stood in for it, if that is among the
    open `options` and `delays`: a longer delay, drift or a state."""

    def move(pool: Pool, best: Candidate) -> Iterator[Candidate]:
        settings, on = best.settings, not getattr(best.settings, name)
        if on and best.exact:
            return
        change: dict[str, Any] = {name: on}
        switched = replace(settings, **change)
        fitted = pool.fit(switched, best, afresh=not settings.hidden)
        if name == "direct" and on and fits_a_controller(best, fitted):
            return
        # Drift settles slowly, so an addition may win just by having gone on for longer.
        if on and settings.drift and pool.compare(best, fitted) > 0:
            pool.retry(best, fitted)
        yield fitted
        if name == "direct" and not on and delays:
            for channel in settings.delay.keys() & delays:
                least = (delays[channel] or [0])[0]
                switched = with_delay(switched, channel, max(settings.delay[channel] - 1, least))
            yield pool.fit(switched, best, afresh=not settings.hidden)
        if name == "baselines" and on and settings.drift and "drift" in options:
            yield pool.fit(replace(switched, drift=False), best)
        if on and settings.hidden and "hidden" in options:
            yield pool.fit(replace(switched, hidden=settings.hidden - 1), best)

    return move


def grow(pool: Pool, best: Candidate) -> Iterator[Candidate]:
    """Half of an oscillating pair may be of no use, so two states are tried if one fails."""
    near, problem = best, best.problem
    for more in (1, 2) if best.rejected else (1,):
        hidden = best.settings.hidden + more
        needed = POLICY.equations_per_unknown * (
            best.unknowns + more * (2 * problem.sensors + problem.m)
        )
        if hidden <= MOST_HIDDEN and problem.equations >= needed and not best.exact:
            yield (near := pool.fit(replace(best.settings, hidden=hidden), unless_strained(near)))


def shrink(pool: Pool, best: Candidate) -> Iterator[Candidate]:
    if best.settings.hidden:
        yield pool.fit(replace(best.settings, hidden=best.settings.hidden - 1), best)


def average(pool: Pool, best: Candidate) -> Iterator[Candidate]:
    """For each sensor that reports regularly and more rarely than another, over its spacing."""
    log, stated = pool.runs[0], best.settings.average
    gaps = [np.diff(np.flatnonzero(column == column)) for column in log.states.T]
    usual = [int(np.median(gap)) if len(gap) else 1 for gap in gaps]
    windows = {
        name: spacing
        for name, gap, spacing in zip(log.state_names, gaps, usual, strict=True)
        if spacing > min(usual) and name not in stated and np.mean(gap == spacing) > 0.5
    }
    if windows:
        yield pool.fit(replace(best.settings, average={**stated, **windows}), best)


def both_noises(pool: Pool, best: Candidate) -> Iterator[Candidate]:
    if best.settings.noise != "both":
        yield pool.fit(replace(best.settings, noise="both"), best)


def unless_strained(start: Candidate | None) -> Candidate | None:
    """Entries that already rebuild a missing state would never hand it over to a hidden one."""
    return (
        None if start and not start.settings.hidden and strained(start.problem, start.A) else start
    )


def fits_a_controller(plain: Candidate, direct: Candidate) -> bool:
    """Whether D opposes the effect of an input that answers earlier samples, as a relay's would. An
    input that a law could describe is left to compete with that."""
    opposed = opposing(direct) & ~direct.problem.commanded.any(axis=0)
    if looped := bool(
        plain.settings.feedback != () and opposed.any() and opposed[direct.answering(1)].any()
    ):
        logger.info("%s: only describes a controller", direct.name)
    return looped


def opposing(direct: Candidate) -> Mask:
    """The inputs whose D goes against their effect on the next row. A controller's gain does, and
    an input that moves between rows does not."""
    problem, theta = direct.problem, direct.estimate.theta
    return np.sum(theta[:, problem.of_D] * fold(problem, theta)[:, problem.of_B], axis=0) < 0
