"""Local time stamps across daylight-saving changes."""

import numpy as np
import pandas as pd

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.reading.notes import Notes
from sysid.reading.options import Options, option
from sysid.reading.table import Table

_HOUR = 3600
# One zone for each widely used rule about when the clocks change.
_RULES = (
    "Europe/Berlin",
    "America/New_York",
    "Europe/London",
    "Europe/Helsinki",
    "Australia/Sydney",
    "Pacific/Auckland",
    "America/Santiago",
)


def to_utc(
    seconds: Array, origin: int, options: Options, notes: Notes, table: Table
) -> tuple[Array, str | None]:
    """Seconds after `origin` on a clock that never jumps, and the zone whose rule was guessed.

    With no zone given, a jump of one hour is undone only where it falls on the very hour at which
    clocks were changed. The first stamp then stays as it is.
    """
    steps = np.diff(seconds)
    if not options.timezone and np.all((steps >= 0) & (steps < _HOUR / 2)):
        return seconds, None
    if np.sign(steps).sum() < 0:
        steady, rule = to_utc(seconds[::-1], origin, options, notes, table)
        return steady[::-1], rule
    if options.timezone:
        offsets = utc_offsets(seconds, origin, options.timezone)
        if np.isnan(offsets).any():
            stamp = np.datetime64(origin + int(seconds[np.isnan(offsets).argmax()]), "s")
            raise InputError(
                f"{table.source} has the time {stamp}, which clocks in {options.timezone} never "
                f"showed. If the logger ignores daylight saving, give {option('timezone', 'UTC')}."
            )
        return seconds - offsets, None
    if not (steps > 0).any():
        return seconds, None
    typical = np.median(steps[steps > 0])
    jumps = np.abs(np.abs(steps - typical) - _HOUR) < min(typical, _HOUR) / 2
    if not (jumps | ((steps < 0) & (steps > -_HOUR))).any():
        return seconds, None
    faults = uneven_intervals(seconds, typical)
    for zone in _RULES:
        offsets = utc_offsets(seconds, origin, zone)
        steady = seconds - (offsets - offsets[0])
        if not np.isnan(steady).any() and uneven_intervals(steady, typical) < faults:
            notes.add(
                f"The clock of {table.source} jumps by an hour just when {zone} changed to or from "
                f"daylight saving, so the jump was undone. {option('timezone', 'UTC')} keeps it."
            )
            return steady, zone
    return seconds, None


def uneven_intervals(times: Array, typical: float | None = None) -> int:
    """How many are far from the typical one. Those that go back count twice."""
    intervals = np.diff(times)
    typical = typical or float(np.median(intervals))
    return int(np.sum(np.abs(intervals - typical) > typical / 3) + np.sum(intervals < 0))


def utc_offsets(seconds: Array, origin: int, zone: str) -> Array:
    """NaN for a time that the zone skipped. In the repeated hour, the order of the rows decides."""
    whole = np.floor(seconds).astype(np.int64) + origin
    # Offsets change on whole minutes, and a fast log has far fewer of those than rows.
    minutes, which = np.unique(whole // 60, return_inverse=True)
    local = pd.DatetimeIndex((60 * minutes).astype("datetime64[s]"))
    both = [
        local - local.tz_localize(zone, np.full(len(local), summer), "NaT").tz_convert(None)
        for summer in (True, False)
    ]
    spans = np.array([span.total_seconds() for span in both])[:, which]
    offsets, second_pass = spans.max(axis=0), spans.min(axis=0)
    hourly = len(seconds) > 1 and np.median(np.diff(seconds)) > _HOUR / 2
    for row in np.flatnonzero(offsets[1:] > second_pass[1:]) + 1:
        previous = seconds[row - 1] - offsets[row - 1]
        early, late = seconds[row] - offsets[row], seconds[row] - second_pass[row]
        if early < previous + (_HOUR / 2 if hourly else 0) and previous <= late:
            offsets[row] = second_pass[row]
    return offsets
