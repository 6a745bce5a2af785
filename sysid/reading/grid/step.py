"""The step of a logger's clock, judged interval by interval so that drift does not add up."""

import numpy as np

from sysid.common.checks import Array, Mask

OUTAGE = 100  # a gap of more typical intervals than this ends a run

_SHORT = 10  # an interval of more steps says little about the step
_JITTER = 0.2  # RMS, in steps; samples at random times give 0.29
_JITTER_WHEN_SPARSE = 0.1
_FRACTION = 0.75  # of the shortest step; an interval nearer to it is jitter
_ENOUGH_TICKS = 4
_PACE = 0.05  # how much faster or slower than the step a stretch of the log may run


def own_step(intervals: Array, resolution: float) -> float | None:
    """The step of which the intervals are whole multiples, or None if they are irregular.

    `resolution` is the rounding error of a time stamp.
    """
    if not len(intervals):
        return None
    if _are_alike(intervals, intervals[0]):
        return _rounded(float(intervals.mean()), intervals, resolution)
    # The median is the step unless most rows are absent; then the shorter intervals show it.
    for share in (0.5, 0.25, 0.1, 0.03):
        step = float(np.quantile(intervals, share, method="lower"))
        single = np.abs(intervals - step) < step / 2
        if share < 0.5 and single.sum() < min(3, len(intervals) / 3):
            break
        step = mean_step(intervals, float(intervals[single].mean()))
        if share < 0.5 and _are_duplicates(intervals, step):
            break
        if is_regular(intervals, step):
            return _rounded(step, intervals, resolution)
    return None


def _are_duplicates(intervals: Array, step: float) -> bool:
    """Whether the short intervals only part close pairs of rows, and say nothing of the rest.

    If rows were absent at random, there would be intervals of a few steps too.
    """
    typical = np.median(intervals) / step
    if typical > OUTAGE:
        return True
    close = intervals <= _SHORT * step
    are_pairs = not np.any(close[1:] & close[:-1]) and np.all(intervals[close] < 1.5 * step)
    return bool(typical > _SHORT and are_pairs)


def closing_rows(time: Array) -> Mask:
    """Those that a logger adds as it stops, a fraction of a step after its last tick."""
    intervals, closing = np.diff(time), np.zeros(len(time), dtype=bool)
    if len(intervals) > _ENOUGH_TICKS and not _are_alike(intervals, intervals[0]):
        last = np.append(intervals[1:] > OUTAGE * np.median(intervals), True)
        if np.sum(~last) >= _ENOUGH_TICKS:
            closing[1:] = last & (intervals < _FRACTION * intervals[~last].min())
        if closing.mean() > 1 / _ENOUGH_TICKS:  # So many are the second rows of pairs.
            closing[:] = False
    return closing


def step_counts(intervals: Array, step: float) -> Array:
    """The number of steps in each interval."""
    if _are_alike(intervals, step):
        return np.broadcast_to(1.0, len(intervals))
    with np.errstate(over="ignore"):
        counts = np.rint(np.minimum(intervals / step, 1e15))
    # One stamp that is late or early by over half a step makes a long and a short interval.
    empty = np.flatnonzero(counts == 0)
    for at in empty if len(empty) <= max(1, len(counts) // 20) else ():
        for other in (at - 1, at + 1):
            if 0 <= other < len(counts) and counts[other] > 1:
                length = intervals[other] / step
                if length < counts[other] - _JITTER / 2 and counts[at] == 0:
                    counts[at], counts[other] = 1, counts[other] - 1
    return counts


def mean_step(intervals: Array, step: float) -> float:
    intervals, counts = _short(intervals, step_counts(intervals, step))
    return float(intervals.sum() / counts.sum()) if counts.any() else step


def is_regular(intervals: Array, step: float) -> bool:
    if _are_alike(intervals, step):
        return True
    all_counts = step_counts(intervals, step)
    intervals, counts = _short(intervals, all_counts)
    if not len(counts) or not all_counts.all():
        return False
    errors = intervals / step - counts
    dense = 2 * np.count_nonzero(counts == 1) > len(counts)
    if np.sqrt(np.mean(errors**2)) > (_JITTER if dense else _JITTER_WHEN_SPARSE):
        return False
    # Jitter averages out over a stretch of the log, and a change of sampling rate does not.
    stretches = np.clip(len(errors) // 10, 1, 8)
    return all(
        abs(part.sum()) <= _PACE * steps.sum() + 3 * part.std() * len(part) ** 0.5
        for part, steps in zip(
            np.array_split(errors, stretches), np.array_split(counts, stretches), strict=True
        )
    )


def _are_alike(intervals: Array, step: float) -> bool:
    """The common case, in which none of the judging is needed."""
    return len(intervals) > 0 and bool(
        0.99 * step < intervals.min() <= intervals.max() < 1.01 * step
    )


def _short(intervals: Array, counts: Array) -> tuple[Array, Array]:
    short = counts <= _SHORT
    return (intervals, counts) if short.all() else (intervals[short], counts[short])


def _rounded(step: float, intervals: Array, resolution: float) -> float:
    """The shortest decimal that the stamps cannot tell from `step`: 0.1, not 0.09999999999999."""
    intervals, counts = _short(intervals, step_counts(intervals, step))
    jitter = np.abs(intervals - counts * step).max() + resolution
    doubt = max(min(jitter / counts.sum(), step / 200), 1e-14 * step)
    candidates = (float(f"{step:.{digits}g}") for digits in range(1, 18))
    return next(candidate for candidate in candidates if abs(candidate - step) <= doubt)
