"""The long middle of a text file, which Arrow's parser splits many times faster than Python."""

import io
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from itertools import chain

import numpy as np
import pyarrow as pa
from pyarrow import csv

from sysid.reading.formats.text.dialect import Dialect
from sysid.reading.table import Integers, Row, Text

_TAIL = 20_000  # characters at the end that go row by row, since footers and cuts lie there
_LINE_END, _SPACE, _QUOTE = b'\n "'


class Block:
    """Whole lines, each of them a row."""

    def __init__(self, text: str, first_line: int, dialect: Dialect) -> None:
        self.first_line, self._dialect = first_line, dialect
        self._content = _single_spaced(text.encode()) if dialect.spaced else text.encode()
        self._codes = np.frombuffer(self._content, np.uint8)
        self.count = int(np.count_nonzero(self._codes == _LINE_END))

    def is_simple(self) -> bool:
        """Whether Arrow splits these lines as the dialect does, with no quotation left open."""
        delimiter = self._dialect.delimiter
        if self._dialect.joins_stamps or not delimiter.isascii() or delimiter == "\0":
            return False
        if b'"' not in self._content:
            return True
        quotes = np.flatnonzero(self._codes == _QUOTE)
        spaced = self._dialect.spaced or np.any(self._codes[quotes[::2] - 1] == _SPACE)
        return not spaced and not np.any(np.searchsorted(quotes, self.edges) % 2)

    @cached_property
    def edges(self) -> Integers:
        """Where each line starts, and the last one ends."""
        return np.append(0, np.flatnonzero(self._codes == _LINE_END) + 1)

    def row(self, at: int) -> Row:
        line = self._content[self.edges[at] : self.edges[at + 1] - 1]
        return self.first_line + at, self._dialect.split(line.decode())

    def converted(
        self, width: int, columns: Collection[int], marks: Mapping[int, str], gaps: Collection[str]
    ) -> dict[int, pa.Array] | None:
        """The columns, as floats where `marks` has their decimal mark. None if any line is odd."""
        mark = next(iter(marks.values()), ".")
        types = {str(at): pa.float64() if marks.get(at) == mark else pa.string() for at in columns}
        conversion = csv.ConvertOptions(
            check_utf8=False,
            column_types=types,
            include_columns=list(types),
            null_values=list(gaps),
            decimal_point=mark,
        )
        with suppress(pa.ArrowInvalid):
            parsed = self._parsed(width, conversion, None)
            if len(parsed[0]) == self.count:
                return dict(zip(columns, parsed, strict=True))
        return None

    def split(self, width: int) -> tuple[list[Text], list[int]]:
        """The columns of the lines that have `width` cells, and which lines do not."""
        types = dict.fromkeys(map(str, range(width)), pa.string())
        ragged: list[int] = []
        with suppress(pa.ArrowInvalid):
            parsed = self._parsed(width, csv.ConvertOptions(column_types=types), ragged)
            if len(parsed[0]) + len(ragged) == self.count:
                return parsed, ragged
        return [pa.array([], pa.string())] * width, list(range(self.count))

    def _parsed(
        self, width: int, conversion: csv.ConvertOptions, ragged: list[int] | None
    ) -> list[pa.Array]:
        def set_aside(row: csv.InvalidRow) -> str:
            if ragged is None:
                return "error"
            ragged.append(row.number - 1)
            return "skip"

        names = list(map(str, range(width)))
        table = csv.read_csv(
            pa.py_buffer(self._content),
            csv.ReadOptions(
                use_threads=False, block_size=len(self._content) + 1, column_names=names
            ),
            csv.ParseOptions(
                delimiter=self._dialect.delimiter,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            conversion,
        )
        return [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]


def blocks_and_rows(
    pieces: Iterable[str], line: int, dialect: Dialect, source: str
) -> Iterator[Block | Row]:
    """The rows from `line` on. `pieces` hold whole lines."""
    pieces, rest = iter(pieces), ""
    for piece in pieces:
        rest += piece
        filled = len(rest.rstrip(dialect.delimiter + '\n\t "\0'))
        if cut := rest.rfind("\n", 0, max(filled - _TAIL, 0)) + 1:
            block = Block(rest[:cut], line, dialect)
            if not block.is_simple():
                break
            yield block
            line, rest = line + block.count, rest[cut:]
    yield from dialect.rows(lines_of(chain([rest], pieces)), source, line)


def lines_of(pieces: Iterable[str]) -> Iterator[str]:
    return chain.from_iterable(map(io.StringIO, pieces))


def _single_spaced(content: bytes) -> bytes:
    codes = np.frombuffer(content.replace(b"\t", b" "), np.uint8)
    following = np.roll(codes, -1)
    codes = codes[(codes != _SPACE) | ((following != _SPACE) & (following != _LINE_END))]
    return codes[(codes != _SPACE) | (np.roll(codes, 1) != _LINE_END)].tobytes()
