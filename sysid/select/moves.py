"""The moves from a candidate to the model structures one change away.

A move yields its candidates lazily, so a caller that stops at
the first winner does not pay for the rest.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sysid.common.checks import Mask
from sysid.data.lags import Spans
from sysid.data.settings import Settings
from sysid.posing.feedthrough import fold
from sysid.select.candidate import Candidate
from sysid.select.compare import logger
from sysid.select.delays import with_delay
from sysid.select.pool import Pool

Move = Callable[[Pool, Candidate], Iterator[Candidate]]


def switchable(pool: Pool, best: Candidate) -> list[str]:
    """The effects that this log and this kind of model could have."""
    effects = []
    if len(pool.runs) > 1 and best.settings.offset:
        effects.append("baselines")
    if best.problem.m:
        effects.append("direct")
    effects.append("drift")
    return [effect for effect in effects if effect not in pool.kind.refused]


def switch(effect: str, options: Collection[str] = (), delays: Spans | None = None) -> Move:
    """The move that turns an effect on or off.

    It also tries exchanging the effect with what can stand in for it, if that is among the
    unresolved `options` and `delays`: a step of delay, drift or a hidden state.
    """

    def move(pool: Pool, best: Candidate) -> Iterator[Candidate]:
        if getattr(best.settings, effect):
            return _switch_off(pool, best, effect, delays or {})
        return _switch_on(pool, best, effect, options)

    return move


def _switch_on(
    pool: Pool, best: Candidate, effect: str, options: Collection[str]
) -> Iterator[Candidate]:
    if best.exact:
        return
    settings = _with_effect(best.settings, effect, present=True)
    fitted = pool.challenger(best, settings, best, afresh=not settings.hidden)
    if effect == "direct" and _describes_a_controller(best, fitted):
        logger.info("%s: only describes a controller", fitted.name)
        return
    # Drift settles slowly, so an addition may win just by having gone on for longer.
    if best.settings.drift and pool.compare(best, fitted) > 0:
        pool.retry(best, fitted)
    yield fitted

    if effect == "baselines" and settings.drift and "drift" in options:
        yield pool.challenger(best, replace(settings, drift=False), best)
    if settings.hidden and "hidden" in options and not best.refiner.large:
        fewer = replace(settings, hidden=settings.hidden - 1)
        yield pool.challenger(best, fewer, best, afresh=not fewer.hidden)


def _switch_off(pool: Pool, best: Candidate, effect: str, delays: Spans) -> Iterator[Candidate]:
    settings = _with_effect(best.settings, effect, present=False)
    yield pool.challenger(best, settings, best, afresh=not settings.hidden)

    if effect == "direct" and delays:  # feedthrough may have made up for too long a delay
        for channel in best.settings.delay.keys() & delays:
            span = delays[channel]
            least = span[0] if span else 0
            settings = with_delay(settings, channel, max(best.settings.delay[channel] - 1, least))
        yield pool.challenger(best, settings, best, afresh=not settings.hidden)


def _with_effect(settings: Settings, effect: str, *, present: bool) -> Settings:
    change: dict[str, Any] = {effect: present}
    return replace(settings, **change)


def average(pool: Pool, best: Candidate) -> Iterator[Candidate]:
    """Each sensor that reports regularly, and more rarely than another, reports a mean over the
    rows since its last sample."""
    log, stated = pool.runs[0], best.settings.average
    all_gaps = [np.diff(np.flatnonzero(~np.isnan(column))) for column in log.states.T]
    spacings = [int(np.median(gaps)) if len(gaps) else 1 for gaps in all_gaps]
    windows = {
        name: spacing
        for name, gaps, spacing in zip(log.state_names, all_gaps, spacings, strict=True)
        if spacing > min(spacings) and name not in stated and np.mean(gaps == spacing) > 0.5
    }
    if windows:
        yield pool.challenger(best, replace(best.settings, average={**stated, **windows}), best)


def both_noises(pool: Pool, best: Candidate) -> Iterator[Candidate]:
    """Process noise and sensor noise, where the model has only one of them."""
    if best.settings.noise != "both":
        yield pool.fit(replace(best.settings, noise="both"), best)


def _describes_a_controller(plain: Candidate, direct: Candidate) -> bool:
    """Whether D opposes the effect of an input that responds to earlier samples, as a relay's
    would. An input that a linear controller could describe is left to compete with that."""
    opposed = opposing_feedthrough(direct) & ~direct.problem.commanded.any(axis=0)
    if plain.settings.feedback == () or not opposed.any():
        return False
    return bool(opposed[direct.responding_inputs(least_lag=1)].any())


def opposing_feedthrough(direct: Candidate) -> Mask:
    """The inputs whose D goes against their effect on the next row. A controller's gain does, and
    an input that moves between rows does not."""
    problem, theta = direct.problem, direct.estimate.theta
    D, B = theta[:, problem.of_D], fold(problem, theta)[:, problem.of_B]
    return np.sum(D * B, axis=0) < 0
