"""Finding delays: regression screens them all at once, and the likelihood climbs from its peaks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from sysid.common.checks import Array
from sysid.data.log import Log, excerpt
from sysid.data.model import delayed
from sysid.data.settings import Settings
from sysid.estimation.scaled import scaled_problem
from sysid.estimation.search.variants import Variant, Variants
from sysid.estimation.starts.regression import interpolated
from sysid.posing.posing import delays
from sysid.posing.steadying import steadied

_LONGEST_SHARE = 3  # a delay is sought up to a third of the longest run
_PEAKS = 3
_FAINT = 0.5  # of the highest peak
_REACH = 12  # steps that a climb may go beyond its peak, or the samples' spacing if that is more
_PLAUSIBLE = 1.92  # nats below the best: a 95% interval, by Wilks's theorem
_SCREENED_ROWS = 50_000

Interval = tuple[int, int]


def find_delays(
    variants: Variants, start: Variant, names: Sequence[str], *, screen: bool = True
) -> tuple[Variant, dict[str, Interval]]:
    """The variant with the best delay for each of these channels, and each one's interval."""
    best, intervals = start, {}
    inputs = [name for name in names if name in variants.runs[0].input_names]
    if screen and len(inputs) > 1:
        together = variants.fit(_screened(variants.runs, start.settings, inputs), start)
        best = together if variants.gain(start, together) > 0 else start
    # Each delay is climbed with the others held, so the first ones get a second turn.
    for turn, name in enumerate([*names, *inputs * (screen and len(inputs) > 1)]):
        if name in inputs:
            best, intervals[name] = _input_delay(variants, best, name, screen and turn < len(names))
        else:
            best, intervals[name] = _sensor_delay(variants, best, name)
    return best, intervals


def with_delay(settings: Settings, name: str, steps: int) -> Settings:
    changed = {**settings.delay, name: int(steps)}
    return replace(settings, delay={name: steps for name, steps in changed.items() if steps})


def screened_delays(variants: Variants, start: Variant) -> Variant:
    """A quicker search of the inputs' delays: the screen's peaks, and downhill from there."""
    best, inputs = start, variants.runs[0].input_names
    settings = _screened(variants.runs, start.settings, inputs)
    if settings.delay != start.settings.delay:
        best = variants.fit(settings, start, afresh=not settings.hidden)
    for name in inputs:
        for step in (-1, 1) if name in best.settings.delay or len(inputs) == 1 else ():
            while (
                0 <= (steps := best.settings.delay.get(name, 0) + step) <= _longest(variants.runs)
            ):
                other = variants.fit(with_delay(best.settings, name, steps), best, afresh=False)
                if variants.gain(best, other) <= 0:
                    break
                best = other
    return best


def _screened(runs: Sequence[Log], settings: Settings, inputs: Sequence[str]) -> Settings:
    """One wrong delay blurs the others, so several inputs are screened twice."""
    for name in [*inputs] * min(len(inputs), 2):
        settings = with_delay(settings, name, _peaks(runs, settings, name)[0])
    return settings


def _input_delay(
    variants: Variants, start: Variant, name: str, screen: bool
) -> tuple[Variant, Interval]:
    best, peaks = start, _peaks(variants.runs, start.settings, name) if screen else [0]
    for steps in dict.fromkeys([*peaks, 0]) if screen else ():
        other = variants.fit(
            with_delay(start.settings, name, steps), start, afresh=not start.settings.hidden
        )
        best = other if variants.gain(best, other) > 0 else best
    reach = max(_REACH, _spacing(start, slice(None)))
    found = best.settings.delay.get(name, 0)
    longest = min(max(found, peaks[0] * (not found)) + reach, _longest(variants.runs))
    first = [found] if found or peaks[0] > longest else [0, max(peaks[0], 1)]
    return _climb(variants, best, name, first, max(longest, found), lead_in=max(longest, found))


def _sensor_delay(variants: Variants, start: Variant, name: str) -> tuple[Variant, Interval]:
    """Nothing screens a late sensor, so a coarse grid does, over twice its spacing."""
    k = variants.runs[0].state_names.index(name)
    longest = min(2 * max(_REACH, _spacing(start, k)), _longest(variants.runs))
    # Every candidate must see the same samples, and the latest loses those of the first rows.
    early = [(np.arange(len(run.states)) < longest)[:, None] for run in variants.runs]
    own = np.arange(len(variants.runs[0].state_names)) == k
    runs = [
        replace(run, states=np.where(rows & own, np.nan, run.states))
        for run, rows in zip(variants.runs, early, strict=True)
        if np.isfinite(run.states[~(rows & own)]).any()
    ]
    grid = np.unique(np.linspace(0, longest, 9).round().astype(int)).tolist()
    best, interval = _climb(variants.of(runs), start, name, grid, longest, lead_in=0)
    return variants.fit(best.settings, best, afresh=False), interval


def _climb(
    variants: Variants, start: Variant, name: str, first: list[int], longest: int, *, lead_in: int
) -> tuple[Variant, Interval]:
    """Until both ends of the plausible range have a worse neighbour. The BIC may prefer zero."""
    tried: dict[int, Variant] = {}

    def value(steps: int) -> float:
        if steps not in tried:
            near = min(tried.values(), key=lambda other: other.value, default=start)
            settings = with_delay(start.settings, name, steps)
            # A sensor that is read at the wrong time leaves too poor a model to start from.
            afresh = name in variants.runs[0].state_names and not settings.hidden
            tried[steps] = variants.fit(settings, near, lead_in=lead_in, afresh=afresh)
        return tried[steps].value

    best = min((min(steps, longest) for steps in first), key=value)
    while True:
        plausible = [steps for steps in tried if value(steps) <= value(best) + _PLAUSIBLE]
        low, high = min(plausible), max(plausible)
        beside = [s for s in (low - 1, high + 1, best - 1, best + 1) if 0 <= s <= longest]
        if not (untried := [steps for steps in beside if steps not in tried]):
            break
        best = min([best, *untried], key=value)
    if best and np.isfinite(value(0)) and tried[0].bic <= tried[best].bic:
        best, low = 0, 0
    return variants.fit(tried[best].settings, tried[best], afresh=False), (low, high)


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
    return [int(peak) for peak in peaks if explained[peak] >= _FAINT * explained[peaks[0]]]


def _orthonormal(columns: Array) -> Array:
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(vectors[:, sizes > 1e-9 * sizes.max()])


def _longest(runs: Sequence[Log]) -> int:
    return max(len(run.states) for run in runs) // _LONGEST_SHARE


def _spacing(variant: Variant, sensors: int | slice) -> int:
    """The mean number of rows between samples of these sensors."""
    problem = variant.refiner.problem
    seen = ~problem.unknown[:, sensors].reshape(len(problem.samples), -1).all(axis=1)
    return len(problem.samples) // max(int(seen.sum()), 1)
