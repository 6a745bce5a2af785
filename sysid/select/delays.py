"""Finding delays: regression screens them all at once, and the likelihood climbs from its peaks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from sysid.common.checks import Array
from sysid.common.policy import POLICY
from sysid.data.log import Log, excerpt
from sysid.data.model import delayed
from sysid.data.settings import Settings
from sysid.posing.posing import delays, scaled_problem
from sysid.posing.steadying import steadied
from sysid.select.candidate import Candidate
from sysid.select.compare import compare, logger
from sysid.select.pool import Pool
from sysid.starts.regression import interpolated

_LONGEST_SHARE = 3  # a delay is sought up to a third of the longest run
_PEAKS = 3
_REACH = 12  # steps that a climb may go beyond its peak, or the samples' spacing if that is more
_SCREENED_ROWS = 50_000

Interval = tuple[int, int]


def find_delays(
    pool: Pool, start: Candidate, names: Sequence[str], *, screen: bool = True
) -> tuple[Candidate, dict[str, Interval]]:
    """The candidate with the best delay for each of these channels, and each one's interval."""
    best, intervals = start, {}
    inputs = [name for name in names if name in pool.runs[0].input_names]
    if screen and len(inputs) > 1:
        together = pool.fit(_screened(pool.runs, start.settings, inputs), start)
        best = together if pool.compare(start, together) > 0 else start
    # Each delay is climbed with the others held, so the first ones get a second turn.
    for turn, name in enumerate([*names, *inputs * (screen and len(inputs) > 1)]):
        if name in inputs:
            best, intervals[name] = _input_delay(pool, best, name, screen and turn < len(names))
        else:
            best, intervals[name] = _sensor_delay(pool, best, name)
    return best, intervals


def with_delay(settings: Settings, name: str, steps: int) -> Settings:
    changed = {**settings.delay, name: int(steps)}
    return replace(settings, delay={name: steps for name, steps in changed.items() if steps})


def screened_delays(pool: Pool, start: Candidate) -> Candidate:
    """A quicker search of the inputs' delays: the screen's peaks, and downhill from there."""
    best, inputs = start, pool.runs[0].input_names
    settings = _screened(pool.runs, start.settings, inputs)
    if settings.delay != start.settings.delay:
        screened = pool.fit(settings, start, afresh=not settings.hidden)
        best = screened if pool.compare(start, screened) > 0 else start
    for name in inputs:
        for step in (-1, 1) if name in best.settings.delay or len(inputs) == 1 else ():
            while 0 <= (steps := best.settings.delay.get(name, 0) + step) <= _longest(pool.runs):
                other = pool.fit(with_delay(best.settings, name, steps), best, afresh=False)
                if pool.compare(best, other) <= 0:
                    break
                best = other
    return best


def _screened(runs: Sequence[Log], settings: Settings, inputs: Sequence[str]) -> Settings:
    """One wrong delay blurs the others, so several inputs are screened twice."""
    for name in [*inputs] * min(len(inputs), 2):
        settings = with_delay(settings, name, _peaks(runs, settings, name)[0])
    return settings


def _input_delay(
    pool: Pool, start: Candidate, name: str, screen: bool
) -> tuple[Candidate, Interval]:
    best, peaks = start, _peaks(pool.runs, start.settings, name) if screen else [0]

    def at_peak(pool: Pool, steps: int) -> Candidate:
        settings = with_delay(start.settings, name, steps)
        return pool.fit(settings, start, afresh=not settings.hidden)

    for other in pool.each(at_peak, dict.fromkeys([*peaks, 0]) if screen else ()):
        best = other if other is not best and pool.compare(best, other) > 0 else best
    reach = max(_REACH, _spacing(start, slice(None)))
    found = best.settings.delay.get(name, 0)
    longest = min(max(found, peaks[0] * (not found)) + reach, _longest(pool.runs))
    first = [found] if found or peaks[0] > longest else [0, max(peaks[0], 1)]
    return _climb(pool, best, name, first, max(longest, found), lead_in=max(longest, found))


def _sensor_delay(pool: Pool, start: Candidate, name: str) -> tuple[Candidate, Interval]:
    """Nothing screens a late sensor, so a coarse grid does, over twice its spacing."""
    k = pool.runs[0].state_names.index(name)
    longest = min(2 * max(_REACH, _spacing(start, k)), _longest(pool.runs))
    # Every candidate must see the same samples, and the latest loses those of the first rows.
    early = [(np.arange(len(run.states)) < longest)[:, None] for run in pool.runs]
    own = np.arange(len(pool.runs[0].state_names)) == k
    runs = [
        replace(run, states=np.where(rows & own, np.nan, run.states))
        for run, rows in zip(pool.runs, early, strict=True)
        if np.isfinite(run.states[~(rows & own)]).any()
    ]
    grid = np.unique(np.linspace(0, longest, 9).round().astype(int)).tolist()
    best, interval = _climb(pool.of(runs), start, name, grid, longest, lead_in=0)
    return pool.fit(best.settings, best, afresh=False), interval


def _climb(
    pool: Pool, start: Candidate, name: str, first: list[int], longest: int, *, lead_in: int
) -> tuple[Candidate, Interval]:
    """Until both ends of the plausible range have a worse neighbour. The BIC may prefer zero."""
    tried: dict[int, Candidate] = {}

    def fitted(pool: Pool, steps: int) -> Candidate:
        near = min(tried.values(), key=lambda other: other.value, default=start)
        settings = with_delay(start.settings, name, steps)
        # A sensor that is read at the wrong time leaves too poor a model to start from.
        afresh = name in pool.runs[0].state_names and not settings.hidden
        return pool.fit(settings, near, lead_in=lead_in, afresh=afresh)

    untried = list(dict.fromkeys(min(steps, longest) for steps in first))
    while untried:
        tried |= dict(zip(untried, pool.each(fitted, untried), strict=True))
        best = min(tried, key=lambda steps: tried[steps].value)
        plausible = [k for k in tried if not tried[k].value > tried[best].value + POLICY.plausible]
        low, high = min(plausible), max(plausible)
        beside = dict.fromkeys([low - 1, high + 1, best - 1, best + 1])
        untried = [steps for steps in beside if 0 <= steps <= longest and steps not in tried]
    for steps in sorted(tried.keys() - {best}):
        behind = tried[steps].value - tried[best].value
        logger.info("%s: loses to %s by %.1f in log L", tried[steps].name, tried[best].name, behind)
    if best and compare(tried.get(0) or fitted(pool, 0), tried[best]) <= 0:
        tried[0], best, low = fitted(pool, 0), 0, 0
    return pool.fit(tried[best].settings, tried[best], afresh=False), (low, high)


def _peaks(runs: Sequence[Log], settings: Settings, name: str) -> list[int]:
    """The delays at which this input adds most to a regression of each row on the two before it."""
    runs = [
        excerpt(run, slice(_SCREENED_ROWS)) if len(run.states) > _SCREENED_ROWS else run
        for run in runs
    ]
    j, longest = runs[0].input_names.index(name), _longest(runs)
    others = delays(settings, runs[0].input_names)
    others[j] = 0
    runs = [replace(run, inputs=delayed(run.inputs, others)) for run in runs]
    simple = Settings(average=settings.average, baselines=settings.baselines, drift=settings.drift)
    problem = steadied(scaled_problem(runs, simple)[0])

    y, u = interpolated(problem), problem.drive[:, j]
    rows = (problem.linked & ~problem.first)[:, None]
    given = np.hstack([y, np.roll(y, 1, axis=0), np.delete(problem.drive, j, axis=1)])
    basis = _orthonormal(given * rows)
    rest = np.roll(y, -1, axis=0) * rows
    rest = _orthonormal(rest - basis @ (basis.T @ rest))

    # Runs are set apart, so that no delay reaches from one into the next.
    place = np.arange(len(u)) + (problem.run - 1) * longest
    size = next_fast_len(place[-1] + longest + 1)

    def correlation(left: np.ndarray, right: Array) -> Array:
        spread = np.zeros((size, 1 + left.shape[1]))
        spread[place] = np.column_stack([right, left])
        spectra = rfft(spread, axis=0)
        return irfft(spectra[:, 1:] * spectra[:, :1].conj(), size, axis=0)[: longest + 1]

    left = correlation(1.0 * rows, u * u)[:, 0] - np.sum(correlation(basis, u) ** 2, axis=1)
    explained = np.sum(correlation(rest, u) ** 2, axis=1) / np.maximum(left, 1e-9 * (u @ u) + 1e-30)
    padded = np.pad(explained, 1)
    peaks = np.flatnonzero((explained >= padded[:-2]) & (explained >= padded[2:]))
    peaks = peaks[np.argsort(-explained[peaks], kind="stable")][:_PEAKS]
    return [int(peak) for peak in peaks if explained[peak] >= explained[peaks[0]] / POLICY.marked]


def _orthonormal(columns: Array) -> Array:
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(vectors[:, sizes > 1e-9 * sizes.max()])


def _longest(runs: Sequence[Log]) -> int:
    return max(len(run.states) for run in runs) // _LONGEST_SHARE


def _spacing(candidate: Candidate, sensors: int | slice) -> int:
    """The mean number of rows between samples of these sensors."""
    problem = candidate.problem
    seen = ~problem.unknown[:, sensors].reshape(len(problem.samples), -1).all(axis=1)
    return len(problem.samples) // max(int(seen.sum()), 1)
