"""Clock times without their colons, such as 115740, which pass for plain numbers."""

import numpy as np

from sysid.common.checks import Array
from sysid.reading.time.timebase import DAY

PACKED_WIDTHS = {"%H%M%S": 6, "%H%M": 4, "%M%S": 4}

_MOST_UNEVEN = 0.2
_BEYOND_CHANCE = 30  # so many plain numbers would not all end in 00 to 59


def unpacked(numbers: Array) -> Array | None:
    """Seconds since midnight, if the numbers can be HHMMSS and that changes an interval."""
    known = numbers[~np.isnan(numbers)]
    if len(known) < 3 or known.min() < 0 or known.max() >= 240_000:
        return None
    if np.any(known[:100] % 100 >= 60) or np.any(known % 100 >= 60):
        return None
    if np.any(known % 10_000 >= 6000) or np.ptp(known // 100) == 0:
        return None
    return numbers // 10_000 * 3600 + numbers // 100 % 100 * 60 + numbers % 100


def ticks_more_evenly(seconds: Array, numbers: Array) -> bool:
    known = ~np.isnan(numbers)
    as_clock = _uneven_share((np.diff(seconds[known]) + DAY / 2) % DAY - DAY / 2)
    as_numbers = _uneven_share(np.diff(numbers[known]))
    return as_clock < as_numbers and (as_clock <= _MOST_UNEVEN or known.sum() >= _BEYOND_CHANCE)


def _uneven_share(intervals: Array) -> float:
    typical = np.median(intervals)
    return float(np.mean(np.abs(intervals - typical) > abs(typical) / 4))
