"""Time columns of plain numbers, which keep their unit but may be known to count from a date."""

from datetime import UTC

import numpy as np

from sysid.common.checks import Array
from sysid.data.clock import SECONDS
from sysid.reading.notes import Notes
from sysid.reading.time.timebase import DAY, Timebase

_EPOCH_SECONDS = 1e9, 2.5e9  # the years 2001 to 2049
_SPREADSHEET_DAYS = 30_000, 60_000
_SPREADSHEET_ORIGIN = -25_569 * DAY
_UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "µs": "microseconds", "ns": "nanoseconds"}


def numeric_timebase(numbers: Array, unit: str | None, source: str, notes: Notes) -> Timebase:
    """`unit` is the one that the column states, if any."""
    first = numbers[np.isfinite(numbers).argmax() :][:1000]
    first = first[np.isfinite(first)]
    typical = float(np.median(first)) if len(first) else 0.0
    for candidate, name in _UNIT_NAMES.items():
        seconds = typical * SECONDS[candidate]
        if unit in (None, candidate) and _EPOCH_SECONDS[0] < seconds < _EPOCH_SECONDS[1]:
            notes.add(
                f"Times in {source} were read as epoch {name}, counted from 1970 in UTC, so dt is "
                f"in {candidate} unless it is given with a unit, as in '2s'."
            )
            return Timebase("numbers", candidate, "date", zone=UTC)
    if unit in (None, "d") and _SPREADSHEET_DAYS[0] < typical < _SPREADSHEET_DAYS[1]:
        steps = np.abs(np.diff(first))
        steps = steps[steps > 0]
        step = steps[steps < 1.5 * np.median(steps)].mean() if len(steps) else 1.0
        whole_seconds = step < 0.5 and abs(DAY * step - round(DAY * step)) < 0.01 < DAY * step
        if whole_seconds and abs(float(f"{step:.3g}") / step - 1) > 1e-6:
            notes.add(
                f"The times look like a spreadsheet's day numbers, so dt is in days "
                f"({DAY * step:.0f} s)."
            )
            return Timebase("numbers", "d", "date", _SPREADSHEET_ORIGIN)
    return Timebase("numbers", unit, "number")
