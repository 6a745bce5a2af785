"""Large deviations that are measurements all the same: disturbances, and noise that is not uniform.

Both tests take the deviations under a model that was fitted without the suspects.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from sysid.common.checks import Array, Index, Mask
from sysid.common.policy import POLICY
from sysid.diagnostics.deviations import MEDIAN, Deviations, by_chance
from sysid.kernel.kalman import run_filter


def disturbances(deviations: Deviations, cells: Mask) -> Mask:
    """Those of these left-out samples that a jump in the state explains better than outliers do.

    A jump leaves a trace in the next samples, of a size that the model predicts. In a fast plant
    each trace is faint, so all the large innovations of a like size pool their evidence.
    """
    found = np.zeros(cells.shape, dtype=bool)
    # The jumps that the fit kept have inflated its noise.
    scale = np.nanmedian(np.abs(deviations.residuals), axis=0) / MEDIAN
    large = cells | (np.abs(deviations.residuals) > POLICY.suspect_sigmas * scale)
    as_jumps = _surprise(deviations, large, scale, jumps=True)
    as_outliers = _surprise(deviations, large, scale, jumps=False)
    standardised = np.abs(np.where(cells, deviations.standardised, deviations.residuals)) / scale
    # A stretch's first sample is a rare event either way. Each further outlier is another one.
    price = np.minimum(standardised**2 / 2, -np.log(POLICY.false_alarm))
    decisive = -np.log(POLICY.screening_level)
    run = deviations.likelihood.problem.run

    for sensor, rows, begins, ends in deviations.stretches(large):
        gains = np.where(
            large[rows, sensor],
            price[rows, sensor] - as_jumps.squares[rows, sensor] / 2,
            as_outliers.nats[rows, sensor] - as_jumps.nats[rows, sensor],
        )
        gains[np.diff(run[rows], prepend=-1) != 0] = 0
        pairs = zip(begins + 1, ends + 1, strict=True)
        evidence = np.array([gains[begin:end].sum() for begin, end in pairs])
        evidence = np.clip(np.nan_to_num(evidence, nan=-np.inf), -decisive, decisive)

        sizes = standardised[rows[begins], sensor]
        order = np.argsort(sizes)
        totals = np.append(0, np.cumsum(evidence[order]))
        least = np.searchsorted(sizes[order], sizes / POLICY.like_size_ratio)
        most = np.searchsorted(sizes[order], sizes * POLICY.like_size_ratio)
        pooled = totals[most] - totals[least]
        # Larger jumps vouch for a small one too, but small ones not for a large.
        pooled = np.maximum(pooled, totals[-1] - totals[least])
        jumped = (evidence >= decisive) | ((pooled > decisive) & (evidence > -decisive))
        found[rows[large[rows, sensor]], sensor] = np.repeat(jumped, ends - begins)
    return found & cells


class _Surprise(NamedTuple):
    squares: Array  # of the standardised innovations
    nats: Array  # each sample's share of −log L


def _surprise(deviations: Deviations, cells: Mask, scale: Array, *, jumps: bool) -> _Surprise:
    """Of the filter without the `cells`; or with them, and the states that a sensor reads set free
    where each of its stretches begins."""
    likelihood, system = deviations.likelihood, deviations.system
    data, sensing, n = likelihood.data, likelihood.sensing, likelihood.n
    fresh, unseen = data.fresh.copy(), deviations.left_out | cells
    if jumps:
        unseen = unseen & ~cells
        for sensor, rows, begins, _ in deviations.stretches(cells):
            fresh[rows[begins], :n] |= system.C[sensor, :n] != 0
        if system.varying:  # whose filter renews all its states along with the first
            fresh[:, :n] |= fresh[:, :1]
    y = np.where(unseen[:, sensing.sensor_of], np.nan, data.y)
    filtered = run_filter(system, data._replace(y=y, fresh=fresh))
    squares = (sensing.by_sensor(filtered.residuals) / scale) ** 2
    return _Surprise(squares, (squares + np.log(sensing.by_sensor(filtered.variances))) / 2)


def local_limits(deviations: Deviations, cells: Mask) -> Array:
    """For these samples, the standardised error that chance allows among others like them."""
    limits = np.zeros(cells.shape)
    total = np.isfinite(deviations.standardised).sum()
    for sensor, rows, _, _ in deviations.stretches(cells):
        sizes = np.abs(deviations.standardised[rows, sensor])
        asked = np.flatnonzero(cells[rows, sensor])
        width = min(2 * max(POLICY.half_window, int(np.sqrt(len(rows)))), len(rows))
        limits[:, sensor] = by_chance(len(rows), total)
        for key in _conditions(deviations, sensor, rows):
            order = np.argsort(key, kind="stable")
            if not _scale_varies(sizes[order], width):
                continue
            first = np.clip(np.argsort(order)[asked] - width // 2, 0, len(rows) - width)
            scales = np.median(sizes[order[first[:, None] + np.arange(width)]], axis=1) / MEDIAN
            where = rows[asked], sensor
            limits[where] = np.maximum(limits[where], by_chance(width, total) * scales)
    return limits


def _conditions(deviations: Deviations, sensor: int, rows: Index) -> Iterator[Array]:
    """What noise commonly depends on: the value, and the time since a run began."""
    likelihood = deviations.likelihood
    samples = likelihood.sensing.by_sensor(likelihood.data.y)
    yield samples[rows, sensor] - deviations.errors[rows, sensor]
    problem = likelihood.problem
    if problem.first.sum() > 1:
        yield (problem.elapsed - problem.elapsed[problem.first][problem.run - 1])[rows]


def _scale_varies(sizes: Array, width: int) -> bool:
    """Kruskal and Wallis's test on consecutive blocks. Ranks give outliers no weight in it."""
    count, blocks = len(sizes), len(sizes) // width
    if blocks < 2:
        return False
    ranks = (np.argsort(np.argsort(sizes)) + 0.5) / count - 0.5
    statistic = 12 * sum(part.sum() ** 2 / len(part) for part in np.array_split(ranks, blocks))
    return bool(chdtrc(blocks - 1, statistic) < POLICY.screening_level)
