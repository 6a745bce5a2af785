"""From cells to floats, exactly as Python's `float` rounds them."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.reading.cells import (
    NOT_MEASURED,
    decimal_marks,
    is_doubtful,
    is_number,
    thousands_mark,
)
from sysid.reading.notes import Notes, quoted
from sysid.reading.options import Options, option
from sysid.reading.table import Cells, Integers, Table

_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
_NOT_FINITE = re.compile(r"[+-]?(inf|infinity|nan)", re.IGNORECASE | re.ASCII)
_NEARER_AS_THOUSANDS = 1000**0.5
_TO_PYTHON = str.maketrans(",−dD", ".-ee")


class NumberParser:
    """Parses one column chunk by chunk. The first chunk with a decimal mark settles that mark."""

    def __init__(self, table: Table, column: int, options: Options, notes: Notes) -> None:
        self._table, self._column, self._notes = table, column, notes
        self._mark = options.decimal
        self._groups_thousands = options.decimal is not None
        self._guess: tuple[str, int] | None = None  # the cell, if the mark rests on one like 1.234
        self._least_marked, self._most_bare = np.full(2, np.inf), np.zeros(2)  # for each sign
        self._words = NOT_MEASURED | {word.lower() for word in options.missing}
        self._as_nan = {
            spelling: "nan" for word in self._words for spelling in (word, word.upper())
        }
        self._sentinels = []
        for word in options.missing:
            with suppress(ValueError):
                self._sentinels.append(float(word.translate(_TO_PYTHON)))

    def __call__(self, cells: Cells, lines: Integers) -> Array:
        typed = isinstance(cells, pd.Series)
        values = self._from_typed(cells, lines) if typed else self._from_text(cells, lines)
        for sentinel in self._sentinels:
            # Single-precision files hold only the nearest value to a sentinel such as -99.9.
            with np.errstate(over="ignore"):
                values[(values == sentinel) | (values == np.float32(sentinel))] = np.nan
        if (infinite := np.isinf(values)).any():
            row = infinite.argmax()
            raise InputError(
                f"{self._place(lines[row])} is infinite. Correct it, or if it means not measured, "
                f"say so with {option('missing', str(values[row]))}."
            )
        return values

    def _from_typed(self, cells: pd.Series, lines: Integers) -> Array:
        if cells.dtype.kind in "biuf":
            return cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
        objects = cells.to_numpy(dtype=object)
        numeric = np.array([isinstance(c, Real | Decimal | np.bool_) for c in objects], dtype=bool)
        text = ~numeric & ~cells.isna().to_numpy()
        values = np.full(len(objects), np.nan)
        values[numeric] = objects[numeric]
        values[text] = self._from_text([str(cell) for cell in objects[text]], lines[text])
        return values

    def _from_text(self, cells: Sequence[str], lines: Integers) -> Array:
        cells = list(map(str.strip, cells))
        cells = list(map(self._as_nan.get, cells, cells))
        joined = "\0".join(cells)
        if self._mark is None and ("." in joined or "," in joined):
            self._mark = self._decimal_mark(cells, lines)
            if self._mark == ",":
                self._notes.add(f"Numbers in {self._table.source} were read with a decimal comma.")
        values = self._floats(cells, joined, lines)
        if self._guess:
            self._check_guess(cells, values, *self._guess)
        return values

    def _floats(self, cells: Sequence[str], joined: str, lines: Integers) -> Array:
        # `float` would also take 1_000, which no logger means as a number.
        if _OTHER_MARK[self._mark or "."] not in joined and "_" not in joined:
            pointed = joined.replace(",", ".").split("\0") if self._mark == "," else cells
            if len(pointed) == len(cells):
                with suppress(ValueError):
                    return np.fromiter(map(float, pointed), float, len(cells))
        self._groups_thousands = self._groups_thousands or any(
            thousands_mark(cell) in _OTHER_MARK and not is_doubtful(cell) for cell in cells
        )
        return np.fromiter(map(self._one, cells, lines), float, len(cells))

    def _decimal_mark(self, cells: Sequence[str], lines: Integers) -> str | None:
        if certain := decimal_marks(cells):
            return certain.most_common(1)[0][0]
        row = next((row for row, cell in enumerate(cells) if is_doubtful(cell)), None)
        if row is None:
            return None
        mark = cells[row][-4]
        seen = self._table.decimal_marks
        if seen != {mark} and (mark == "," or "," in seen):
            raise self._doubt(cells[row], lines[row])
        if mark not in self._table.sure_marks:
            self._guess = cells[row], lines[row]
        return mark

    def _check_guess(self, cells: Sequence[str], values: Array, cell: str, line: int) -> None:
        """In 997, 999, 1.001 the numbers without a mark lie where thousands would put the rest."""
        marked = np.array([cell[-4] in other for other in cells], dtype=bool)
        bare = ~marked & (np.abs(values) < 1000) & ~np.isin(values, self._sentinels)
        signed = np.array([values, -values])
        least = signed.min(axis=1, where=marked & (signed > 0), initial=np.inf)
        self._least_marked = np.minimum(self._least_marked, least)
        self._most_bare = np.maximum(self._most_bare, signed.max(axis=1, where=bare, initial=0))
        if np.any(self._most_bare / _NEARER_AS_THOUSANDS > self._least_marked):
            if not decimal_marks(cells):
                raise self._doubt(cell, line)
            self._guess = None

    def _one(self, cell: str, line: int) -> float:
        if cell.lower() in self._words:
            return math.nan
        if not is_number(cell):
            if _NOT_FINITE.fullmatch(cell):
                return float(cell)
            raise InputError(
                f"{self._place(line)} holds {quoted(cell)}, which is not a number. Correct it, or "
                f"if it means not measured, add it to {option('missing')}."
            )
        mark, group, digits = self._mark or ".", thousands_mark(cell), cell
        if group and group != mark:
            if is_doubtful(cell) and not self._groups_thousands:
                raise self._doubt(cell, line)
            digits = cell.replace(group, "")
        if _OTHER_MARK[mark] in digits or digits.count(mark) > 1:
            raise InputError(
                f"{self._place(line)} holds {quoted(cell)}, but the column is read with a decimal "
                f"{_MARK_NAMES[mark]}. Use one mark throughout, and name it in {option('decimal')}."
            )
        return float(digits.translate(_TO_PYTHON))

    def _doubt(self, cell: str, line: int) -> InputError:
        mark = cell[-4]
        return InputError(
            f"{self._place(line)} holds {quoted(cell)}, where the {_MARK_NAMES[mark]} may be a "
            f"decimal mark or may separate thousands. Give {option('decimal', mark)} for the "
            f"first, or {option('decimal', _OTHER_MARK[mark])} for the second."
        )

    def _place(self, line: int) -> str:
        return self._table.place(line, self._column)
