"""From a time column's cells to numbers, and to what those numbers mean."""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sysid.common.checks import Array, Mask
from sysid.common.errors import InputError
from sysid.reading.cells import NOT_MEASURED, UNSAVED, as_numbers, is_missing, is_number
from sysid.reading.columns.clocks import (
    is_called_row_number,
    is_zone_column,
    split_clock,
    time_unit,
)
from sysid.reading.columns.floats import NumberParser, unsaved_formula
from sysid.reading.notes import Notes, listed, quoted
from sysid.reading.options import DATE_ORDERS, Options, option
from sysid.reading.table import Cells, Integers, Table, Text, as_text
from sysid.reading.time.calendar import Calendar
from sysid.reading.time.daylight_saving import to_utc
from sysid.reading.time.hhmmss import PACKED_WIDTHS, ticks_more_evenly, unpacked
from sysid.reading.time.numbers import numeric_timebase
from sysid.reading.time.stamps import NoTimeError, StampParser
from sysid.reading.time.timebase import DAY, EPOCH, Timebase
from sysid.reading.zone_letters import KNOWN_LETTERS, offset_in, pair_offsets

_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(T?[0-2]\d[0-5]\d([0-5]\d)?)?")
_COMPACT_FORMATS = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S", 15: "%Y%m%dT%H%M%S"}


class TimeParser:
    """Takes a time column, a date and a clock, or year, month and day, and any finer fields."""

    def __init__(
        self, table: Table, columns: list[int], calendar: Calendar, options: Options, notes: Notes
    ) -> None:
        self._table, self._column, self._calendar = table, columns[0], calendar
        self._options, self._notes = options, notes
        self._has_zone_column = len(columns) > 1 and is_zone_column(table, columns[-1])
        if self._has_zone_column:
            columns = columns[:-1]
        self._letters: dict[str, list[Integers]] = {}  # the lines that have each zone's letters
        head = as_numbers([cell for cell in table.head(columns[0]) if not is_missing(cell)])
        self._format = options.dates if options.dates not in DATE_ORDERS else None
        spanned = self._format and len(columns) == 2  # A format is that of both columns.
        stamp, finer = (columns, {}) if spanned else split_clock(table, columns)
        self._stamp_width = len(stamp)
        self._finer = [
            (NumberParser(table, at, "time", options, notes), unit) for at, unit in finer.items()
        ]
        if not self._format and len(stamp) == 1 and head and _are_compact_dates(head):
            self._format = _COMPACT_FORMATS.get(len(head[0]))
            notes.add(f"Times such as {head[0]} in {table.source} were read as {self._format}.")
        numeric = len(columns) == 1 and 2 * sum(map(is_number, head)) >= len(head)
        self._numbers = None
        if numeric and not self._format:
            self._numbers = NumberParser(table, columns[0], "time", options, notes)
        self._date_fields = [
            NumberParser(table, at, "time", options, notes) for at in stamp if len(stamp) > 2
        ]
        # Numbers, or three rows: the date's code or day number, the seconds, the zone's offset.
        self._parts: list[Array] = []
        self._stamps = StampParser(self._date_code)
        self._lines = np.empty(0, dtype=np.int64)  # of the chunk in hand
        self._has_dates_as_text = False
        self._zone: tzinfo | None = ZoneInfo(options.timezone) if options.timezone else None

    @property
    def reads_numbers(self) -> bool:
        """Whether the column holds plain numbers, and no stamps."""
        return self._numbers is not None

    def feed(self, columns: list[Cells], lines: Integers) -> None:
        parts = self._stamp_parts(columns[: self._stamp_width], lines)
        for letters, rows in self._stamps.lettered:
            self._letters.setdefault(letters, []).append(lines[rows])
        if self._has_zone_column:
            zones = pc.utf8_trim_whitespace(as_text(columns[-1]))
            for letters in KNOWN_LETTERS.intersection(pc.unique(zones).to_pylist()):
                is_own = pc.equal(zones, letters).to_numpy(False)
                self._letters.setdefault(letters, []).append(lines[is_own])
        for (parse, unit), cells in zip(self._finer, columns[self._stamp_width :], strict=False):
            parts[1] += unit * parse(cells, lines)
        self._parts.append(parts)

    def _stamp_parts(self, columns: list[Cells], lines: Integers) -> Array:
        first, self._lines = columns[0], lines
        if len(columns) == 1 and isinstance(first, pd.Series) and first.dtype.kind in "mM":
            self._numbers = None
            return self._typed_parts(first)
        if self._date_fields:
            return self._assembled_parts(columns, lines)
        if self._numbers:
            return self._numbers(first, lines)
        text = _joined(*map(as_text, columns)) if len(columns) == 2 else as_text(first)
        try:
            return self._formatted_parts(text) if self._format else self._stamps(text)
        except NoTimeError as fault:
            raise self._no_time(text[fault.row].as_py(), lines[fault.row]) from None

    def finish(self, lines: Integers) -> tuple[Array, Timebase]:
        """NaN is no time."""
        parts, self._parts = np.concatenate(self._parts, axis=-1), []
        if self._numbers:
            return self._numbers_or_clock(parts)
        days, seconds, offsets = parts
        lettered = {
            letters: np.searchsorted(lines, np.concatenate(own))
            for letters, own in self._letters.items()
        }
        if lettered and not np.isnan(offsets).all():  # As where GMT gives way to BST.
            pair = pair_offsets(["GMT", *lettered]) or {}
            for name, rows in lettered.items():
                offsets[rows[np.isnan(offsets[rows])]] = pair.get(name, np.nan)
            lettered = {}
        timed, dated, zoned = ~np.isnan(seconds), ~np.isnan(days), ~np.isnan(offsets)
        for present, what in ((dated, "date"), (zoned, "time zone")):
            if present.any() and (lacking := timed & ~present).any():
                raise InputError(
                    f"{self._place(lines[lacking.argmax()])} has no {what}, though other rows "
                    "have one. Write every time in the same way."
                )
        if not dated.any():
            if len(lettered) > 1:
                offsets = self._letter_offsets(lettered, lines, timed)
                zoned = timed
            return self._clock_times(seconds - np.nan_to_num(offsets - offsets[zoned.argmax()]))
        known = not self._format or re.search("%[Yy]", self._format) is not None
        if self._has_dates_as_text:
            spread = np.nanmax(seconds) - np.nanmin(seconds)
            numbers, known = self._calendar.days(round_the_clock=spread > DAY / 2)
            days[dated] = numbers[days[dated].astype(int)]
        some_day = int(np.median(days[dated][:1000]))
        values, origin = (days - some_day) * DAY + seconds, some_day * DAY
        letters, rule = list(lettered), None
        if zoned.any():
            values -= offsets
            self._zone = self._zone or timezone(timedelta(seconds=offsets[np.nanargmin(values)]))
        elif self._options.timezone:
            values = self._in_utc(values, origin, lettered, self._options.timezone)
        elif len(lettered) > 1:
            offsets = self._letter_offsets(lettered, lines, timed)
            earliest = np.nanargmin(values - offsets)
            values -= offsets - offsets[earliest]
            letters.sort(key=lambda each: earliest not in lettered[each])
        elif known:
            values[timed], rule = to_utc(
                values[timed], origin, self._options, self._notes, self._table
            )
        return values, Timebase(
            "dates with a zone" if self._zone else "local dates",
            "s",
            "date" if known else "time of day",
            origin,
            self._zone,
            tuple(letters),
            rule,
        )

    def _letter_offsets(self, lettered: dict[str, Integers], lines: Integers, timed: Mask) -> Array:
        """Each row's seconds ahead of UTC, where the letters change within the column."""
        offsets = np.full(len(lines), np.nan)
        pair = pair_offsets(lettered) or {}
        for letters, rows in lettered.items():
            offsets[rows] = pair.get(letters, np.nan)
        if np.isnan(offsets[timed]).any():
            raise InputError(
                f"Stamps in {self._table.source} end in {listed(lettered)}, which do not show how "
                f"far the clock was changed. Give the zone in {option('timezone')}."
            )
        self._notes.add(f"Stamps that end in {listed(lettered)} were taken to be an hour apart.")
        return offsets

    def _in_utc(
        self, values: Array, origin: int, lettered: dict[str, Integers], zone: str
    ) -> Array:
        """A stamp's own letters count for more than the zone's rule."""
        year = (EPOCH + timedelta(seconds=origin)).year
        local = ~np.isnan(values)
        for letters, rows in lettered.items():
            if (offset := offset_in(zone, letters, year)) is not None:
                values[rows] -= offset
                local[rows] = False
        if local.any():
            values[local], _ = to_utc(
                values[local], origin, self._options, self._notes, self._table
            )
        return values

    def _numbers_or_clock(self, numbers: Array) -> tuple[Array, Timebase]:
        table, unit = self._table, time_unit(self._table, self._column)
        seconds = None if unit else unpacked(numbers)
        if seconds is not None:
            times = f"Times such as {np.nanmax(numbers):.10g} in {table.source}"
            if not ticks_more_evenly(seconds, numbers):
                if np.nanmin(numbers) >= 10_000:
                    self._notes.add(
                        f"{times} were read as plain numbers. If they are clock times, give "
                        f"{option('dates', '%H%M%S')}."
                    )
            elif np.nanmax(numbers) >= 10_000:
                self._notes.add(f"{times} were read as hours, minutes and seconds (HHMMSS).")
                return self._clock_times(seconds)
            else:
                self._doubt_short_clock(times)
        timebase = numeric_timebase(numbers, unit, table.source, self._notes)
        counts_rows = timebase.unit is None and is_called_row_number(table, self._column)
        return numbers, Timebase("numbers") if counts_rows else timebase

    def _doubt_short_clock(self, times: str) -> None:
        doubt = (
            f"{times} skip from 59 to 00, like a clock without its colons. If they are one, give "
            f"{option('dates', '%H%M')} or {option('dates', '%M%S')}."
        )
        if not self._options.time:
            raise InputError(f"{doubt} If not, name the column in {option('time')}.")
        self._notes.warn(f"{doubt} They were read as plain numbers.")

    def _clock_times(self, seconds: Array) -> tuple[Array, Timebase]:
        """Times of day, which start again at midnight, or else durations."""
        if self._stamps.hours_and_minutes:
            self._notes.add(
                f"Times in {self._table.source} were read as hours:minutes. "
                f"For minutes:seconds give {option('dates', '%M:%S')}."
            )
        timed = ~np.isnan(seconds)
        steps = np.diff(seconds[timed])
        if self._stamps.durations or not len(steps) or np.nanmax(seconds) > DAY:
            return seconds, Timebase("clock times", "s", "number")
        forward = 1 if np.sign(steps).sum() >= 0 else -1
        midnights = np.cumsum(forward * steps <= -DAY / 2)
        seconds[np.flatnonzero(timed)[1:]] += forward * DAY * midnights
        if midnights[-1]:
            self._notes.add(f"The clock in {self._table.source} was taken to pass midnight.")
        return seconds, Timebase("clock times", "s", "time of day")

    def _date_code(self, date: str, row: int) -> int:
        calendar, self._has_dates_as_text = self._calendar, True
        if date not in calendar.codes:
            if UNSAVED in date:
                raise NoTimeError(row)
            calendar.codes[date] = len(calendar.codes)
            calendar.places.append(self._place(self._lines[row]))
        return calendar.codes[date]

    def _formatted_parts(self, text: Text) -> Array:
        cells, pattern = text.to_pandas().str.strip(), str(self._format)
        cells = cells.mask(cells.str.lower().isin(NOT_MEASURED))
        if width := PACKED_WIDTHS.get(pattern):  # Stored as a number, 00:15 has become 15.
            cells = cells.str.removesuffix(".0").str.zfill(width)
        try:
            stamps = pd.to_datetime(cells, format=pattern, errors="coerce", utc="%z" in pattern)
        except (ValueError, re.error) as error:
            raise InputError(f"{option('dates')} is no usable format: {error}") from None
        if (failed := (stamps.isna() & cells.notna()).to_numpy()).any():
            raise NoTimeError(int(failed.argmax()))
        parts = self._typed_parts(stamps)
        if not re.search("%[djYy]", pattern):
            parts[0] = np.nan
        return parts

    def _assembled_parts(self, columns: list[Cells], lines: Integers) -> Array:
        year, month, day = (
            parse(c, lines) for parse, c in zip(self._date_fields, columns, strict=True)
        )
        year = year + np.select([year < 69, year < 100], [2000, 1900])
        dates = pd.to_datetime({"year": year, "month": month, "day": day}, errors="coerce")
        if (failed := dates.isna().to_numpy() & ~np.isnan(day)).any():
            row = failed.argmax()
            raise self._no_time(f"{year[row]:g}-{month[row]:g}-{day[row]:g}", lines[row])
        return self._typed_parts(dates)

    def _typed_parts(self, stamps: pd.Series) -> Array:
        zone = getattr(stamps.dtype, "tz", None)
        values = (stamps.dt.tz_convert(None) if zone else stamps).to_numpy()
        absent, second = np.full(len(values), np.nan), np.timedelta64(1, "s")
        if values.dtype.kind == "m":
            self._stamps.durations = True
            return np.array([absent, values / second, absent])
        self._zone = self._zone or zone
        midnights = values.astype("datetime64[D]")
        days = (midnights - np.datetime64(0, "D")) / np.timedelta64(1, "D")
        return np.array([days, (values - midnights) / second, 0 * days if zone else absent])

    def _no_time(self, text: str, line: int) -> InputError:
        if UNSAVED in text:
            return unsaved_formula(self._place(line))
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
        return all(datetime.strptime(cell, _COMPACT_FORMATS[len(cells[0])]) for cell in cells)
    except ValueError:
        return False


def _joined(dates: Text, clocks: Text) -> Text:
    """Workbooks and data frames give a bare date a midnight of its own."""
    if pc.any(pc.ends_with(dates, " 00:00:00")).as_py():
        dates = pc.replace_substring(dates, " 00:00:00", "")
    stamps = pc.binary_join_element_wise(dates, clocks, " ")
    short = pc.unique(clocks.filter(pc.less(pc.binary_length(clocks), 5)))
    absent = list(filter(is_missing, short.to_pylist()))
    return pc.if_else(pc.is_in(clocks, pa.array(absent)), "", stamps) if absent else stamps
