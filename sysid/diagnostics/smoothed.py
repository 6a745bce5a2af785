"""Samples that went through a moving mean, noise and all.

A mean of w rows changes by what enters its window less what leaves it. So each noise shows twice in
its differences, w rows apart and with opposite signs: their correlation is −1/2 at that lag alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtr

from sysid.common.checks import Array
from sysid.common.policy import POLICY
from sysid.data.log import Log, uneven
from sysid.diagnostics.deviations import MEDIAN
from sysid.diagnostics.screening import correlation, rounding

_MOST_ROWS = 20_000  # which show the window as well as any more would
_RESPONSE_LAGS = 8  # on each side of an input's strongest effect


class Smoothed(NamedTuple):
    window: int  # in rows
    centred: bool  # or else it ends with its own row
    with_inputs: bool  # they went through the same mean, so the model needs none


def smoothed(runs: Sequence[Log], sensor: int) -> Smoothed | None:
    """None if this sensor's samples show no moving mean."""
    y = np.concatenate([np.append(run.states[:, sensor], np.nan) for run in runs])[:_MOST_ROWS]
    if np.count_nonzero(~np.isnan(y)) < POLICY.fewest_samples**2:
        return None
    # Third differences leave next to nothing of a smooth response.
    rough = np.append(np.diff(y, 3), np.full(3, np.nan))
    mark = _mark(rough)
    if mark.chance > POLICY.screening_level or uneven(runs):
        return None

    # The inputs' corners blur the mark, and one that holds random levels makes its own.
    u = np.vstack([np.vstack([run.inputs, run.inputs[-1:]]) for run in runs])[:_MOST_ROWS]
    noise = rough
    for _ in range(2 if u.size else 0):
        noise = _less_the_inputs(rough, u, mark.lag)
        tried, mark = mark.lag, _mark(noise)
        if mark.lag == tried or mark.chance > POLICY.screening_level:
            break
    if not _is_of_a_mean(mark):
        return None
    # A ramp's rounding and a plant's ringing can look alike, but are no noise.
    size = np.nanmedian(np.abs(noise)) / MEDIAN
    if not size > POLICY.flicker_steps * rounding(y[~np.isnan(y)]).max():
        return None
    unforeseen = _less_the_inputs(rough, u, mark.lag, past=_RESPONSE_LAGS)
    if not np.nanmedian(np.abs(unforeseen)) / MEDIAN > POLICY.unforeseen_noise * size:
        return None

    window = mark.lag
    moving = [series for series in u.T if np.ptp(series)]
    if not moving:
        return Smoothed(window, centred=False, with_inputs=False)
    if np.mean([_is_a_mean(series, window) for series in moving]) > 0.5:
        return Smoothed(window, centred=False, with_inputs=True)
    means = _trailing_means(u, window)
    ahead = means[np.minimum(np.arange(len(u)) + (window - 1) // 2, len(u) - 1)]
    # A dead time makes a centred mean look trailing, but nothing else makes a plant lead.
    lead = _misfit(y, means, window) - _misfit(y, ahead, window)
    return Smoothed(window, centred=bool(lead > np.log(POLICY.odds)), with_inputs=False)


class _Mark(NamedTuple):
    """The most negative correlation past the first lag."""

    lag: int = 0
    correlations: Array = np.ones(1)  # at every lag
    scatter: float = 1.0  # of each
    chance: float = 1.0  # that raw noise has one as negative


def _mark(rough: Array) -> _Mark:
    known = ~np.isnan(rough)
    longest = int(known.sum()) // POLICY.fewest_samples
    if longest < POLICY.fewest_samples:
        return _Mark()
    # Clipping takes the weight from outliers and from the corners that inputs cause.
    bound = 2 * np.quantile(np.abs(rough[known]), 0.75)
    if not bound:
        return _Mark()
    clipped = np.where(known, np.clip(rough, -bound, bound), 0)
    products, pairs = (correlation(x, x)[: 2 * longest] for x in (clipped, 1.0 * known))
    lag = 2 + int(products[2:longest].argmin())
    correlations = products / np.maximum(pairs, 1) / (products[0] / pairs[0])
    scatter = np.sqrt(2 / max(pairs[lag], 1))  # by Bartlett's formula, for differenced noise
    return _Mark(lag, correlations, scatter, chance=longest * ndtr(correlations[lag] / scatter))


def _is_of_a_mean(mark: _Mark) -> bool:
    """Whether the correlations are those of smoothed noises and rounding. An oscillation's are also
    negative at some lag, but have another shape around it."""
    if mark.chance > POLICY.false_alarm or -mark.correlations[mark.lag] < POLICY.moving_mean_mark:
        return False
    lags = min(2 * mark.lag + _RESPONSE_LAGS, len(mark.correlations))
    # The responses to a pulse of rounding, of sensor noise, and of disturbances on one or two lags.
    pulse = np.zeros(lags + mark.lag + 6)
    pulse[3] = 1
    summed = pulse - np.roll(pulse, mark.lag)
    responses = [np.diff(pulse, 3), *(np.diff(summed, order) for order in range(3))]
    shapes = np.column_stack([correlation(x, x)[:lags] for x in responses])
    errors = mark.correlations[:lags] - shapes @ nnls(shapes, mark.correlations[:lags])[0]
    allowed = POLICY.residual_correlation + POLICY.significant_sigmas * mark.scatter
    return bool(np.abs(errors).max() < allowed)


def _is_a_mean(u: Array, window: int) -> bool:
    """Whether an input has the mark too, and not because it moves once in so many rows."""
    bends = np.diff(u, 2)
    marked = -bends[window:] @ bends[:-window] > POLICY.moving_mean_mark * (bends @ bends)
    return bool(marked and len(set(np.flatnonzero(np.diff(u)) % window)) == window)


def _less_the_inputs(rough: Array, u: Array, window: int, past: int = 0) -> Array:
    """What is left by a regression on the inputs' moves, at the lags where they act most, and on
    so many of its own `past` values."""
    columns = [np.roll(rough, lag + 1) for lag in range(past)]
    known = ~np.isnan(rough + sum(columns))
    known[: 2 * _RESPONSE_LAGS] = False  # what acted there was never logged
    for moves in np.diff(u, axis=0, prepend=u[:1]).T:
        strongest = int(np.abs(correlation(np.nan_to_num(rough), moves)).argmax())
        strongest -= 2 * len(u) * (strongest > len(u))
        near = strongest + np.arange(-_RESPONSE_LAGS, _RESPONSE_LAGS + 1)
        columns += [np.roll(moves, lag) for lag in {*near, *(near - window), *(near + window)}]
    regressors = np.column_stack(columns)
    if POLICY.equations_per_unknown * len(columns) > known.sum():
        return rough * np.nan
    return np.asarray(rough - regressors @ np.linalg.lstsq(regressors[known], rough[known])[0])


def _trailing_means(u: Array, window: int) -> Array:
    totals = np.cumsum(np.vstack([np.repeat(u[:1], window, axis=0), u]), axis=0)
    return np.asarray((totals[window:] - totals[:-window]) / window)


def _misfit(y: Array, drive: Array, window: int) -> float:
    """In nats, of a regression on first-order lags of the drive and on the window before."""
    from scipy.signal import lfilter  # slow to import, and seldom needed

    drive = (drive - drive.mean(axis=0)) / np.maximum(drive.std(axis=0), 1e-300)
    poles = np.append(0, np.exp(-1 / np.geomspace(1, 8 * window, 6)))
    lags = [lfilter([1 - pole], [1, -pole], drive, axis=0) for pole in poles]
    y = (y - np.nanmean(y)) / np.nanstd(y)
    table = np.column_stack([*lags, np.ones(len(y)), np.roll(y, window), y])[2 * window : -window]
    table = table[~np.isnan(table).any(axis=1)]
    errors = table[:, -1] - table[:, :-1] @ np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
    return float(len(errors) / window * np.log(errors @ errors + 1e-300) / 2)
