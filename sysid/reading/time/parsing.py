"""From a time column's cells to numbers."""

import datetime
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.reading.cells import is_missing, is_number
from sysid.reading.columns.floats import NumberParser
from sysid.reading.notes import Notes, quoted
from sysid.reading.options import DATE_ORDERS, Options, option
from sysid.reading.table import Cells, Integers, Table, as_text
from sysid.reading.time.calendar import day_numbers
from sysid.reading.time.daylight_saving import to_utc
from sysid.reading.time.hhmmss import DAY, PACKED_WIDTHS, ticks_more_evenly, unpacked

_CLOCK = re.compile(
    r"(\d{1,9}):(\d\d?)(?::(\d\d?))?(?:[.,:](\d+))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(z\b|utc|gmt)?(?:([+-]\d\d?):?(\d\d)?)?(?:\s*(?-i:[A-Z]{3,4})$)?",
    re.IGNORECASE,
)
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(T?[0-2]\d[0-5]\d([0-5]\d)?)?")
_COMPACT_FORMATS = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S", 15: "%Y%m%dT%H%M%S"}


@dataclass(frozen=True)
class Times:
    """`origin + values`, kept apart so that a stamp's microseconds survive. NaN is no time."""

    values: Array
    kind: str  # "numbers", or seconds from "clock times", "local dates" or "dates with a zone"
    origin: int = 0


class TimeParser:
    """Takes the time column, or a date and a clock column, chunk by chunk."""

    def __init__(self, table: Table, columns: list[int], options: Options, notes: Notes) -> None:
        self._table, self._column, self._options, self._notes = table, columns[0], options, notes
        head = [cell for cell in as_text(table.head(columns[0])) if not is_missing(cell)]
        self._format = options.dates if options.dates not in DATE_ORDERS else None
        if not self._format and len(columns) == 1 and head and _are_compact_dates(head):
            self._format = _COMPACT_FORMATS.get(len(head[0]))
            notes.add(f"Times such as {head[0]} in {table.source} were read as {self._format}.")
        numeric = len(columns) == 1 and 2 * sum(map(is_number, head)) >= len(head)
        self._numbers = None
        if numeric and not self._format:
            self._numbers = NumberParser(table, columns[0], replace(options, missing=()), notes)
        # Each part has a row of (date's code or day number, seconds, zone's offset) for each cell.
        self._parts: list[Array] = []
        self._dates: dict[str, int] = {}
        self._date_places: list[str] = []
        self._hours_and_minutes = False

    def feed(self, columns: list[Cells], lines: Integers) -> None:
        first = columns[0]
        if len(columns) == 1 and isinstance(first, pd.Series) and first.dtype.kind in "mM":
            self._numbers = None
            self._parts.append(_typed_parts(first))
        elif self._numbers:
            self._parts.append(self._numbers(first, lines))
        else:
            texts = as_text(first)
            if len(columns) == 2:
                texts = list(map(_joined, texts, as_text(columns[1])))
            parse = self._formatted_parts if self._format else self._text_parts
            self._parts.append(parse(texts, lines))

    def finish(self, lines: Integers, *, needs_calendar: bool) -> Times:
        """`needs_calendar` says that the date itself matters, not only the time elapsed."""
        if self._numbers:
            return self._numbers_or_clock(np.concatenate(self._parts))
        days, seconds, offsets = np.concatenate(self._parts).T
        timed, dated, zoned = ~np.isnan(seconds), ~np.isnan(days), ~np.isnan(offsets)
        for present, what in ((dated, "date"), (zoned, "time zone")):
            if present.any() and (lacking := timed & ~present).any():
                raise InputError(
                    f"{self._place(lines[lacking.argmax()])} has no {what}, though other rows "
                    "have one. Write every time in the same way."
                )
        if zoned.any():
            seconds = seconds - offsets
        if not dated.any():
            return Times(self._across_midnight(seconds), "clock times")
        if self._dates:
            exact = needs_calendar or self._options.timezone is not None
            numbers = day_numbers(
                list(self._dates), self._date_places, self._options, self._notes, exact=exact
            )
            days[dated] = numbers[days[dated].astype(int)]
        first_day = int(np.median(days[dated]))
        values, origin = (days - first_day) * DAY + seconds, first_day * DAY
        if not zoned.any():
            values[timed] = to_utc(values[timed], origin, self._options, self._notes, self._table)
        anchored = zoned.any() or self._options.timezone
        return Times(values, "dates with a zone" if anchored else "local dates", origin)

    def _numbers_or_clock(self, numbers: Array) -> Times:
        seconds = unpacked(numbers)
        if seconds is None:
            return Times(numbers, "numbers")
        times = f"Times such as {np.nanmax(numbers):.10g} in {self._table.source}"
        has_hours = np.nanmax(numbers) >= 10_000
        if not ticks_more_evenly(seconds, numbers):
            if np.nanmin(numbers) >= 10_000:
                self._notes.add(
                    f"{times} were read as plain numbers. If they are clock times, give "
                    f"{option('dates', '%H%M%S')}."
                )
            return Times(numbers, "numbers")
        if has_hours:
            self._notes.add(f"{times} were read as hours, minutes and seconds (HHMMSS).")
            return Times(self._across_midnight(seconds), "clock times")
        doubt = (
            f"{times} skip from 59 to 00, like a clock without its colons. If they are one, give "
            f"{option('dates', '%H%M')} or {option('dates', '%M%S')}."
        )
        if not self._options.time:
            raise InputError(f"{doubt} If not, name the column in {option('time')}.")
        self._notes.warn(f"{doubt} They were read as plain numbers.")
        return Times(numbers, "numbers")

    def _text_parts(self, texts: Sequence[str], lines: Integers) -> Array:
        return np.array(list(map(self._text_part, texts, lines))).reshape(-1, 3)

    def _text_part(self, text: str, line: int) -> tuple[float, float, float]:
        clock = _CLOCK.search(text)
        if clock is None:
            if is_missing(text):
                return math.nan, math.nan, math.nan
            return self._date_code(text, line), 0.0, math.nan
        hour, minute, second, fraction, half, utc, zone_hours, zone_minutes = clock.groups()
        date = text[: clock.start()] + text[clock.end() :]
        code = self._dates.get(date)
        if code is None:
            code = self._date_code(date, line) if date.strip() else None
        if second is None and code is None:
            if fraction is None:
                self._hours_and_minutes = True
            else:
                hour, minute, second = "0", hour, minute
        hours, minutes, seconds = int(hour), int(minute), int(second or 0)
        overflows = (minutes > 59 and hour != "0") or seconds > 60
        if overflows or (half and hours > 12) or (code is not None and hours > 24):
            raise self._no_time(text, line)
        if half:
            hours = hours % 12 + 12 * (half in "pP")
        offset = 0.0 if utc else math.nan
        if zone_hours:
            size = 3600 * abs(int(zone_hours)) + 60 * int(zone_minutes or 0)
            offset = -size if zone_hours[0] == "-" else size
        elapsed = 3600 * hours + 60 * minutes + seconds + (float("." + fraction) if fraction else 0)
        return math.nan if code is None else code, elapsed, offset

    def _date_code(self, date: str, line: int) -> int:
        if date not in self._dates:
            self._dates[date] = len(self._dates)
            self._date_places.append(self._place(line))
        return self._dates[date]

    def _formatted_parts(self, texts: Sequence[str], lines: Integers) -> Array:
        cells = pd.Series([None if is_missing(text) else text.strip() for text in texts])
        pattern = str(self._format)
        if width := PACKED_WIDTHS.get(pattern):  # Stored as a number, 00:15 has become 15.
            cells = cells.map(lambda cell: cell.removesuffix(".0").zfill(width), na_action="ignore")
        try:
            stamps = pd.to_datetime(cells, format=pattern, errors="coerce", utc="%z" in pattern)
        except (ValueError, re.error) as error:
            raise InputError(f"{option('dates')} is no usable format: {error}") from None
        if (failed := (stamps.isna() & cells.notna()).to_numpy()).any():
            raise self._no_time(texts[failed.argmax()], lines[failed.argmax()])
        parts = _typed_parts(stamps)
        if not re.search("%[dj]", pattern) and "%H" in pattern:
            parts[:, 0] = np.nan
        return parts

    def _across_midnight(self, seconds: Array) -> Array:
        if self._hours_and_minutes:
            self._notes.add(
                f"Times in {self._table.source} were read as hours:minutes. "
                f"For minutes:seconds give {option('dates', '%M:%S')}."
            )
        timed = ~np.isnan(seconds)
        steps = np.diff(seconds[timed])
        if len(steps) and np.nanmax(seconds) <= DAY:
            forward = 1 if np.sign(steps).sum() >= 0 else -1
            midnights = np.cumsum(forward * steps <= -DAY / 2)
            seconds[np.flatnonzero(timed)[1:]] += forward * DAY * midnights
            if midnights[-1]:
                self._notes.add(f"The clock in {self._table.source} was taken to pass midnight.")
        return seconds

    def _no_time(self, text: str, line: int) -> InputError:
        return InputError(
            f"{self._place(line)} holds {quoted(text)}, which is not a time. Correct it, or give "
            f"the format in {option('dates')}."
        )

    def _place(self, line: int) -> str:
        return self._table.place(line, self._column)


def _are_compact_dates(cells: list[str]) -> bool:
    """Like 20240131. A counter of that size soon leaves the calendar."""
    if not all(map(_COMPACT_DATE.fullmatch, cells)) or len(cells[0]) not in _COMPACT_FORMATS:
        return False
    try:
        return all(datetime.datetime.strptime(c, _COMPACT_FORMATS[len(cells[0])]) for c in cells)
    except ValueError:
        return False


def _joined(date: str, clock: str) -> str:
    """Workbooks and data frames give a bare date a midnight of its own."""
    return "" if is_missing(clock) else f"{date.removesuffix(' 00:00:00')} {clock}"


def _typed_parts(stamps: pd.Series) -> Array:
    zoned = getattr(stamps.dtype, "tz", None) is not None
    values = (stamps.dt.tz_convert(None) if zoned else stamps).to_numpy()
    elapsed = values if values.dtype.kind == "m" else values - np.datetime64(0, "s")
    whole_days = elapsed.astype("timedelta64[D]")
    days, seconds = (
        whole_days / np.timedelta64(1, "D"),
        (elapsed - whole_days) / np.timedelta64(1, "s"),
    )
    return np.column_stack([days, seconds, days * (0 if zoned else np.nan)])
