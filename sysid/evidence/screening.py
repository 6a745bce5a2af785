"""Samples that look wrong with no model at all. Only a model can confirm that they are."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from sysid.common.checks import Array, Mask
from sysid.common.policy import POLICY
from sysid.data.log import Log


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
        # A continuous sensor's least step is next to nothing, so this only binds a coarse one.
        resolution[k] = np.diff(levels).min()
    return Screen(far & ~frozen & ~clipped, frozen, clipped, noisy, resolution)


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
