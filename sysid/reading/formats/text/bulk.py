"""The long middle of a text file, which Arrow's parser splits many times faster than Python."""

import io
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import pyarrow as pa
from pyarrow import csv

from sysid.reading.formats.layout.rows import Block
from sysid.reading.formats.text.dialect import Dialect
from sysid.reading.table import Row

_TAIL = 50_000  # characters at the end that go row by row, since footers and cuts lie there


def blocks_and_rows(
    pieces: Iterable[str], line: int, dialect: Dialect, width: int, source: str
) -> Iterator[Block | Row]:
    """The rows from `line` on, most of which have `width` cells. `pieces` hold whole lines."""
    pieces, rest = iter(pieces), ""
    for piece in pieces:
        text = rest + piece
        filled = len(text.rstrip(dialect.delimiter + '\n\t "\0'))
        cut = text.rfind("\n", 0, max(filled - _TAIL, 0)) + 1
        block = _block(text[:cut].encode(), line, dialect, width) if cut else None
        rest = text[cut:] if block else text
        if block:
            yield block
            line += len(block.edges) - 1
        elif cut:
            break
    yield from dialect.rows(lines_of(chain([rest], pieces)), source, line)


def lines_of(pieces: Iterable[str]) -> Iterator[str]:
    return chain.from_iterable(map(io.StringIO, pieces))


def _block(content: bytes, line: int, dialect: Dialect, width: int) -> Block | None:
    """None if Arrow might split these lines otherwise than the dialect does."""
    quoted, delimiter = b'"' in content, dialect.delimiter
    if dialect.joins_stamps or not delimiter.isascii() or delimiter == "\0":
        return None
    if quoted and (dialect.spaced or f'{delimiter} "'.encode() in content):
        return None
    if dialect.spaced:
        content = _single_spaced(content)
    ragged: list[int] = []

    def set_aside(row: csv.InvalidRow) -> str:
        ragged.append(row.number - 1)
        return "skip"

    names = list(map(str, range(width)))
    try:
        table = csv.read_csv(
            pa.py_buffer(content),
            csv.ReadOptions(use_threads=False, block_size=len(content) + 1, column_names=names),
            csv.ParseOptions(
                delimiter=delimiter, ignore_empty_lines=False, invalid_row_handler=set_aside
            ),
            csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None
    edges = np.concatenate([[0], np.flatnonzero(np.frombuffer(content, np.uint8) == 10) + 1])
    # A quoted cell may hold a line end, within the block or at its own.
    if len(table) + len(ragged) != len(edges) - 1 or content[edges[-2] :].count(b'"') % 2:
        return None
    columns = [
        column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        for column in table.columns
    ]
    return Block(line, content, edges, dialect.split, ragged, columns)


def _single_spaced(content: bytes) -> bytes:
    codes = np.frombuffer(content.replace(b"\t", b" "), np.uint8)
    following = np.roll(codes, -1)
    codes = codes[(codes != 32) | ((following != 32) & (following != 10))]
    return codes[(codes != 32) | (np.roll(codes, 1) != 10)].tobytes()
