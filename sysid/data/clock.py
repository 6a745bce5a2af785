"""A log's clock: its unit of time and its first stamp, as numbers and as text."""

import math
import re
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from sysid.common.checks import positive_number
from sysid.common.errors import InputError

Stamp = datetime | time | float  # a date, a time of day, or a number in the unit of time

SECONDS = {"ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
ANY_DAY = date(2000, 1, 1)  # for arithmetic on times of day

_SPELLINGS = {
    "ns": r"ns|nsecs?|nanos(econds?)?",
    "µs": r"[uμ](s|secs?)|micros(econds?)?",
    "ms": r"ms|mse[ck]s?|millis(econds?|ekunden)?",
    "s": r"s|se[ckg]s?|seconds?|sekunden?|secondes|segundos|secondi|秒|сек",
    "min": r"mins?|minut(es?|en|os|i)|分钟?|мин",
    "h": r"h|hrs?|hours?|stunden?|heures?|horas?|小时|ч",
    "d": r"d|days?|tage?|jours?|d[ií]as",
}
_WITH_UNIT = re.compile(r"\s*([\d.]+(?:[eE][+-]?\d+)?)\s*(\D*?)\s*")


def unit_named(word: str) -> str | None:
    """The key of `SECONDS` that a word such as "msec" or "Hours" stands for."""
    word = word.casefold()
    return next((unit for unit, names in _SPELLINGS.items() if re.fullmatch(names, word)), None)


def converted(length: float, unit: str, to: str) -> float:
    """Rounded, so that 50 ms is 0.05 s and not 0.05000000000000001."""
    return length if unit == to else float(f"{length * SECONDS[unit] / SECONDS[to]:.15g}")


def checked_duration(name: str, value: Any) -> tuple[float, str | None]:
    """A positive length of time and its unit, from a number, a timedelta or text like "50ms"."""
    if isinstance(value, timedelta | np.timedelta64):
        second: Any = (
            timedelta(seconds=1) if isinstance(value, timedelta) else np.timedelta64(1, "s")
        )
        return positive_number(name, value / second), "s"
    if not isinstance(value, str):
        return positive_number(name, value), None
    with suppress(ValueError):
        if (parts := _WITH_UNIT.fullmatch(value)) and (not parts[2] or unit_named(parts[2])):
            return positive_number(name, float(parts[1])), unit_named(parts[2])
    raise InputError(
        f"{name} must be a positive number, alone or with a unit ({', '.join(SECONDS)}) as in "
        f"'50ms', not {value!r}."
    )


def checked_unit(value: Any) -> str:
    if isinstance(value, str) and (unit := unit_named(value)):
        return unit
    raise InputError(f"time_unit must be one of {', '.join(SECONDS)}, not {value!r}.")


def checked_stamp(value: Any) -> Stamp:
    """Also from ISO text, in which a zone's name may follow in brackets, as in RFC 9557."""
    with suppress(ValueError, KeyError, OSError):
        if isinstance(value, np.datetime64):
            return datetime.fromisoformat(str(value.astype("datetime64[us]")))
        if isinstance(value, datetime):  # A subclass may hold nanoseconds, or no time at all.
            moment = datetime.combine(value.date(), value.timetz())
            name = getattr(
                moment.tzinfo, "zone", None
            )  # pytz's zones have one, and a fixed offset.
            return moment.astimezone(ZoneInfo(name)) if name else moment
        if isinstance(value, date):
            return datetime.combine(value, time())
        if isinstance(value, time):
            return value
        if isinstance(value, str):
            text, _, zone = value.removesuffix("]").partition("[")
            stamp = (time if text[2:3] == ":" else datetime).fromisoformat(text)
            if zone and isinstance(stamp, datetime):
                return stamp.astimezone(ZoneInfo(zone))
            return stamp
        if isinstance(value, Real) and math.isfinite(value):
            return float(value)
    raise InputError(
        f"start must be a stamp such as '2024-03-14 09:00', a time of day or a number, "
        f"not {value!r}."
    )


def stored_stamp(stamp: Stamp | None) -> str | float | None:
    """A form that JSON can hold and `checked_stamp` reads."""
    if not isinstance(stamp, datetime | time):
        return stamp
    zone = stamp.tzinfo.key if isinstance(stamp.tzinfo, ZoneInfo) else None
    return stamp.isoformat() + (f"[{zone}]" if zone else "")


def later(stamp: Stamp, length: float, unit: str | None) -> Stamp:
    """The stamp after `length` units of time have passed, whatever daylight saving does."""
    if not isinstance(stamp, datetime | time):
        return stamp + length
    elapsed = timedelta(seconds=length * SECONDS[unit or "s"])
    if isinstance(stamp, time):
        return (datetime.combine(ANY_DAY, stamp) + elapsed).time()
    if stamp.tzinfo is None:
        return stamp + elapsed
    return (stamp.astimezone(UTC) + elapsed).astimezone(stamp.tzinfo)


def readable_unit(length: float, unit: str) -> str:
    """The largest unit in which `length` is a handy number: 90 s, 39.6 h, 4 d."""
    seconds = abs(length) * SECONDS[unit]
    least = {"min": 2, "h": 2, "d": 3}
    fitting = [
        name for name, size in SECONDS.items() if seconds >= 0.9995 * least.get(name, 1) * size
    ]
    return fitting[-1] if fitting and math.isfinite(seconds) else unit


def duration_text(length: float, unit: str | None, digits: int = 3) -> str:
    """142671 seconds are "39.6 h". With no unit, the plain number."""
    if unit is None or not math.isfinite(length):
        return f"{length:.{max(digits, 6)}g}"
    shown = readable_unit(length, unit)
    rounded = float(f"{converted(length, unit, shown):.{digits}g}")
    return f"{rounded:.12g} {shown}"


def stamp_text(stamp: Stamp, unit: str | None) -> str:
    if not isinstance(stamp, datetime | time):
        return f"time {stamp:.12g} {unit or ''}".rstrip()
    return re.sub(r"(\.\d+?)0*(?!\d)", r"\1", str(stamp))
