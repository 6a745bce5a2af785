"""Excel workbooks. Read with openpyxl, because pandas turns #DIV/0! into a missing value."""

import datetime
import warnings
from collections.abc import Iterator
from itertools import chain, islice
from typing import IO, Any

import pandas as pd

from sysid.common.errors import InputError
from sysid.reading.cells import decimal_marks
from sysid.reading.formats.damage import needs_extra, readable
from sysid.reading.formats.layout.rows import RowTable
from sysid.reading.formats.text.dialect import Row
from sysid.reading.lookup import without_unit
from sysid.reading.notes import Notes, listed
from sysid.reading.options import Options, option
from sysid.reading.table import HEAD_ROWS, Cells, Table


class _Stored(str):
    """A cell that the workbook stores as a number, so that its decimal mark is beyond doubt."""

    def strip(self, chars: str | None = None) -> str:
        return self


class _Sheet(RowTable):
    def _column(self, cells: list[str]) -> Cells:
        return pd.Series([_stored_value(cell) for cell in cells], dtype=object)


def workbook_table(stream: IO[bytes], source: str, options: Options, notes: Notes) -> Table:
    with needs_extra("excel", source):
        import openpyxl
    with readable(source, "an Excel workbook"), warnings.catch_warnings(action="ignore"):
        sheets = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
    if options.sheet is not None:
        return _table(_chosen(sheets, source, options), source, options, notes)
    tables, refusals = {}, []
    for sheet in sheets:
        try:
            tables[sheet.title] = _table(sheet, source, options, notes)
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
    return tables[best[0]]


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


def _table(sheet: Any, source: str, options: Options, notes: Notes) -> Table:
    count = sheet.max_row or 0
    sheet.reset_dimensions()  # Some writers declare a smaller sheet than they fill.
    rows = _rows(sheet, source)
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


def _rows(sheet: Any, source: str) -> Iterator[Row]:
    with readable(source, "an Excel workbook"):
        for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
            yield number, [_text(value) for value in values]


def _text(value: Any) -> str:
    if isinstance(value, int | float):
        return _Stored(value + 0)  # Adding 0 turns TRUE into 1.
    if isinstance(value, datetime.timedelta):
        return str(pd.Timedelta(value))
    return "" if value is None else str(value)


def _stored_value(cell: str) -> str | float:
    if not isinstance(cell, _Stored):
        return cell
    return int(cell) if cell.isdigit() else float(cell)
