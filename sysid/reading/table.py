"""What every format is turned into: named columns of cells that are not yet interpreted."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Integers = NDArray[np.int64]
Cells: TypeAlias = Sequence[str] | pd.Series  # text, or a column that has a type of its own
Chunk = tuple[Integers, list[Cells]]  # line numbers, and the cells of each chosen column

HEAD_ROWS = 1000


@dataclass(eq=False)
class Table(ABC):
    source: str
    names: list[str]  # "" where a column has none
    rows: int  # roughly, and known before any is read
    row_word: str = "row"
    units: list[str] = field(default_factory=list)
    groups: dict[str, list[int]] = field(default_factory=dict)  # the columns of each matrix
    index: int | None = None  # the column that was a frame's index or an array's coordinate
    dt: float | None = None  # a step stored beside the samples
    decimal_marks: frozenset[str] = frozenset()  # those that the file is seen to use
    sure_marks: frozenset[str] = frozenset()  # those of them that cannot separate thousands

    @abstractmethod
    def head(self, column: int) -> Cells:
        """The first cells of a column."""

    @abstractmethod
    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        """All the rows, a few at a time. May be called only once."""

    def label(self, column: int) -> str:
        name = self.names[column]
        return f"column {column + 1} ({name!r})" if name else f"column {column + 1}"

    def place(self, line: int, column: int | None = None) -> str:
        row = f"{self.source} {self.row_word} {line}"
        return row if column is None else f"{row}, {self.label(column)}"


def as_text(cells: Cells) -> Sequence[str]:
    if not isinstance(cells, pd.Series):
        return cells
    return ["" if gap else str(cell) for cell, gap in zip(cells, cells.isna(), strict=True)]
