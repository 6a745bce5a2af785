"""Delimited text."""

import io
from collections.abc import Iterator
from itertools import chain, islice
from statistics import median_high
from typing import IO

from sysid.common.errors import InputError
from sysid.reading.cells import begins_as_sample, is_value
from sysid.reading.formats.layout.header import typical_rows
from sysid.reading.formats.layout.rows import RowTable
from sysid.reading.formats.text.dialect import Row, find_dialect, spaced_names
from sysid.reading.formats.text.encoding import BLOCK, find_encoding
from sysid.reading.notes import Notes
from sysid.reading.options import Options, option
from sysid.reading.table import HEAD_ROWS, Table


def text_table(stream: IO[bytes], source: str, options: Options, notes: Notes) -> Table:
    encoding = find_encoding(stream, source, options, notes)
    count = _line_count(stream, source)
    ending = _last_character(stream)
    lines = _lines(stream, source, encoding, strict=options.encoding is not None)
    first_lines = list(islice(lines, HEAD_ROWS))
    if not any(line.strip() for line in first_lines):
        raise InputError(f"{source} is empty. Export the log again.")
    dialect = find_dialect(first_lines, options)
    rows = dialect.rows(chain(first_lines, lines), source)
    first_rows = list(islice(rows, len(first_lines)))
    table = RowTable(
        source,
        _with_spaced_names(first_rows, first_lines) if dialect.spaced else first_rows,
        chain(first_rows, rows),
        options,
        notes,
        count=count,
        row_word="line",
        aligned=dialect.spaced,
        open_ended=ending not in '\r\n\t "' + dialect.delimiter,
    )
    table.sure_marks = table.decimal_marks | ({"."} if dialect.delimiter == "," else set())
    if dialect.delimiter == ";" and not table.decimal_marks:
        # Semicolons separate cells just where the comma is the decimal mark.
        cells = (cell for column in range(len(table.names)) for cell in table.head(column))
        table.decimal_marks = frozenset("," for cell in cells if "," in cell and is_value(cell))
    return table


def _lines(stream: IO[bytes], source: str, encoding: str, *, strict: bool) -> Iterator[str]:
    """A byte that does not decode can do no harm: in a number it is refused as any text is."""
    stream.seek(0)
    with io.TextIOWrapper(stream, encoding, errors="strict" if strict else "replace") as text:
        try:
            yield from text
        except UnicodeError:
            raise InputError(
                f"{source} is not {encoding} text. Correct {option('encoding')}, or leave it out."
            ) from None


def _line_count(stream: IO[bytes], source: str) -> int:
    """Exact for a small file, and scaled up from the start of a large one."""
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    feeds = returns = read = 0
    while read < 256 * BLOCK and (block := stream.read(BLOCK)):
        if len(block) == BLOCK and b"\n" not in block and b"\r" not in block and any(block):
            raise InputError(f"{source} has a line of over a megabyte. Save one sample a line.")
        feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
        read += len(block)
    return max(feeds, returns) * size // max(read, 1)


def _last_character(stream: IO[bytes]) -> str:
    """Right for ASCII characters in any encoding, since the wide ones only add zeros."""
    stream.seek(max(stream.seek(0, io.SEEK_END) - 4, 0))
    return stream.read().rstrip(b"\0")[-1:].decode("latin-1")


def _with_spaced_names(rows: list[Row], lines: list[str]) -> list[Row]:
    """Split again the lines that may be headers, whose names can hold spaces."""
    width = median_high([len(cells) for cells in typical_rows(rows)] or [0])
    return [
        (number, cells if begins_as_sample(cells) else spaced_names(line, width) or cells)
        for (number, cells), line in zip(rows, lines, strict=True)
    ]
