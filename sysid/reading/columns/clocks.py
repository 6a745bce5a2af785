"""Recognising time columns that nobody named, so that absent rows do not go unnoticed."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import pairwise, takewhile

import numpy as np
import pandas as pd

from sysid.common.checks import Array
from sysid.data.clock import unit_named
from sysid.data.names import folded, without_unit
from sysid.reading.cells import (
    UNSAVED,
    as_numbers,
    is_clock,
    is_date,
    is_missing,
    is_number,
    is_time,
    usual_unit,
)
from sysid.reading.lookup import is_time_name, words_of
from sysid.reading.table import Table
from sysid.reading.zone_letters import KNOWN_LETTERS

_SURELY_TIME = re.compile(
    r"(t|ts|time|zeit|temps|tiempo|elapsed)([ _/].*)?|.*time ?(stamp)?|date|datum|yyyymmdd"
    r"|x_value"  # LabVIEW's
)
_ROW_NUMBER = r"k|step|sample|index|unnamed: 0|"
_COUNTER = re.compile(rf"sec(ond)?s?|minutes|hours?|days?|millis|{_ROW_NUMBER}")
_SHORT_NAME = re.compile(r"(ts?)(?:[\W_]+(?:in )?(.*?)\W*)?", re.IGNORECASE)
_BRACKETED = re.compile(r"[(\[]\s*([^()\[\]]*?)\s*[)\]]$")
_STAMP_LIKE = re.compile(r"\d:\d\d|\d[-/.]\d\d?[-/.]\d|\d\W* [^\W\d]{3,}\W* (19|20)\d\d")
_STRUCT_PREFIX = re.compile(r"^(\w+\.)+(?=\w+$)")
_TIMER = re.compile(r"(step|cycle|phase|segment|stage|state|lap)[ _-]?(time|duration|[(\[]).*")
_COMPACT_DAY = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d")
_DATE_FIELDS = (
    "year|yr|yy|yyyy|jahr|annee|ano",
    "month|mon?|mm|monat|mois|mes",
    "day|dy|dd|tag|jour|dia",
)
_CLOCK_FIELDS = (  # their names, their unit in seconds, and their largest value
    ("hour([ _]?ending)?|he|hr|hh?|stunde|heure|hora|uur", 3600.0, 24),
    ("minut[eo]|min|mm|mn", 60.0, 59),
    ("second|sec|ss?|sekunde", 1.0, 61),
    ("ms|msec|milli(second)?s?", 1e-3, 999),
)
_DEGREES = re.compile(r"(°|o|deg\w* ?)?[cfk]")
_BEYOND_TEMPERATURES = 1e6
_MOST_CANDIDATES = 200
_GLANCE = 50  # rows that show what kind of column it is


def plain_time(table: Table, taken: Collection[int]) -> list[int]:
    """The first stamps that change; else a column called time; else one that counts."""
    free = _free(table, taken)
    timers = [column for column in free if _is_timer(table, column)]
    for columns in ([column for column in free if column not in timers], timers):
        for fits in (_has_stamps, _is_called_time, _ticks_in_time, _is_counter):
            if fits is _ticks_in_time and (date := _calendar_fields(table, taken)):
                return date + _finer_fields(table, date, taken)
            if found := [column for column in columns if fits(table, column)]:
                return [next(c for c in found if not _restarts_beside(table, c, found))]
    return []


def time_by_one_row(table: Table, taken: Collection[int]) -> list[int]:
    """As `plain_time`, before any column can be seen to move on. Counters are no time here."""
    free = [column for column in _free(table, taken) if not _is_timer(table, column)]
    stamps = [column for column in free if holds(table, column, is_time)]
    if stamps:
        return stamps[:1]
    if date := _calendar_fields(table, taken):
        return date + _finer_fields(table, date, taken)
    for column in free:
        name = table.names[column]
        if short := _SHORT_NAME.fullmatch(name):
            if not _may_be_temperature(table, column, short):
                return [column]
        elif _SURELY_TIME.fullmatch(without_unit(name)):
            return [column]
    return []


def unnamed_rival(table: Table, time: list[int], taken: Collection[int]) -> int | None:
    """Another clock of its kind with other times, where no name shows which is meant."""

    def is_rival(column: int) -> bool:
        if table.names[column] or table.head(column) == table.head(time[0]):
            return False
        if _has_stamps(table, time[0]):
            return _has_stamps(table, column)
        steps = _steps(table, column)
        return _even(steps) or bool(np.all(steps > 0) and _overlap(table, time[0], column))

    if table.names[time[0]]:
        return None
    return next(filter(is_rival, passed_over(table, [*taken, *time])), None)


def passed_over(table: Table, taken: Collection[int]) -> list[int]:
    """Columns that rise like a clock, or look like stamps, though nothing shows them to be one."""

    def looks_like_time(column: int) -> bool:
        head, steps = table.head(column), _steps(table, column)
        if holds(table, column, lambda cell: _STAMP_LIKE.search(cell) is not None):
            return len(set(head)) > 1
        if not len(steps):  # Text whose numbers rise, as in PT5S or 2024-03.
            numbers = [[int(n[:18]) for n in re.findall("[0-9]+", cell)] for cell in head[:_GLANCE]]
            return len(head) > 3 and all(a < b for a, b in pairwise(numbers))
        # A coarse clock stands still for some rows, and a log may run newest first.
        ticks = steps[steps != 0]
        one_way = len(ticks) > 2 and (np.all(ticks > 0) or np.all(ticks < 0))
        return len(steps) > 2 and (_rises(steps) or bool(one_way and _even(ticks)))

    found = (c for c in _free(table, taken) if c != table.index and looks_like_time(c))
    return sorted(found, key=lambda column: not _even((steps := _steps(table, column))[steps != 0]))


def sibling_clocks(
    table: Table, taken: Collection[int], *, any_name: bool = False
) -> list[list[int]]:
    """Time columns of one kind that lie among the channels, as in `t1, x1, t2, x2`."""
    free = sorted(c for c in set(_free(table, taken)) - {table.index} if not _is_timer(table, c))
    stamped = [whole_clock(table, [c], taken) for c in free if _has_stamps(table, c)]
    kinds = {"stamps": [list(clock) for clock in dict.fromkeys(map(tuple, stamped))]}
    for column in free:
        name, steps = table.names[column], np.diff(_values(table, column, _GLANCE))
        if not _rises(steps):
            continue
        lettered = (any_name or re.fullmatch(r"t(\d+|[ _].+)", name)) and _even(steps)
        if lettered or _is_called_time(table, column) or _ticks_in_time(table, column):
            kinds.setdefault("called time", []).append([column])
        elif _even(steps) and (not name or table.names.count(name) > 1):
            kinds.setdefault(f"called {name!r}", []).append([column])
    for clocks in kinds.values():
        firsts = [clock[0] for clock in clocks]
        clocks = [clock for clock in clocks if not _restarts_beside(table, clock[0], firsts)]
        if not all(_namesake(table, column, clocks) for column in taken):
            clocks = [
                c for at, c in enumerate(clocks) if not at or min(c) > max(clocks[at - 1]) + 1
            ]
        if len(clocks) > 1 and all(_overlap(table, clocks[0][0], clock[0]) for clock in clocks):
            return clocks
    return []


def clock_of(table: Table, column: int, clocks: Sequence[list[int]]) -> list[int]:
    """The one that bears the channel's name; else the one that opens or closes its columns."""
    if namesake := _namesake(table, column, clocks):
        return namesake
    if min(clocks[0]) > 0 and max(clocks[-1]) >= _width(table) - 1:
        return next((clock for clock in clocks if clock[0] > column), clocks[-1])
    return next((clock for clock in reversed(clocks) if clock[0] < column), clocks[0])


def belong_to_channels(table: Table, columns: list[int], clocks: Sequence[list[int]]) -> bool:
    """Whether the names say so, or the columns come in groups of one size with a clock in each."""
    stride, *others = set(np.diff([clock[0] for clock in clocks]))
    spare = _width(table) - stride * len(clocks)  # A row counter may come first.
    grouped = not others and -stride < spare <= (clocks[0][0] == 1)
    return grouped or all(_namesake(table, column, clocks) for column in columns)


def time_unit(table: Table, column: int) -> str | None:
    """From the units row, the cells, or a name such as "t (ms)", "TimeSec" or "hours"."""
    name = table.names[column]
    if stated := _stated_unit(table, column):
        return unit_named(stated)
    words = words_of(name)
    if not words or len(name) == 1:  # A lone letter, such as s or h, is rather a channel's name.
        return None
    if unit := unit_named(words[-1]):
        return unit
    if len(name) > 4 and words[0].endswith("s"):  # as in "seconds since start"
        return unit_named(words[0])
    return None


def is_in_degrees(table: Table, column: int) -> bool:
    return _DEGREES.fullmatch(folded(_stated_unit(table, column))) is not None


def is_called_row_number(table: Table, column: int) -> bool:
    """Such as "sample", or a data frame's own index. In a file with no header, nothing says so."""
    if not re.fullmatch(_ROW_NUMBER, folded(table.names[column])) or holds(table, column, is_time):
        return False
    return column == table.index or any(
        name and table.head(at) for at, name in enumerate(table.names)
    )


def has_no_unit(table: Table, column: int) -> bool:
    return folded(table.names[column]) in ("", "t", "time") and not _stated_unit(table, column)


def whole_clock(table: Table, time: list[int], taken: Collection[int] = ()) -> list[int]:
    """With the neighbours that belong to it: the date first, then the clock, then finer fields."""
    if len(time) == 2:
        time = sorted(time, key=lambda c: (holds(table, c, is_clock), not holds(table, c, is_day)))
    elif len(time) == 1:
        (at,) = time
        for date, clock in ((at, at + 1), (at - 1, at), (at, at - 1), (at + 1, at)):
            inside = min(date, clock) >= 0 and max(date, clock) < len(table.names)
            if inside and holds(table, date, is_day) and holds(table, clock, is_clock):
                time = [date, clock]
                break
        time = time + _finer_fields(table, time, taken)
    if time and holds(table, time[0], is_time):
        after = max(time) + 1
        if after < len(table.names) and after not in taken and is_zone_column(table, after):
            return [*time, after]
    return time


def is_zone_column(table: Table, column: int) -> bool:
    """Of letters such as CST and CDT, which belong to the stamp before them."""
    return holds(table, column, KNOWN_LETTERS.__contains__)


def finer_clock(table: Table, time: list[int], taken: Collection[int]) -> list[int]:
    """A column of elapsed time that moves on where the stamps stand still, or else `time`."""
    stamps = list(zip(*map(table.head, time), strict=True))
    if not holds(table, time[0], is_time):
        return time
    still = np.array([earlier == later for earlier, later in pairwise(stamps)], dtype=bool)
    if not still.any():
        return time
    finer = []
    for column in _free(table, [*taken, *time]):
        if _is_timer(table, column):
            continue
        if _is_called_time(table, column) or _ticks_in_time(table, column):
            steps = _steps(table, column)
            if len(steps) == len(still) and np.mean(steps[still] > 0) > 0.5:
                finer.append((np.count_nonzero(steps < 0), column))
    return [min(finer)[1]] if finer else time


def split_clock(table: Table, time: list[int]) -> tuple[list[int], dict[int, float]]:
    """The columns of the stamp, and those of the finer fields with their units in seconds."""
    for width in range(1, min(len(time), 4)):
        if len(fields := _fields(table, time[:width], time[width:])) == len(time) - width:
            return time[:width], fields
    return time, {}


def holds(table: Table, column: int, looks_right: Callable[[str], bool]) -> bool:
    cells = [cell for cell in table.head(column)[:_GLANCE] if not is_missing(cell)]
    return 2 * sum(map(looks_right, cells)) > len(cells)


def is_day(cell: str) -> bool:
    return is_date(cell.removesuffix(" 00:00:00")) or _COMPACT_DAY.fullmatch(cell) is not None


def _free(table: Table, taken: Collection[int]) -> list[int]:
    candidates = [table.index, *range(min(len(table.names), _MOST_CANDIDATES))]
    return [column for column in candidates if column is not None and column not in taken]


def _calendar_fields(table: Table, taken: Collection[int]) -> list[int]:
    """Year, month and day side by side."""
    names = [without_unit(name) for name in table.names[:_MOST_CANDIDATES]]
    for first in range(len(names) - 2):
        fields = list(range(first, first + 3))
        if all(map(re.fullmatch, _DATE_FIELDS, names[first:])) and set(fields).isdisjoint(taken):
            return fields
    return []


def _finer_fields(table: Table, stamp: list[int], taken: Collection[int]) -> list[int]:
    """Beside a date that never repeats, Hour is more likely a channel."""
    width = len(table.names)
    hours = [at for at in _free(table, taken) if folded(table.names[at]) == "hour"]
    for first in (max(stamp) + 1, *hours):
        following = takewhile(lambda column: column not in taken, range(first, width))
        if found := list(_fields(table, stamp, following)):
            head = table.head(stamp[-1])
            return found if len(set(head)) < len(head) or len(stamp) == 3 else []
    return []


def _fields(table: Table, stamp: list[int], columns: Iterable[int]) -> dict[int, float]:
    """A date may go on with the hour and so on, and a clock with the milliseconds."""
    fields: Sequence[tuple[str, float, int]]
    if len(stamp) == 3 or holds(table, stamp[-1], is_day):
        fields = _CLOCK_FIELDS
    elif holds(table, stamp[-1], is_time):
        fields = _CLOCK_FIELDS[-1:]
    else:
        return {}
    found = {}
    for column, (names, seconds, most) in zip(columns, fields, strict=False):
        if not re.fullmatch(names, without_unit(table.names[column])):
            break
        values = _values(table, column)[:-1]  # The last may be a total.
        if not holds(table, column, is_number) or np.any(values > most):
            break
        found[column] = seconds
    return found


def _is_timer(table: Table, column: int) -> bool:
    """It counts within each step of a programme, so it is the clock only if no other is."""
    return _TIMER.fullmatch(folded(table.names[column])) is not None


def _restarts_beside(table: Table, column: int, clocks: Sequence[int]) -> bool:
    """A timer of any name starts again, while another clock keeps its pace and goes on."""
    if len(clocks) < 2 or not np.any((own := _steps(table, column)) < 0):
        return False
    steady = (steps for clock in clocks if len(steps := _steps(table, clock)) and steps.min() >= 0)
    return any(np.isclose(np.median(steps), np.median(own), 0.01, 0) for steps in steady)


def _namesake(table: Table, column: int, clocks: Sequence[list[int]]) -> list[int] | None:
    words = set(words_of(without_unit(table.names[column])))
    found = [clock for clock in clocks if words and words <= set(words_of(table.names[clock[0]]))]
    return found[0] if len(found) == 1 else None


def _width(table: Table) -> int:
    return next(at + 1 for at in reversed(range(len(table.names))) if any(table.head(at)) or not at)


def _stated_unit(table: Table, column: int) -> str:
    bracketed = _BRACKETED.search(table.names[column])
    stated = table.units.get(column) or (bracketed and bracketed[1])
    return stated or usual_unit(table.head(column)[:20])


def _has_stamps(table: Table, column: int) -> bool:
    head = table.head(column)
    if head and is_day(head[0]) and _finer_fields(table, [column], ()):
        return True
    numeric = all(map(is_number, head[:3]))
    return not numeric and holds(table, column, is_time) and len(set(head)) > 1


def _is_called_time(table: Table, column: int) -> bool:
    name = _STRUCT_PREFIX.sub("", table.names[column])
    if not _SURELY_TIME.fullmatch(without_unit(name)):
        return False
    # Stamps in a form that cannot be read should be reported, not passed over.
    if holds(table, column, lambda cell: re.search(r"\d:\d\d", cell) is not None):
        return len(set(table.head(column))) > 1
    if (short := _SHORT_NAME.fullmatch(name)) and _may_be_temperature(table, column, short):
        return False
    steps = _steps(table, column)
    unsaved = UNSAVED in table.head(column)
    return unsaved or abs(np.sign(steps).sum()) > 0.4 * np.count_nonzero(steps)


def _ticks_in_time(table: Table, column: int) -> bool:
    """A looser name, such as "Duration" or "X (ms)", needs the column to rise as well."""
    name = _STRUCT_PREFIX.sub("", table.names[column])
    if _SHORT_NAME.fullmatch(name):
        return False
    unit = _stated_unit(table, column)
    if not unit and len(name) > 1:
        unit = name
    if not unit_named(unit) and not is_time_name(name):
        return False
    steps = _steps(table, column)
    return _rises(steps) and (is_time_name(name) or _even(steps))


def _may_be_temperature(table: Table, column: int, name: re.Match[str]) -> bool:
    """T, t_out and t (°C) may. A unit of time settles it, and so do even steps from zero."""
    letters, suffix = name[1], name[2] or ""
    unit = folded(_stated_unit(table, column) or suffix)
    if unit_named(unit):
        # T_s and T_h are a surface and a heater.
        return letters[0] == "T" and "_" in name[0] and len(unit) == 1
    if _DEGREES.fullmatch(unit) or (letters[0] == "T" and "_" in name[0]):
        return True
    if letters.islower() and not suffix:
        return False
    values = _values(table, column)
    if len(values) < 2 or (column not in (0, table.index) and not letters.islower()):
        return True
    return values.min() < _BEYOND_TEMPERATURES and not (
        values.min() == 0 and _even(np.diff(values))
    )


def _is_counter(table: Table, column: int) -> bool:
    name = table.names[column]
    if column != table.index and not (_COUNTER.fullmatch(without_unit(name)) and name != "K"):
        return False
    steps = _steps(table, column)
    if name:
        # A frame's index that runs backwards comes from reversing the rows on purpose.
        return bool(np.count_nonzero(steps > 0) > 0.7 * len(steps))
    leads = not any(any(table.head(before)[-1:]) for before in range(column))
    if not leads or len(steps) < 4 or not (np.all(steps > 0) or np.all(steps < 0)):
        return False
    return _even(steps) and bool(steps[0] > 0 or not any(table.names))


def _rises(steps: Array) -> bool:
    """A clock may stand still for a row, or start again for a new run."""
    return len(steps) > 0 and bool(np.mean(steps > 0) >= 0.9)


def _even(steps: Array) -> bool:
    """Whole multiples of one step."""
    with np.errstate(all="ignore"):
        multiples = np.abs(steps) / (np.quantile(np.abs(steps), 0.25) if len(steps) else 1)
        return bool(np.sum(np.abs(multiples - multiples.round()) < 0.2) > 0.9 * len(steps))


def _overlap(table: Table, one: int, other: int) -> bool:
    a, b = _values(table, one), _values(table, other)
    return not (len(a) and len(b)) or bool(a.min() <= b.max() and b.min() <= a.max())


def _steps(table: Table, column: int) -> Array:
    return np.diff(_values(table, column))


def _values(table: Table, column: int, rows: int | None = None) -> Array:
    cells = [cell.replace(",", ".") for cell in as_numbers(table.head(column)[:rows])]
    values = pd.to_numeric(np.array(cells, dtype=object), errors="coerce").astype(float)
    return values[np.abs(values) < 1e300]
