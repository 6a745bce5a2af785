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
    noisy, resolution = np.zeros(samples.shape[1], dtype=bool), np.zeros(samples.shape[1])
    for k, column in enumerate(samples.T):
        rows = np.flatnonzero(column == column)
        y, begins = column[rows], np.diff(run_of[rows], prepend=-1) > 0
        levels, counts = np.unique(y, return_counts=True)
        if len(y) <= POLICY.fewest_samples or len(levels) < 2:
            continue
        changes = begins | (np.diff(y, prepend=np.nan) != 0)
        lengths = np.diff(np.flatnonzero(changes), append=len(y))
        repeating = (np.count_nonzero(lengths > 1) + 1) / (len(lengths) + 1)
        long = (lengths >= POLICY.freeze_samples) & (
            repeating ** (lengths - 1) * len(y) < POLICY.false_alarm
        )
        # A plant may well start at rest.
        at_rest = np.repeat(begins[changes], lengths)
        on_limit = np.isin(y, [levels[end] for end in (0, -1) if _piled(counts, end)])
        clipped[rows, k] = on_limit & ~at_rest
        frozen[rows, k] = np.repeat(long, lengths) & ~(changes | at_rest | on_limit)
        if 2 * (frozen[:, k] | clipped[:, k]).sum() > len(y):  # then it is how this channel works
            frozen[:, k] = clipped[:, k] = False
        far[rows, k] = _far(y)
        turning = np.diff(np.sign(np.diff(y[changes]))) != 0
        noisy[k] = repeating < POLICY.repeat_share and turning.sum() > POLICY.turning_share * len(
            turning
        )
        resolution[k] = least_step(levels)
    return Screen(far & ~frozen & ~clipped, frozen, clipped, noisy, resolution)


def least_step(samples: Array) -> float:
    """A continuous sensor's is next to nothing, so this only binds a coarse one. Values that were
    computed from rounded ones can differ in their last bits."""
    steps = np.diff(levels := np.unique(samples[samples == samples]))
    steps = steps[steps > 1e-9 * np.ptp(levels)] if len(steps) else steps
    return float(steps.min()) if len(steps) else 0.0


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


def stretches(cells: Mask) -> tuple[np.ndarray, np.ndarray]:
    """Where each stretch of True begins, and where it has ended."""
    edges = np.flatnonzero(np.diff(cells, prepend=False, append=False))
    return edges[::2], edges[1::2]


def _far(y: Array) -> Mask:
    low, middle, high = np.quantile(y, [0.16, 0.5, 0.84])  # a Gaussian's −σ, 0 and σ
    distance = np.abs(y - middle) / ((high - low) / 2 or np.inf)
    begins, ends = stretches(far := distance > -ndtri(POLICY.false_alarm / len(y) / 2))
    far[far] = np.repeat(ends - begins <= POLICY.outlier_burst, ends - begins)
    return np.asarray(far | (distance > POLICY.impossible_sigmas))


def _piled(counts: np.ndarray, end: int) -> bool:
    inner = counts[1:4] if end == 0 else counts[-4:-1]
    return len(counts) > POLICY.fewest_levels and bool(
        counts[end] >= POLICY.clipping_ratio * inner.max()
    )
