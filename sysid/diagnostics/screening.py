"""Samples that look wrong with no model at all. Only a model can confirm that they are."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from sysid.common.checks import Array, Mask
from sysid.common.policy import POLICY
from sysid.data.log import Log
from sysid.data.names import listed
from sysid.data.warning import FitWarning

_MOST_DIGITS = 7  # past which single precision rounds more
_SINGLE_PRECISION = 2.0**-22
_TURNS = {360.0: "360", 2 * np.pi: "6.283185307"}


@dataclass(frozen=True, eq=False)
class Screen:
    """Masks have the shape of the samples, with the runs end to end."""

    far: Mask
    frozen: Mask
    clipped: Mask
    noisy: Mask  # sensors so restless that a repeat cannot be a measurement
    resolution: Array  # each sensor's least step


def screen(runs: Sequence[Log]) -> Screen:
    samples = np.vstack([run.states for run in runs])
    run_of = np.repeat(np.arange(len(runs)), [len(run.states) for run in runs])
    far, frozen, clipped = np.zeros((3, *samples.shape), dtype=bool)
    noisy = np.zeros(samples.shape[1], dtype=bool)
    resolution = np.zeros(samples.shape[1])
    for sensor, column in enumerate(samples.T):
        rows = np.flatnonzero(~np.isnan(column))
        y = column[rows]
        levels, counts = np.unique(y, return_counts=True)
        if len(y) <= POLICY.fewest_samples or len(levels) < 2:
            continue
        repeats = _Repeats(y, begins_run=np.diff(run_of[rows], prepend=-1) > 0)
        on_limit = np.isin(y, _limits(levels, counts))
        is_clipped = on_limit & ~repeats.at_rest
        is_frozen = repeats.too_long & ~repeats.at_rest & ~on_limit
        if np.mean(is_frozen | is_clipped) <= 0.5:  # or else it is how this channel works
            frozen[rows, sensor] = is_frozen
            clipped[rows, sensor] = is_clipped
        far[rows, sensor] = _far(y)
        noisy[sensor] = repeats.restless
        resolution[sensor] = least_step(levels)
    return Screen(far & ~frozen & ~clipped, frozen, clipped, noisy, resolution)


class _Repeats:
    """One sensor's samples, as stretches of equal values."""

    def __init__(self, y: Array, begins_run: Mask) -> None:
        self._y = y
        self._is_new = begins_run | (np.diff(y, prepend=np.nan) != 0)
        self._lengths = np.diff(np.flatnonzero(self._is_new), append=len(y))
        self._repeat_rate = (np.count_nonzero(self._lengths > 1) + 1) / (len(self._lengths) + 1)
        # The first stretch of each run, since a plant may well start at rest.
        self.at_rest = np.repeat(begins_run[self._is_new], self._lengths)

    @property
    def too_long(self) -> Mask:
        """The repeats in stretches that are longer than chance allows."""
        p_values = self._repeat_rate ** (self._lengths - 1) * len(self._y)
        long = (self._lengths >= POLICY.freeze_samples) & (p_values < POLICY.false_alarm)
        return np.asarray(np.repeat(long, self._lengths) & ~self._is_new)

    @property
    def restless(self) -> bool:
        """Whether it seldom repeats and often turns, as a noisy sensor does."""
        turns = np.diff(np.sign(np.diff(self._y[self._is_new]))) != 0
        often_turns = turns.sum() > POLICY.turning_share * len(turns)
        return bool(self._repeat_rate < POLICY.repeat_share and often_turns)


def least_step(samples: Array) -> float:
    """A sensor's resolution. A continuous one's is next to nothing."""
    levels = np.unique(samples[~np.isnan(samples)])
    if len(levels) < 2:
        return 0.0
    steps = np.diff(levels)
    # Values that were computed from rounded ones can differ in their last bits.
    steps = steps[steps > 1e-9 * np.ptp(levels)]
    return float(steps.min()) if len(steps) else 0.0


def rounding(y: Array) -> Array:
    """The step to which each value was rounded: by decimals, significant digits or a converter."""
    largest = np.abs(y).max()
    decades = 10 ** np.floor(np.log10(np.maximum(np.abs(y), 1e-12 * largest)))
    step = np.full(len(y), least_step(y))
    for unit in decades, np.full(len(y), decades.max()):
        for digit in 10.0 ** -np.arange(_MOST_DIGITS):
            # The first few values rule out most steps.
            parts = (y[:end] / (unit[:end] * digit) for end in (POLICY.fewest_samples, None))
            if all(np.abs(counts - np.round(counts)).max() < 1e-6 for counts in parts):
                step = np.maximum(step, unit * digit)
                break
    return np.asarray(step + _SINGLE_PRECISION * largest)


def wrapping(runs: Sequence[Log]) -> list[FitWarning]:
    """A warning for the channels that jump by a whole turn, as no plant's own signal does."""
    names = *runs[0].state_names, *runs[0].input_names
    channels = zip(*([*run.states.T, *run.inputs.T] for run in runs), strict=True)
    turns: dict[str, str] = {}
    for name, series in zip(names, channels, strict=True):
        samples = [values[~np.isnan(values)] for values in series]
        for turn, spelling in _TURNS.items():
            if _wraps(samples, turn):
                turns[name] = spelling
    if not turns:
        return []
    entries = ", ".join(f"{name!r}: {turn}" for name, turn in turns.items())
    flags = " ".join(shlex.join(["--unwrap", f"{name}={turn}"]) for name, turn in turns.items())
    text = (
        f"An angle wraps round: {listed(turns)} jumps by a whole turn, which ruins the model. Read "
        f"the log with unwrap={{{entries}}} ({flags}), or pass arrays through numpy.unwrap."
    )
    return [FitWarning("wrapped_angle", text)]


def _wraps(runs: Sequence[Array], turn: float) -> bool:
    """Whether a channel stays within a turn, and its jumps less a turn are ordinary moves."""
    moves = np.abs(np.concatenate([np.diff(samples) for samples in runs]))
    if not (len(moves) and np.ptp(np.concatenate(runs)) < 1.001 * turn):
        return False
    unwrapped = turn - moves[moves > turn / 2]
    ordinary = moves[moves <= turn / 2]
    if not (len(unwrapped) and len(ordinary)):
        return False
    small = 0 <= np.median(unwrapped) < POLICY.wrap_move_share * turn
    return bool(small and np.abs(unwrapped).max() <= POLICY.wrap_move_ratio * ordinary.max())


def correlation(later: Array, earlier: Array) -> Array:
    """Sums of products at the lags 0, 1, …, and then the negative ones."""
    size = 2 * len(later)
    return np.fft.irfft(np.fft.rfft(later, size) * np.fft.rfft(earlier, size).conj())


def stretches(cells: Mask) -> tuple[np.ndarray, np.ndarray]:
    """Where each stretch of True begins, and where it has ended."""
    edges = np.flatnonzero(np.diff(cells, prepend=False, append=False))
    return edges[::2], edges[1::2]


def _far(y: Array) -> Mask:
    """The samples in short bursts far outside the usual range, and any that are impossible."""
    low, middle, high = np.quantile(y, [0.16, 0.5, 0.84])  # a Gaussian's −σ, 0 and σ
    sigma = (high - low) / 2 or np.inf
    distance = np.abs(y - middle) / sigma
    far = distance > -ndtri(POLICY.false_alarm / len(y) / 2)
    begins, ends = stretches(far)
    far[far] = np.repeat(ends - begins <= POLICY.outlier_burst, ends - begins)
    return np.asarray(far | (distance > POLICY.impossible_sigmas))


def _limits(levels: Array, counts: np.ndarray) -> list[float]:
    """The extreme values on which far more samples pile up than on the three next to them."""
    limits: list[float] = []
    if len(levels) > POLICY.fewest_levels:
        if counts[0] >= POLICY.clipping_ratio * counts[1:4].max():
            limits.append(levels[0])
        if counts[-1] >= POLICY.clipping_ratio * counts[-4:-1].max():
            limits.append(levels[-1])
    return limits
