"""Excel workbooks. Read with openpyxl, because pandas turns #DIV/0! into a missing value."""

import datetime
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import cache, lru_cache
from itertools import chain, islice, zip_longest
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from sysid.common.errors import InputError
from sysid.data.names import without_unit
from sysid.reading.cells import UNSAVED, decimal_marks
from sysid.reading.formats.damage import needs_extra, readable
from sysid.reading.formats.layout.rows import RowTable
from sysid.reading.notes import Notes, listed
from sysid.reading.options import Options, option
from sysid.reading.table import HEAD_ROWS, Cells, Row, Table
from sysid.reading.time.timebase import DAY

_FIRST_REAL_DAY = 61  # a smaller serial number is a duration, whatever its format
_FAST = 0.1 / DAY  # rows closer than this need more than milliseconds


class _Serial(NamedTuple):
    """A number of days in the format of a date, a clock or a duration."""

    days: float
    is_duration: bool


class _Stored(str):
    """A cell that the workbook stores as a number, so that its decimal mark is beyond doubt."""

    def strip(self, chars: str | None = None) -> str:
        return self


class _Sheet(RowTable):
    def _column(self, cells: list[str]) -> Cells:
        return pd.Series([_stored_value(cell) for cell in cells], dtype=object)


def workbook_tables(stream: IO[bytes], source: str, options: Options, notes: Notes) -> list[Table]:
    with needs_extra("excel", source):
        import openpyxl

    @cache
    def book(*, saved_values: bool) -> Any:
        with readable(source, "an Excel workbook"), warnings.catch_warnings(action="ignore"):
            loaded = openpyxl.load_workbook(stream, read_only=True, data_only=saved_values)
        loaded._date_formats = set()  # Or else openpyxl rounds every time to a millisecond.
        return loaded

    sheets = book(saved_values=False).worksheets
    if options.sheet is not None:
        return [_table(_chosen(sheets, source, options), book, source, options, notes)]
    tables, refusals = {}, []
    for sheet in sheets:
        try:
            tables[sheet.title] = _table(sheet, book, source, options, notes)
        except InputError as refusal:
            refusals.append(refusal)
    if not tables:
        raise refusals[0] if refusals else InputError(f"{source} has no sheet of cells.")
    wanted = {without_unit(name) for name in options.names}
    found = {title: len(wanted & set(map(without_unit, t.names))) for title, t in tables.items()}
    best = [title for title in tables if found[title] == max(found.values())]
    if len(best) > 1:
        raise InputError(
            f"{source} has several sheets that may hold the log: {listed(best)}. "
            f"Choose one with {option('sheet')}."
        )
    if len(sheets) > 1:
        notes.add(f"Of the {len(sheets)} sheets in {source}, only {best[0]!r} was read.")
    return [tables[best[0]]]


def _chosen(sheets: list[Any], source: str, options: Options) -> Any:
    choices = {str(number): sheet for number, sheet in enumerate(sheets, start=1)}
    if isinstance(options.sheet, str):
        choices |= {sheet.title.casefold(): sheet for sheet in sheets}
    if (key := str(options.sheet).casefold()) not in choices:
        raise InputError(
            f"{source} has no sheet {options.sheet!r}. "
            f"Set {option('sheet')} to one of {listed(sheet.title for sheet in sheets)}."
        )
    return choices[key]


def _table(
    sheet: Any, book: Callable[..., Any], source: str, options: Options, notes: Notes
) -> Table:
    count = sheet.max_row or 0
    rows = _rows(sheet, lambda: book(saved_values=True)[sheet.title], source)
    first = list(islice(rows, HEAD_ROWS))
    columns = list(zip_longest(*(values for _, values in first)))
    fast = any(map(_ticks_fast, columns))

    def as_text(row: tuple[int, list[Any]]) -> Row:
        cells = [_text(value, sheet.parent.epoch, fast) for value in row[1]]
        return row[0], cells + [""] * (len(columns) - len(cells))

    start = list(map(as_text, first))
    everything = chain(start, map(as_text, rows))
    table = _Sheet(source, start, everything, options, notes, count=count, row_word="row")
    typed = (cell for _, cells in start for cell in cells if not isinstance(cell, _Stored))
    table.decimal_marks = frozenset(decimal_marks(typed))
    return table


def _rows(
    sheet: Any, saved_sheet: Callable[[], Any], source: str
) -> Iterator[tuple[int, list[Any]]]:
    """openpyxl gives formulas or their values, so both are read from the first formula on."""

    def rows_of(sheet: Any, first: int) -> Iterator[Any]:
        sheet.reset_dimensions()  # Some writers declare a smaller sheet than they fill.
        return sheet.iter_rows(min_row=first)

    saved_rows = None
    with readable(source, "an Excel workbook"):
        for number, cells in enumerate(rows_of(sheet, 1), start=1):
            if saved_rows is None and any(cell.data_type == "f" for cell in cells):
                saved_rows = rows_of(saved_sheet(), number)
            pairs = zip(cells, next(saved_rows) if saved_rows else cells, strict=True)
            yield (
                number,
                [UNSAVED if _is_unsaved(*pair) else _value(pair[1]) for pair in pairs],
            )


def _is_unsaved(cell: Any, saved: Any) -> bool:
    """A formula that gave empty text is saved as text."""
    return cell.data_type == "f" and saved.value is None and saved.data_type == "n"


def _value(cell: Any) -> Any:
    is_number = cell.data_type == "n" and cell.value is not None
    shows = _time_shown(cell.number_format) if is_number else None
    return _Serial(cell.value, shows == "duration") if shows else cell.value


@lru_cache
def _time_shown(number_format: str) -> str | None:
    from openpyxl.styles.numbers import is_date_format, is_timedelta_format

    if not is_date_format(number_format):
        return None
    return "duration" if is_timedelta_format(number_format) else "stamp"


def _ticks_fast(column: Iterable[Any]) -> bool:
    steps = np.abs(np.diff([value.days for value in column if isinstance(value, _Serial)]))
    return bool(steps.any() and np.median(steps) < _FAST)


def _text(value: Any, epoch: datetime.datetime, fast: bool) -> str:
    if isinstance(value, int | float):
        return _Stored(value + 0)  # Adding 0 turns TRUE into 1.
    if isinstance(value, _Serial):
        try:
            value = _time(value, epoch, fast)
        except (OverflowError, ValueError):
            return "#VALUE!"
    if isinstance(value, datetime.timedelta):
        return str(pd.Timedelta(value))
    return "" if value is None else str(value)


def _time(serial: _Serial, epoch: datetime.datetime, fast: bool) -> Any:
    """Rounding takes off the error of formulas. Fifteen digits hold a date to 10 µs."""
    digits = 3 if not fast else 6 if serial.days < _FIRST_REAL_DAY else 5
    elapsed = datetime.timedelta(seconds=round(serial.days * DAY, digits))
    if serial.is_duration or (serial.days < _FIRST_REAL_DAY and elapsed.days):
        return elapsed
    return epoch + elapsed if elapsed.days else (epoch + elapsed).time()


def _stored_value(cell: str) -> str | float:
    if not isinstance(cell, _Stored):
        return cell
    return int(cell) if cell.isdigit() else float(cell)
