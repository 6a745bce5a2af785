"""What every format is turned into: named columns of cells that are not yet interpreted."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Integers = NDArray[np.int64]
Row = tuple[int, list[str]]  # a line number and its cells
Codes = tuple[Integers, list[str]]  # each row's code, and the cell that each code stands for
Text: TypeAlias = pa.StringArray
Cells: TypeAlias = Text | pa.DoubleArray | pd.Series  # a series has a type of its own
Chunk = tuple[Integers, list[Cells]]  # line numbers, and the cells of each chosen column

HEAD_ROWS = 1000


@dataclass(eq=False)
class Table(ABC):
    source: str
    names: list[str]  # "" where a column has none
    rows: int  # roughly, and known before any is read
    row_word: str = "row"
    units: dict[int, str] = field(default_factory=dict)  # those given apart from the names
    groups: dict[str, list[int]] = field(default_factory=dict)  # the columns of each matrix
    # Columns that mix several channels, and the columns that stand in for each.
    parts: dict[int, list[int]] = field(default_factory=dict)
    index: int | None = None  # the column that was a frame's index or an array's coordinate
    dt: float | None = None  # a step stored beside the samples
    step_setting: str | None = None  # where a title or setting seems to give the step
    decimal_marks: frozenset[str] = frozenset()  # those that the file is seen to use
    sure_marks: frozenset[str] = frozenset()  # those of them that cannot separate thousands
    # The decimal mark of each column that has proved to hold plain numbers. The reader of the
    # chunks fills this in, and the table may from then on deliver those columns as floats.
    plain: dict[int, str] = field(default_factory=dict)

    @abstractmethod
    def head(self, column: int) -> list[str]:
        """The first cells of a column, by which to guess what it holds."""

    @abstractmethod
    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        """All the rows, many at a time. May be called only once."""

    def label(self, column: int) -> str:
        name = self.names[column]
        return f"column {column + 1} ({name!r})" if name else f"column {column + 1}"

    def place(self, line: int, column: int | None = None) -> str:
        row = f"{self.source} {self.row_word} {line}"
        return row if column is None else f"{row}, {self.label(column)}"


class StoredTable(Table):
    """Some columns of another table, kept in memory so that they can be read again and again."""

    def __init__(self, table: Table, columns: Sequence[int]) -> None:
        vars(self).update({name: getattr(table, name) for name in Table.__dataclass_fields__})
        self._table, self._columns = table, list(columns)
        self._chunks = list(table.chunks(columns))

    def head(self, column: int) -> list[str]:
        return self._table.head(column)

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        for lines, cells in self._chunks:
            yield lines, [cells[self._columns.index(column)] for column in columns]


def as_text(cells: Cells) -> Text:
    """With no nulls."""
    if isinstance(cells, pd.Series):
        if not isinstance(cells.dtype, pd.StringDtype):
            cells = cells.astype(object).map(str).where(cells.notna().to_numpy(), "")
        cells = pa.array(cells.astype("string"))
        cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    cells = cells if cells.type == pa.string() else cells.cast(pa.string())
    return cells.fill_null("") if cells.null_count else cells


def blanked(cells: Cells, rows: NDArray[np.bool_]) -> Cells:
    """With nothing in those rows."""
    if isinstance(cells, pd.Series):
        return cells.mask(rows)
    return pc.if_else(pa.array(rows), None, cells)


def text_bytes(text: Text) -> tuple[NDArray[np.int32], NDArray[np.uint8]]:
    """Where each cell starts and the last one ends, in the UTF-8 of all of them end to end."""
    _, starts, content = text.buffers()
    edges = np.frombuffer(starts, np.int32, len(text) + 1, 4 * text.offset)
    return edges - edges[0], np.frombuffer(content or b"", np.uint8)[edges[0] : edges[-1]]


def grouped(codes: NDArray[np.integer]) -> list[Integers]:
    """The rows that have each code, by rising code."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(codes) else []
