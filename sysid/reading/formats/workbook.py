"""Excel workbooks. Read with openpyxl, because pandas turns #DIV/0! into a missing value."""

import datetime
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from itertools import chain, islice
from typing import IO, Any

import pandas as pd

from sysid.common.errors import InputError
from sysid.reading.cells import UNSAVED, decimal_marks
from sysid.reading.formats.damage import needs_extra, readable
from sysid.reading.formats.layout.rows import RowTable
from sysid.reading.lookup import without_unit
from sysid.reading.notes import Notes, listed
from sysid.reading.options import Options, option
from sysid.reading.table import HEAD_ROWS, Cells, Row, Table

_DAY_ZERO, _FIRST_REAL_DATE = datetime.datetime(1899, 12, 30), datetime.datetime(1900, 3, 1)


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
            return openpyxl.load_workbook(stream, read_only=True, data_only=saved_values)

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
    start = list(islice(rows, HEAD_ROWS))
    width = max((len(cells) for _, cells in start), default=0)

    def padded(row: Row) -> Row:
        return row[0], row[1] + [""] * (width - len(row[1]))

    start = list(map(padded, start))
    everything = chain(start, map(padded, rows))
    table = _Sheet(source, start, everything, options, notes, count=count, row_word="row")
    typed = (cell for _, cells in start for cell in cells if not isinstance(cell, _Stored))
    table.decimal_marks = frozenset(decimal_marks(typed))
    return table


def _rows(sheet: Any, saved_sheet: Callable[[], Any], source: str) -> Iterator[Row]:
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
                [UNSAVED if _is_unsaved(*pair) else _text(pair[1].value) for pair in pairs],
            )


def _is_unsaved(cell: Any, saved: Any) -> bool:
    """A formula that gave empty text is saved as text."""
    return cell.data_type == "f" and saved.value is None and saved.data_type == "n"


def _text(value: Any) -> str:
    if isinstance(value, int | float):
        return _Stored(value + 0)  # Adding 0 turns TRUE into 1.
    if isinstance(value, datetime.datetime) and value < _FIRST_REAL_DATE:
        # A duration past 24 h, or below zero, in the format of a clock.
        value -= _DAY_ZERO + datetime.timedelta(days=value.year == 1900)
    if isinstance(value, datetime.timedelta):
        return str(pd.Timedelta(value))
    return "" if value is None else str(value)


def _stored_value(cell: str) -> str | float:
    if not isinstance(cell, _Stored):
        return cell
    return int(cell) if cell.isdigit() else float(cell)
