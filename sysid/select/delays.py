"""Finding delays: regression screens them all at once, and the likelihood climbs from its peaks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from sysid.common.pace import go_on
from sysid.common.policy import POLICY
from sysid.data.lags import Span, Spans
from sysid.data.log import Log, excerpt
from sysid.data.model import delayed
from sysid.data.settings import Settings
from sysid.estimate.starts.dead_times import LONGEST_SHARE, likely_delays
from sysid.posing.posing import delays, scaled_problem
from sysid.select.candidate import Candidate
from sysid.select.compare import compare, logger
from sysid.select.pool import Pool

_REACH = 12  # steps that a climb may go beyond its peak, or the samples' spacing if that is more
_SCREENED_ROWS = 50_000


def find_delays(
    pool: Pool, start: Candidate, spans: Spans, *, screen: bool = True
) -> tuple[Candidate, dict[str, Span]]:
    """The candidate with the best delay for each of these channels, and each one's interval."""
    best, intervals = start, {}
    inputs = _of_inputs(pool, spans)
    if screen and len(inputs) > 1:
        together = pool.fit(_screened(pool.runs, start.settings, inputs), start)
        best = together if pool.compare(start, together) > 0 else start
    # Each delay is climbed with the others held, so the first ones get a second turn.
    for turn, name in enumerate([*spans, *[*inputs] * (screen and len(inputs) > 1)]):
        if not go_on():
            break
        if name in inputs:
            first = screen and turn < len(spans)
            best, intervals[name] = _input_delay(pool, best, name, inputs[name], screen=first)
        else:
            best, intervals[name] = _sensor_delay(pool, best, name, spans[name])
    return best, intervals


def with_delay(settings: Settings, name: str, steps: int) -> Settings:
    changed = {**settings.delay, name: int(steps)}
    return replace(settings, delay={name: steps for name, steps in changed.items() if steps})


def screened_delays(pool: Pool, start: Candidate) -> Candidate:
    """A quicker search of the inputs' delays: the screen's peaks, and downhill from there."""
    best, inputs = start, _of_inputs(pool, dict.fromkeys(pool.runs[0].input_names))
    settings = _screened(pool.runs, start.settings, inputs)
    if settings.delay != start.settings.delay:
        screened = pool.fit(settings, start, afresh=not settings.hidden)
        best = screened if pool.compare(start, screened) > 0 else start
    return downhill(pool, best)


def downhill(pool: Pool, best: Candidate) -> Candidate:
    """Each input's delay is moved by a step at a time, for as long as that wins."""
    inputs = pool.runs[0].input_names
    for name in inputs:
        for step in (-1, 1) if name in best.settings.delay or len(inputs) == 1 else ():
            while 0 <= (steps := best.settings.delay.get(name, 0) + step) <= _longest(pool.runs):
                other = pool.fit(with_delay(best.settings, name, steps), best, afresh=False)
                if pool.compare(best, other) <= 0:
                    break
                best = other
    return best


def _of_inputs(pool: Pool, spans: Spans) -> dict[str, Span]:
    inputs, widest = pool.runs[0].input_names, (0, _longest(pool.runs))
    return {name: span or widest for name, span in spans.items() if name in inputs}


def _screened(runs: Sequence[Log], settings: Settings, inputs: Mapping[str, Span]) -> Settings:
    """One wrong delay blurs the others, so several inputs are screened twice."""
    for name in [*inputs] * min(len(inputs), 2):
        settings = with_delay(settings, name, _peaks(runs, settings, name, inputs[name])[0])
    return settings


def _input_delay(
    pool: Pool, start: Candidate, name: str, span: Span, *, screen: bool
) -> tuple[Candidate, Span]:
    best, (least, most) = start, span
    peaks = _peaks(pool.runs, start.settings, name, span) if screen else [least]

    def at_peak(pool: Pool, steps: int) -> Candidate:
        settings = with_delay(start.settings, name, steps)
        return pool.fit(settings, start, afresh=not settings.hidden)

    for other in pool.each(at_peak, dict.fromkeys([*peaks, least]) if screen else ()):
        best = other if other is not best and pool.compare(best, other) > 0 else best
    reach, found = max(_REACH, _spacing(start, slice(None))), best.settings.delay.get(name, 0)
    near = peaks[0] if found == least and peaks[0] <= least + 2 * reach else found
    first, most = [found, max(near, least + 1)], max(min(near + reach, most), found)
    lead_in = pool.lead_in(with_delay(best.settings, name, most))
    return _climb(pool, best, name, first, (least, most), lead_in=lead_in)


def _sensor_delay(
    pool: Pool, start: Candidate, name: str, span: Span | None
) -> tuple[Candidate, Span]:
    """Nothing screens a late sensor, so a coarse grid does, by default over twice its spacing."""
    k = pool.runs[0].state_names.index(name)
    span = span or (0, min(2 * max(_REACH, _spacing(start, k)), _longest(pool.runs)))
    # Every candidate must see the same samples, and the latest loses those of the first rows.
    early = [(np.arange(len(run.states)) < span[1])[:, None] for run in pool.runs]
    own = np.arange(len(pool.runs[0].state_names)) == k
    runs = [
        replace(run, states=np.where(rows & own, np.nan, run.states))
        for run, rows in zip(pool.runs, early, strict=True)
        if np.isfinite(run.states[~(rows & own)]).any()
    ]
    grid = np.unique(np.linspace(*span, 9).round().astype(int)).tolist()
    best, interval = _climb(pool.of(runs), start, name, grid, span, lead_in=None)
    return pool.fit(best.settings, best, afresh=False), interval


def _climb(
    pool: Pool, start: Candidate, name: str, first: list[int], span: Span, *, lead_in: int | None
) -> tuple[Candidate, Span]:
    """Until both ends of the plausible range have a worse neighbour. The least delay stays unless
    another beats it."""
    tried: dict[int, Candidate] = {}
    least, most = span

    def fitted(pool: Pool, steps: int) -> Candidate:
        near = min(tried.values(), key=lambda other: other.value, default=start)
        settings = with_delay(start.settings, name, steps)
        # A sensor that is read at the wrong time leaves too poor a model to start from.
        afresh = name in pool.runs[0].state_names and not settings.hidden
        return pool.fit(settings, near, lead_in=lead_in, afresh=afresh)

    untried = list(dict.fromkeys(min(steps, most) for steps in first))
    while untried:
        tried |= dict(zip(untried, pool.each(fitted, untried), strict=True))
        best = min(tried, key=lambda steps: tried[steps].value)
        plausible = [
            k for k in tried if not tried[k].value > tried[best].value + POLICY.interval_nats
        ]
        low, high = min(plausible), max(plausible)
        beside = dict.fromkeys([low - 1, high + 1, best - 1, best + 1])
        untried = [k for k in beside if least <= k <= most and k not in tried and go_on()]
    for steps in sorted(tried.keys() - {best}):
        behind = tried[steps].value - tried[best].value
        logger.info("%s: loses to %s by %.1f in log L", tried[steps].name, tried[best].name, behind)
    if best > least and compare(tried.get(least) or fitted(pool, least), tried[best]) <= 0:
        tried[least], best, low = fitted(pool, least), least, least
    return pool.fit(tried[best].settings, tried[best], afresh=False), (low, high)


def _peaks(runs: Sequence[Log], settings: Settings, name: str, span: Span) -> list[int]:
    runs = [
        excerpt(run, slice(_SCREENED_ROWS)) if len(run.states) > _SCREENED_ROWS else run
        for run in runs
    ]
    j = runs[0].input_names.index(name)
    others = delays(settings, runs[0].input_names)
    others[j] = 0
    runs = [replace(run, inputs=delayed(run.inputs, others)) for run in runs]
    simple = Settings(average=settings.average, baselines=settings.baselines, drift=settings.drift)
    return likely_delays(scaled_problem(runs, simple)[0], j, span)


def _longest(runs: Sequence[Log]) -> int:
    return max(len(run.states) for run in runs) // LONGEST_SHARE


def _spacing(candidate: Candidate, sensors: int | slice) -> int:
    """The mean number of rows between samples of these sensors."""
    problem = candidate.problem
    seen = ~problem.unknown[:, sensors].reshape(len(problem.samples), -1).all(axis=1)
    return len(problem.samples) // max(int(seen.sum()), 1)
