"""A text file: delimited cells, unless it turns out to be JSON, XML or labelled values."""

import io
import re
from collections.abc import Iterator
from itertools import chain, islice
from statistics import median_high
from typing import IO

import numpy as np

from sysid.common.errors import InputError
from sysid.data.limits import MAX_ROWS
from sysid.reading.cells import begins_as_sample
from sysid.reading.formats.damage import readable
from sysid.reading.formats.groups import grouped_tables
from sysid.reading.formats.layout.header import typical_rows
from sysid.reading.formats.layout.rows import RowTable
from sysid.reading.formats.text import serial
from sysid.reading.formats.text.bulk import Block, blocks_and_rows, lines_of
from sysid.reading.formats.text.dialect import find_dialect, settle_decimal_marks, spaced_names
from sysid.reading.formats.text.encoding import BLOCK, find_encoding
from sysid.reading.formats.text.json_values import is_json, json_tree
from sysid.reading.formats.text.xml_values import is_xml, xml_tree
from sysid.reading.formats.trees import tree_arrays
from sysid.reading.notes import Notes
from sysid.reading.options import Options, option
from sysid.reading.table import HEAD_ROWS, Row, Table

_PIECE = 2_000_000  # characters: enough to hide the cost of a call, and few enough for the cache


def text_tables(stream: IO[bytes], source: str, options: Options, notes: Notes) -> list[Table]:
    encoding = find_encoding(stream, source, options, notes)
    count, ending = _line_count(stream), _last_character(stream)
    pieces = _pieces(stream, source, encoding, strict=options.encoding is not None)
    lines = list(islice(pieces, HEAD_ROWS))
    if not any(line.strip() for line in lines):
        raise InputError(f"{source} is empty. Export the log again.")
    if (as_json := is_json(lines)) or is_xml(lines):
        with readable(source, "JSON" if as_json else "XML"):
            text = "".join(chain(lines, pieces))
            if as_json:
                tree = json_tree(text, source, options.names, notes)
            else:
                tree = xml_tree(text, source, options.names)
            arrays = tree_arrays(tree, "/", options.names)
        return grouped_tables(arrays, "/", source, options, notes)
    if max(map(len, lines)) > BLOCK and any(max(lines, key=len).strip("\0")):
        raise InputError(f"{source} has a line of over a megabyte. Save one sample a line.")
    if _is_universal_file(lines):
        raise InputError(
            f"{source} is a Universal File (UFF), in which each line holds several samples of one "
            "channel. Read it with a package such as pyuff, and pass the channels as a data frame."
        )
    if serial.is_labelled(lines, options):
        return [serial.labelled_table(chain(lines, lines_of(pieces)), source, options, notes)]
    sent = serial.without_stamps(lines)
    dialect = find_dialect(sent or lines, options)
    if sent:
        lines = [serial.stamps_as_cells(line, dialect) for line in lines]
        pieces = (serial.stamps_as_cells(piece, dialect) for piece in pieces)
        notes.add(f"In {source}, each line's stamp is column 1, and an arrow counts as column 2.")
    start = list(dialect.rows(lines, source))
    rows: Iterator[Row | Block]
    if any(cell.endswith("\n") for cell in start[-1][1]):  # The lines end within a quotation.
        rows = dialect.rows(chain(lines, lines_of(pieces)), source)
    else:
        rows = chain(start, blocks_and_rows(pieces, len(lines) + 1, dialect, source))
    table = RowTable(
        source,
        _with_spaced_names(start, lines) if dialect.spaced else start,
        rows,
        options,
        notes,
        count=count,
        row_word="line",
        aligned=dialect.spaced,
        open_ended=ending not in '\r\n\t "' + dialect.delimiter,
    )
    cells = (cell for column in range(len(table.names)) for cell in table.head(column))
    settle_decimal_marks(table, dialect, cells)
    return [table]


def _is_universal_file(lines: list[str]) -> bool:
    """Each dataset opens with -1 and its type's number, which a column of numbers may do too."""
    first = [line.split() for line in lines if line.strip()][:20]
    if len(first) < 3 or first[0] != ["-1"] or not re.fullmatch(r"\d{2,4}b?", first[1][0]):
        return False
    return any(len(words) > 1 for words in first[2:])


def _pieces(stream: IO[bytes], source: str, encoding: str, *, strict: bool) -> Iterator[str]:
    """The first lines one by one, and then many at a time.

    A byte that does not decode can do no harm: in a number it is refused as any text is.
    """
    stream.seek(0)
    with io.TextIOWrapper(stream, encoding, errors="strict" if strict else "replace") as text:
        try:
            yield from islice(iter(text.readline, ""), HEAD_ROWS)
            while piece := text.read(_PIECE):
                yield piece + text.readline()
        except UnicodeError:
            raise InputError(
                f"{source} is not {encoding} text. Correct {option('encoding')}, or leave it out."
            ) from None


def _line_count(stream: IO[bytes]) -> int:
    """Exact for a small file, and scaled up from the start of a large one."""
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    lines = read = 0
    # A rough count will do, unless it comes near the limit.
    while (read < 4 * BLOCK or lines * size > read * MAX_ROWS / 4) and read < 256 * BLOCK:
        if not (block := stream.read(BLOCK)):
            break
        line_end = ord("\n" if b"\n" in block else "\r")
        lines += int(np.count_nonzero(np.frombuffer(block, np.uint8) == line_end))
        read += len(block)
    return lines * size // max(read, 1)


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
