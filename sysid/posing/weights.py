"""How far each sample and each input is to be trusted, where they are not all alike."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.data.log import Log
from sysid.data.settings import Settings
from sysid.posing.problem import Problem

_LENGTHS = 12  # of gaps, at which interpolation is tried on the logged rows


def stated_accuracy(runs: Sequence[Log]) -> Array:
    """Each sample's standard deviation, or NaN where the log does not give one."""
    return np.vstack(
        [
            np.full(run.states.shape, np.nan) if run.accuracy is None else run.accuracy
            for run in runs
        ]
    )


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
        is_stated = ~np.isnan(stated)
        noise[is_stated] = np.outer(stated[is_stated], [0, 1])
        for k, variances in enumerate(np.where(np.isnan(samples), 0, stated).T):
            if (variances > 0).any() and not np.isnan(variances).any():
                known[k] = np.median(variances[variances > 0])
    return np.nan_to_num(noise), known


def relative_weights(
    sizes: Array, samples: Array, settings: Settings, names: Sequence[str]
) -> Array:
    """For errors in proportion to these sizes. None is surer than the least of the samples."""
    if not settings.relative_noise:
        return np.ones(sizes.shape)
    typical = np.array([settings.relative_noise[name] for name in names])
    return (np.fmax(np.abs(sizes), np.fmin(least_samples(samples), typical)) / typical) ** 2


def least_samples(samples: Array) -> Array:
    """The size of each sensor's smallest, other than zero."""
    return np.fmin.reduce(np.where(samples != 0, np.abs(samples), np.nan), axis=0)


def unlogged_inputs(runs: Sequence[Log]) -> tuple[Mask | None, Array | None]:
    """Where each input is a guess, and `Problem.wobble`."""
    if not any(run.unlogged is not None and run.unlogged.any() for run in runs):
        return None, None
    unlogged = np.vstack(
        [np.zeros(run.inputs.shape, bool) if run.unlogged is None else run.unlogged for run in runs]
    )
    logged = np.where(unlogged, np.nan, np.vstack([run.inputs for run in runs]))
    return unlogged, np.array([_wobble(u) for u in logged.T])


def lingering(problem: Problem, lags: Array) -> Problem:
    """A guess goes on acting for its input's longest dead time, which is in steps."""
    if problem.unlogged is None:
        return problem
    clock = problem.clock(lags.max(initial=0) + 1)[:, None]
    last_guess = np.maximum.accumulate(np.where(problem.unlogged, clock, -np.inf))
    return replace(
        problem, unlogged=problem.unlogged | ((clock - last_guess < lags + 1) & (lags > 0))
    )


def _wobble(u: Array) -> float:
    """That of a random walk which is as far off by the middle of a gap as a line is, where it is
    drawn across as many logged rows."""
    lengths = np.diff(np.flatnonzero(np.diff(np.isnan(u), prepend=False, append=False)))[::2]
    if not len(lengths) or np.isnan(u).all():
        return 0.0
    shares, wobbles = (np.arange(_LENGTHS) + 0.5) / _LENGTHS, []
    for length in np.quantile(np.repeat(lengths, lengths), shares):
        half = int(length) // 2 + 1
        errors = u[half:-half] - (u[: -2 * half] + u[2 * half :]) / 2
        variance = np.nanmean(errors**2) if np.isfinite(errors).any() else 1.5 * np.nanvar(u)
        wobbles.append(variance / half)
    return float(np.mean(wobbles))
