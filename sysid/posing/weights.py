"""How far each sample and each input is to be trusted, where they are not all alike."""

from collections.abc import Sequence

import numpy as np

from sysid.common.checks import Array, Index, Mask
from sysid.data.log import Log
from sysid.data.model import delayed
from sysid.data.settings import Settings

_LENGTHS = 12  # of gaps, at which interpolation is tried on the logged rows


def accuracy(run: Log) -> Array:
    return np.full(run.states.shape, np.nan) if run.accuracy is None else run.accuracy


def noise_by_sample(
    samples: Array, stated: Array | None, settings: Settings, names: Sequence[str]
) -> tuple[Array | None, Array]:
    """`Problem.noise`, and the sensors' variances where they are known. A sensor whose every sample
    has a `stated` variance is left nothing to estimate, and reports their median."""
    known = np.array([settings.sensor_noise.get(name, np.nan) for name in names]) ** 2
    if stated is None and not settings.relative_noise:
        return None, known
    noise = np.stack([relative_weights(samples, samples, settings, names), 0 * samples], axis=-1)
    if stated is not None:
        noise[stated == stated] = np.outer(stated[stated == stated], [0, 1])
        for k, own in enumerate(np.where(samples == samples, stated, 0).T):
            if (own > 0).any() and not np.isnan(own).any():
                known[k] = np.median(own[own > 0])
    return np.nan_to_num(noise), known


def relative_weights(
    sizes: Array, samples: Array, settings: Settings, names: Sequence[str]
) -> Array:
    """For errors in proportion to these sizes. None is surer than the least of the samples."""
    if not settings.relative_noise:
        return np.ones(sizes.shape)
    typical = np.array([settings.relative_noise[name] for name in names])
    least = np.fmin.reduce(np.where(samples != 0, np.abs(samples), np.nan), axis=0)
    return (np.fmax(np.abs(sizes), np.fmin(least, typical)) / typical) ** 2


def guessed_inputs(runs: Sequence[Log], acting: Index) -> tuple[Mask | None, Array | None]:
    """`Problem.unlogged` and `Problem.wobble`."""
    if not any(run.unlogged is not None and run.unlogged.any() for run in runs):
        return None, None
    cells = [np.zeros(r.inputs.shape, bool) if r.unlogged is None else r.unlogged for r in runs]
    logged = np.where(np.vstack(cells), np.nan, np.vstack([run.inputs for run in runs]))
    unlogged = np.vstack([delayed(part.astype(float), acting) for part in cells]) > 0
    return unlogged, np.array([_wobble(u) for u in logged.T])


def lingering(unlogged: Mask | None, lags: Array) -> Mask | None:
    """A guess goes on acting for its input's longest dead time, which is in steps."""
    if unlogged is None:
        return None
    rows = np.arange(len(unlogged))[:, None]
    return np.asarray(rows - np.maximum.accumulate(np.where(unlogged, rows, -np.inf)) < lags + 1)


def _wobble(u: Array) -> float:
    """That of a random walk which is as far off by the middle of a gap as a line is, where it is
    drawn across as many logged rows."""
    lengths = np.diff(np.flatnonzero(np.diff(np.isnan(u), prepend=False, append=False)))[::2]
    if not len(lengths) or np.isnan(u).all():
        return 0.0
    shares, wobbles = (np.arange(_LENGTHS) + 0.5) / _LENGTHS, []
    for length in np.quantile(np.repeat(lengths, lengths), shares):
        half = int(length) // 2 + 1
        misses = u[half:-half] - (u[: -2 * half] + u[2 * half :]) / 2
        found = np.nanmean(misses**2) if np.isfinite(misses).any() else 1.5 * np.nanvar(u)
        wobbles.append(found / half)
    return float(np.mean(wobbles))
