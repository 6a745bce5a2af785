"""Recognising a time column that nobody named, so that absent rows do not go unnoticed."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from sysid.common.checks import Array
from sysid.reading.cells import is_clock, is_date, is_missing, is_time
from sysid.reading.lookup import folded, without_unit
from sysid.reading.table import Table, as_text

_TIME = re.compile(r"(t|ts|time|zeit|temps|tiempo|elapsed)([ _/].*)?|.*time ?(stamp)?|date|datum")
_TIME_UNIT = r"[mnuμ]?s|m?sec(ond)?s?|sek|millis(econds)?|min(ute)?s?|h|hrs?|hours?|d|days?"
_ROW_NUMBER = r"k|step|sample|index|unnamed: 0|"
_COUNTER = re.compile(rf"sec(ond)?s?|minutes|hours?|days?|millis|{_ROW_NUMBER}")
_SHORT_NAME = re.compile(r"(ts?)(?:[\W_]+(?:in )?(.*?)\W*)?", re.IGNORECASE)
_BEYOND_TEMPERATURES = 1e6
_STRUCT_PREFIX = re.compile(r"^(\w+\.)+(?=\w+$)")
_MOST_CANDIDATES = 200


def plain_time(table: Table, taken: list[int]) -> list[int]:
    """The first column of stamps that change; else one called time; else one that counts."""
    candidates = [table.index, *range(min(len(table.names), _MOST_CANDIDATES))]
    free = [column for column in candidates if column is not None and column not in taken]
    for fits in (_has_stamps, _is_called_time, _is_counter):
        for column in free:
            if fits(table, column):
                return [column]
    return []


def passed_over(table: Table, taken: list[int]) -> list[int]:
    """Columns such as T that rise like time, for a table in which no time was found."""
    return [
        column
        for column, name in enumerate(table.names[:_MOST_CANDIDATES])
        if column not in taken and _SHORT_NAME.fullmatch(name)
        if len(steps := _steps(table, column)) and np.all(steps > 0)
    ]


def is_called_row_number(table: Table, column: int) -> bool:
    """Such as "sample", or a data frame's own index. In a file with no header, nothing says so."""
    named = any(table.names) or column == table.index
    return named and re.fullmatch(_ROW_NUMBER, folded(table.names[column])) is not None


def has_no_unit(table: Table, column: int) -> bool:
    return folded(table.names[column]) in ("", "t", "time") and not _unit_below(table, column)


def _unit_below(table: Table, column: int) -> str:
    return table.units[column].strip("()[]- ") if column < len(table.units) else ""


def with_partner(table: Table, time: list[int]) -> list[int]:
    """A column of dates and its neighbour of clock times belong together, the date first."""
    if len(time) == 1:
        (at,) = time
        for date, clock in ((at, at + 1), (at - 1, at), (at, at - 1), (at + 1, at)):
            inside = min(date, clock) >= 0 and max(date, clock) < len(table.names)
            if inside and holds(table, date, _is_day) and holds(table, clock, is_clock):
                return [date, clock]
    return sorted(time, key=lambda column: holds(table, column, is_clock))


def holds(table: Table, column: int, looks_right: Callable[[str], bool]) -> bool:
    cells = [cell for cell in as_text(table.head(column)[:50]) if not is_missing(cell)]
    return 2 * sum(map(looks_right, cells)) > len(cells)


def _is_day(cell: str) -> bool:
    return is_date(cell.removesuffix(" 00:00:00"))


def _has_stamps(table: Table, column: int) -> bool:
    return holds(table, column, is_time) and len(set(as_text(table.head(column)))) > 1


def _is_called_time(table: Table, column: int) -> bool:
    name = _STRUCT_PREFIX.sub("", table.names[column])
    if not _TIME.fullmatch(without_unit(name)):
        return False
    # Stamps in a form that cannot be read should be reported, not passed over.
    if holds(table, column, lambda cell: re.search(r"\d:\d\d", cell) is not None):
        return len(set(as_text(table.head(column)))) > 1
    if (short := _SHORT_NAME.fullmatch(name)) and _may_be_temperature(table, column, short):
        return False
    steps = _steps(table, column)
    return abs(np.sign(steps).sum()) > 0.4 * np.count_nonzero(steps)


def _may_be_temperature(table: Table, column: int, name: re.Match[str]) -> bool:
    """T, t_out and t (°C) may. A unit of time settles it, and so do even steps from zero."""
    letters, suffix = name[1], name[2] or ""
    unit = folded(_unit_below(table, column) or suffix)
    if re.fullmatch(_TIME_UNIT, unit):
        # T_s and T_h are a surface and a heater.
        return letters[0] == "T" and "_" in name[0] and len(unit) == 1
    if re.fullmatch(r"(°|o|deg\w* ?)?[cfk]", unit) or (letters[0] == "T" and "_" in name[0]):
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
    if column > 0 or len(steps) < 4 or not (np.all(steps > 0) or np.all(steps < 0)):
        return False
    return _even(steps) and bool(steps[0] > 0 or not any(table.names))


def _even(steps: Array) -> bool:
    """Whole multiples of one step."""
    with np.errstate(all="ignore"):
        multiples = np.abs(steps) / np.quantile(np.abs(steps), 0.25)
        return bool(np.mean(np.abs(multiples - multiples.round()) < 0.2) > 0.9)


def _steps(table: Table, column: int) -> Array:
    return np.diff(_values(table, column))


def _values(table: Table, column: int) -> Array:
    cells = pd.Series([cell.replace(",", ".") for cell in as_text(table.head(column))], dtype=str)
    values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float)
    return values[np.abs(values) < 1e300]
