"""The step of a logger's clock, judged interval by interval so that drift does not add up."""

import numpy as np

from sysid.common.checks import Array

OUTAGE = 100  # a gap of more typical intervals than this ends a run

_SHORT = 10  # an interval of more steps says little about the step
_JITTER = 0.2  # RMS, in steps; samples at random times give 0.29
_JITTER_WHEN_SPARSE = 0.1
_PACE = 0.05  # how much faster or slower than the step a stretch of the log may run


def own_step(intervals: Array, resolution: float) -> float | None:
    """The step of which the intervals are whole multiples, or None if they are irregular.

    `resolution` is the rounding error of a time stamp.
    """
    if not len(intervals):
        return None
    # The median is the step unless most rows are absent; then the shorter intervals show it.
    for share in (0.5, 0.25, 0.1, 0.03):
        step = float(np.quantile(intervals, share, method="lower"))
        single = np.abs(intervals - step) < step / 2
        if share < 0.5 and single.sum() < min(3, len(intervals) / 3):
            break
        step = mean_step(intervals, float(intervals[single].mean()))
        if is_regular(intervals, step):
            return _rounded(step, intervals, resolution)
    return None


def step_counts(intervals: Array, step: float) -> Array:
    """The number of steps in each interval."""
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
    counts = step_counts(intervals, step)
    short = counts <= _SHORT
    return float(intervals[short].sum() / counts[short].sum()) if counts[short].any() else step


def is_regular(intervals: Array, step: float) -> bool:
    counts = step_counts(intervals, step)
    short = counts <= _SHORT
    if not short.any() or not counts.all():
        return False
    errors, counts = intervals[short] / step - counts[short], counts[short]
    dense = np.median(counts) == 1
    if np.sqrt(np.mean(errors**2)) > (_JITTER if dense else _JITTER_WHEN_SPARSE):
        return False
    # Jitter averages out over a stretch of the log, and a change of sampling rate does not.
    stretches = np.array_split(np.arange(len(errors)), np.clip(len(errors) // 10, 1, 8))
    return all(
        abs(errors[part].sum())
        <= _PACE * counts[part].sum() + 3 * errors[part].std() * len(part) ** 0.5
        for part in stretches
    )


def _rounded(step: float, intervals: Array, resolution: float) -> float:
    """The shortest decimal that the stamps cannot tell from `step`: 0.1, not 0.09999999999999."""
    counts = step_counts(intervals, step)
    short = counts <= _SHORT
    jitter = np.abs(intervals - counts * step)[short].max() + resolution
    doubt = max(min(jitter / counts[short].sum(), step / 200), 1e-14 * step)
    candidates = (float(f"{step:.{digits}g}") for digits in range(1, 18))
    return next(candidate for candidate in candidates if abs(candidate - step) <= doubt)
