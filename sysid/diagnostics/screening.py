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
        if len(y) <= POLICY.neighbours or len(levels) < 2:
            continue
        changes = begins | (np.diff(y, prepend=np.nan) != 0)
        lengths = np.diff(np.flatnonzero(changes), append=len(y))
        repeating = (np.count_nonzero(lengths > 1) + 1) / (len(lengths) + 1)
        long = (lengths >= POLICY.burst) & (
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
        noisy[k] = repeating < POLICY.rarely and turning.sum() > POLICY.habit * len(turning)
        resolution[k] = least_step(levels)
    return Screen(far & ~frozen & ~clipped, frozen, clipped, noisy, resolution)


def least_step(samples: Array) -> float:
    """A continuous sensor's is next to nothing, so this only binds a coarse one. Values that were
    computed from rounded ones can differ in their last bits."""
    steps = np.diff(levels := np.unique(samples[samples == samples]))
    steps = steps[steps > 1e-9 * np.ptp(levels)] if len(steps) else steps
    return float(steps.min()) if len(steps) else 0.0


def wrapping(runs: Sequence[Log]) -> list[str]:
    """A warning for the channels that jump by a whole turn, as no plant's own signal does."""
    names = *runs[0].state_names, *runs[0].input_names
    found: dict[str, str] = {}
    channels = zip(*([*run.states.T, *run.inputs.T] for run in runs), strict=True)
    for name, series in zip(names, channels, strict=True):
        moves = np.abs(np.concatenate([np.diff(x[x == x]) for x in series]))
        reach = np.ptp(np.concatenate([x[x == x] for x in series])) if len(moves) else np.inf
        for turn, text in (pair for pair in _TURNS.items() if reach < 1.001 * pair[0]):
            jumps, usual = moves[moves > turn / 2], moves[moves <= turn / 2]
            left = turn - jumps  # which is then a move like any other
            if len(jumps) and len(usual) and 0 <= np.median(left) < POLICY.sizeable * turn:
                found |= {name: text} if np.abs(left).max() <= POLICY.marked * usual.max() else {}
    keyword = ", ".join(f"{name!r}: {turn}" for name, turn in found.items())
    flags = shlex.join(word for name in found for word in ("--unwrap", f"{name}={found[name]}"))
    return [
        f"An angle wraps round: {listed(found)} jumps by a whole turn, which ruins the model. Read "
        f"the log with unwrap={{{keyword}}} ({flags}), or pass arrays through numpy.unwrap."
    ] * bool(found)


def stretches(cells: Mask) -> tuple[np.ndarray, np.ndarray]:
    """Where each stretch of True begins, and where it has ended."""
    edges = np.flatnonzero(np.diff(cells, prepend=False, append=False))
    return edges[::2], edges[1::2]


def _far(y: Array) -> Mask:
    low, middle, high = np.quantile(y, [0.16, 0.5, 0.84])  # a Gaussian's −σ, 0 and σ
    distance = np.abs(y - middle) / ((high - low) / 2 or np.inf)
    begins, ends = stretches(far := distance > -ndtri(POLICY.false_alarm / len(y) / 2))
    far[far] = np.repeat(ends - begins <= POLICY.burst, ends - begins)
    return np.asarray(far | (distance > POLICY.absurd))


def _piled(counts: np.ndarray, end: int) -> bool:
    inner = counts[1:4] if end == 0 else counts[-4:-1]
    return len(counts) > POLICY.neighbours and bool(counts[end] >= POLICY.pile * inner.max())
