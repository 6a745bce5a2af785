"""Finding delays: regression screens them all at once, and the likelihood climbs from its peaks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from sysid.common.pace import go_on
from sysid.common.policy import POLICY
from sysid.data.lags import Span, Spans
from sysid.data.log import Log, edited, excerpt
from sysid.data.model import delayed
from sysid.data.settings import Settings
from sysid.estimate.starts.dead_times import LONGEST_SHARE, likely_delays
from sysid.posing.posing import scaled_problem
from sysid.posing.rows import delays
from sysid.select.candidate import Candidate
from sysid.select.compare import compare, logger
from sysid.select.pool import Pool

_REACH = 12  # steps that a climb may go beyond its peak, or the samples' spacing if that is more
_GRID_POINTS = 9  # that screen a sensor's delay
_SCREENED_ROWS = 50_000


def find_delays(
    pool: Pool, start: Candidate, spans: Spans, *, screen: bool = True
) -> tuple[Candidate, dict[str, Span]]:
    """The candidate with the best delay for each of these channels, and each one's interval.

    Without `screen`, an input's delay is only climbed from where `start` has it.
    """
    best = start
    inputs = _input_spans(pool, spans)
    turns = [(name, screen) for name in spans]
    if screen and len(inputs) > 1:
        together = pool.fit(_screened(pool.runs, start.settings, inputs), start)
        if pool.compare(start, together) > 0:
            best = together
        # Each delay is climbed with the others held, so the inputs get a second turn.
        turns += [(name, False) for name in inputs]

    intervals = {}
    for name, screened in turns:
        if not go_on():
            break
        if name in inputs:
            best, intervals[name] = _input_delay(pool, best, name, inputs[name], screen=screened)
        else:
            best, intervals[name] = _sensor_delay(pool, best, name, spans[name])
    return best, intervals


def with_delay(settings: Settings, name: str, steps: int) -> Settings:
    """The settings with this channel's delay changed. They never list a delay of zero."""
    changed = {**settings.delay, name: int(steps)}
    return replace(settings, delay={channel: delay for channel, delay in changed.items() if delay})


def better_delays(spans: Spans, pool: Pool, best: Candidate, *, peaks: int) -> Iterator[Candidate]:
    """The move of the inputs' delays: to so many `peaks` of the screen, then by single steps."""
    # Hidden states that are still on their way would gain from every refit, at any delay.
    if best.exact or (best.settings.hidden and not best.estimate.converged):
        return
    inputs, leader = _input_spans(pool, spans), best

    def attempt(settings: Settings) -> bool:
        nonlocal leader
        if settings.delay == leader.settings.delay:
            return False
        afresh = bool(peaks) and not settings.hidden
        other = pool.challenger(leader, settings, leader, afresh=afresh)
        wins = pool.compare(leader, other) > 0
        leader = other if wins else leader
        return wins

    if peaks and len(inputs) > 1:
        attempt(_screened(pool.runs, best.settings, inputs))
    for name, (least, most) in inputs.items():
        screened = _peaks(pool.runs, leader.settings, name, (least, most)) if peaks else []
        for steps in dict.fromkeys([*screened[:peaks], least]):
            attempt(with_delay(leader.settings, name, steps))
        if name not in leader.settings.delay and len(inputs) > 1:
            continue
        for step in (-1, 1):
            steps = leader.settings.delay.get(name, 0) + step
            while least <= steps <= most and attempt(with_delay(leader.settings, name, steps)):
                steps += step
    if leader is not best:
        yield leader


def _input_spans(pool: Pool, spans: Spans) -> dict[str, Span]:
    """The inputs among these channels, each with its range or else the widest."""
    inputs = pool.runs[0].input_names
    widest = (0, _longest_delay(pool.runs))
    return {name: span or widest for name, span in spans.items() if name in inputs}


def _screened(runs: Sequence[Log], settings: Settings, inputs: Mapping[str, Span]) -> Settings:
    """The settings with each input's delay at the regression's highest peak."""
    passes = 2 if len(inputs) > 1 else 1  # one wrong delay blurs the others
    for _ in range(passes):
        for name, span in inputs.items():
            settings = with_delay(settings, name, _peaks(runs, settings, name, span)[0])
    return settings


def _input_delay(
    pool: Pool, start: Candidate, name: str, span: Span, *, screen: bool
) -> tuple[Candidate, Span]:
    def fit_at(pool: Pool, steps: int) -> Candidate:
        settings = with_delay(start.settings, name, steps)
        return pool.fit(settings, start, afresh=not settings.hidden)

    least, most = span
    best, highest_peak = start, least
    if screen:
        peaks = _peaks(pool.runs, start.settings, name, span)
        highest_peak = peaks[0]
        for other in pool.each(fit_at, dict.fromkeys([*peaks, least])):
            if other is not best and pool.compare(best, other) > 0:
                best = other

    # If no peak won, the climb also begins at the highest, provided that it is near.
    reach = max(_REACH, _spacing(start, slice(None)))
    current = best.settings.delay.get(name, 0)
    centre = highest_peak if current == least and highest_peak <= least + 2 * reach else current
    most = max(min(centre + reach, most), current)
    lead_in = pool.lead_in(with_delay(best.settings, name, most))
    first = [current, max(centre, least + 1)]
    return _climb(pool, best, name, first, (least, most), lead_in=lead_in)


def _sensor_delay(
    pool: Pool, start: Candidate, name: str, span: Span | None
) -> tuple[Candidate, Span]:
    """No regression screens a late sensor, so a grid does, by default over twice its spacing."""
    sensor = pool.runs[0].state_names.index(name)
    if not span:
        reach = max(_REACH, _spacing(start, sensor))
        span = (0, min(2 * reach, _longest_delay(pool.runs)))

    # Every candidate must see the same samples, and the latest loses those of the first rows.
    runs = []
    for run in pool.runs:
        states = run.states.copy()
        states[: span[1], sensor] = np.nan
        if np.isfinite(states).any():
            runs.append(edited(run, states=states))

    grid = np.unique(np.linspace(*span, _GRID_POINTS).round().astype(int)).tolist()
    best, interval = _climb(pool.of(runs), start, name, grid, span, lead_in=None)
    return pool.fit(best.settings, best, afresh=False), interval


def _climb(
    pool: Pool, start: Candidate, name: str, first: list[int], span: Span, *, lead_in: int | None
) -> tuple[Candidate, Span]:
    """The best delay of one channel and its interval. From the `first` delays, it tries neighbours
    until both ends of the interval have a worse one. The least delay stays unless it is beaten."""
    least, most = span
    tried: dict[int, Candidate] = {}

    def fit_at(pool: Pool, steps: int) -> Candidate:
        leader = min(tried.values(), key=lambda other: other.value, default=start)
        settings = with_delay(start.settings, name, steps)
        # A sensor that is read at the wrong time leaves too poor a model to start from.
        afresh = name in pool.runs[0].state_names and not settings.hidden
        return pool.fit(settings, leader, lead_in=lead_in, afresh=afresh)

    untried = list(dict.fromkeys(min(steps, most) for steps in first))
    while untried:
        tried.update(zip(untried, pool.each(fit_at, untried), strict=True))
        best = min(tried, key=lambda steps: tried[steps].value)
        limit = tried[best].value + POLICY.interval_nats
        plausible = [steps for steps in tried if not tried[steps].value > limit]
        low, high = min(plausible), max(plausible)
        neighbours = dict.fromkeys([low - 1, high + 1, best - 1, best + 1])
        untried = [k for k in neighbours if least <= k <= most and k not in tried and go_on()]

    winner = tried[best]
    for steps in sorted(tried.keys() - {best}):
        behind = tried[steps].value - winner.value
        logger.info("%s: loses to %s by %.1f in log L", tried[steps].name, winner.name, behind)
    if best > least:
        at_least = tried.get(least) or fit_at(pool, least)
        if compare(at_least, winner) <= 0:
            winner = fit_at(pool, least)
            low = least
    return pool.fit(winner.settings, winner, afresh=False), (low, high)


def _peaks(runs: Sequence[Log], settings: Settings, name: str, span: Span) -> list[int]:
    """One input's likely delays by regression, best first, with the others' as they are set."""
    runs = [
        excerpt(run, slice(_SCREENED_ROWS)) if len(run.states) > _SCREENED_ROWS else run
        for run in runs
    ]
    column = runs[0].input_names.index(name)
    other_delays = delays(settings, runs[0].input_names)
    other_delays[column] = 0
    runs = [edited(run, inputs=delayed(run.inputs, other_delays)) for run in runs]
    simple = Settings(
        average=settings.average,
        centred=settings.centred,
        baselines=settings.baselines,
        drift=settings.drift,
    )
    problem, _ = scaled_problem(runs, simple)
    return likely_delays(problem, column, span)


def _longest_delay(runs: Sequence[Log]) -> int:
    return max(len(run.states) for run in runs) // LONGEST_SHARE


def _spacing(candidate: Candidate, sensors: int | slice) -> int:
    """The mean number of rows between samples of these sensors."""
    problem = candidate.problem
    rows = len(problem.samples)
    sampled = ~problem.unknown[:, sensors].reshape(rows, -1).all(axis=1)
    return rows // max(int(sampled.sum()), 1)
