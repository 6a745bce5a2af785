"""From cells to floats, exactly as Python's `float` rounds them."""

import math
import re
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.reading.cells import (
    NOT_MEASURED,
    SWITCHES,
    UNSAVED,
    are_switches,
    decimal_marks,
    is_array,
    is_doubtful,
    is_number,
    spellings,
    thousands_mark,
    unit_of,
    usual_unit,
)
from sysid.reading.columns.bounds import Bounds
from sysid.reading.notes import Notes, quoted
from sysid.reading.options import Options, option
from sysid.reading.table import Cells, Integers, Table, Text, as_text, text_bytes

Role = Literal["state", "input", "time", "accuracy", "item"]  # The last is any other number.

_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
_NOT_FINITE = re.compile(r"[+-]?(inf|infinity|nan)", re.IGNORECASE | re.ASCII)
_NEARER_AS_THOUSANDS = 1000**0.5
_SAMPLE = 1000  # cells by which to judge a column
_TO_PYTHON = str.maketrans(",−dD", ".-ee")


def missing_cure(value: str, role: Role) -> str:
    cure = f"add it to {option('missing', value if len(value) <= 20 else None)}"
    return (
        f"{cure}, and fill the input's holes with {option('fill_inputs')}"
        if role == "input"
        else cure
    )


def unsaved_formula(place: str) -> InputError:
    return InputError(
        f"{place} is a formula with no saved value, as a program leaves it that does not compute "
        "formulas. Open the workbook in Excel or LibreOffice, and save it again."
    )


class NumberParser:
    """Parses one column chunk by chunk.

    The first chunk with values settles whether they have a unit or are words such as on and off.
    The first with a decimal mark settles that mark.
    """

    def __init__(
        self, table: Table, column: int, role: Role, options: Options, notes: Notes
    ) -> None:
        self._table, self._column, self._role, self._notes = table, column, role, notes
        missing = () if role == "time" else options.missing
        self._mark = options.decimal
        self._groups_thousands = options.decimal is not None
        self._guess: tuple[str, int] | None = None  # the cell, if the mark rests on one like 1.234
        self._least_marked, self._most_bare = np.full(2, np.inf), np.zeros(2)  # for each sign
        self._words = NOT_MEASURED | {word.lower() for word in missing}
        self._gaps = pa.array(spellings(missing))
        self._unit: str | None = None
        self._is_switch, self._is_clean = False, True
        self.bounds = Bounds()
        self._sentinels = []
        for word in missing:
            with suppress(ValueError):
                self._sentinels.append(float(word.translate(_TO_PYTHON)))

    @property
    def unit(self) -> str:
        """The one that was taken off the cells."""
        return self._unit or ""

    def __call__(self, cells: Cells, lines: Integers) -> Array:
        if isinstance(cells, pd.Series):
            values = self._from_typed(cells, lines)
        elif cells.type == pa.string():
            values = self._from_text(cells, lines)
            self._tell_table()
        else:
            values = cells.to_numpy(zero_copy_only=False, writable=bool(self._sentinels))
        for sentinel in self._sentinels:
            # Single-precision files hold only the nearest value to a sentinel such as -99.9.
            with np.errstate(over="ignore"):
                values[(values == sentinel) | (values == np.float32(sentinel))] = np.nan
        if (infinite := np.isinf(values)).any():
            row = infinite.argmax()
            raise InputError(
                f"{self._place(lines[row])} is infinite. {self._cure(str(values[row]))}"
            )
        return values

    def _tell_table(self) -> None:
        """Whether the rest of the column can be converted without a look at its text."""
        table = self._table
        marks = {self._mark} if self._mark else table.sure_marks
        if len(marks) == 1 and self._unit == "" and not (self._is_switch or self._guess):
            (table.plain[self._column],) = marks
        else:
            table.plain.pop(self._column, None)

    def _from_typed(self, cells: pd.Series, lines: Integers) -> Array:
        if cells.dtype.kind in "biuf":
            return cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if isinstance(cells.dtype, pd.StringDtype):
            return self._from_text(as_text(cells), lines)
        objects = cells.to_numpy(dtype=object)
        numeric = np.array([isinstance(c, Real | Decimal | np.bool_) for c in objects], dtype=bool)
        text = ~numeric & ~cells.isna().to_numpy()
        values = np.full(len(objects), np.nan)
        values[numeric] = objects[numeric]
        values[text] = self._from_text(as_text(cells[text]), lines[text])
        return values

    def _from_text(self, text: Text, lines: Integers) -> Array:
        if self._column in self._table.plain and self._is_clean:
            if (values := self._cast(text)) is not None:
                return values
            self._is_clean = False  # A cast that fails is slow, so it is not tried again.
        if self._is_switch:
            encoded = text.dictionary_encode()
            words = [word.lower() for word in encoded.dictionary.to_pylist()]
            if set(words) <= set(SWITCHES):
                return np.array([SWITCHES[word] for word in words])[encoded.indices.to_numpy()]
        text = self._bare(text, lines)
        if self._mark is None:
            self._mark = self._decimal_mark(text, lines)
            if self._mark == ",":
                self._notes.add(f"Numbers in {self._table.source} were read with a decimal comma.")
        values = self._cast(text)
        if values is None:
            cells = text.fill_null("").to_pylist()
            self._groups_thousands = self._groups_thousands or any(
                thousands_mark(cell) in _OTHER_MARK and not is_doubtful(cell) for cell in cells
            )
            values = np.fromiter(map(self._one, cells, lines), float, len(cells))
        if self._guess:
            self._check_guess(text, values, *self._guess)
        return values

    def _cast(self, text: Text) -> Array | None:
        """Arrow rounds as Python does. None if some cell is more than it can be trusted with."""
        if self._mark != ".":
            content = text_bytes(text)[1].tobytes()
            if b"." in content or (self._mark is None and b"," in content):
                return None
            text = pc.replace_substring(text, ",", ".") if self._mark else text
        try:
            return text.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
        except pa.ArrowInvalid:
            return None

    def _bare(self, text: Text, lines: Integers) -> Text:
        """Without spaces and units, with 1 and 0 for on and off, and null for no measurement."""
        text = pc.utf8_trim_whitespace(text)
        if (gaps := pc.is_in(text, self._gaps)).true_count:
            text = pc.if_else(gaps, None, text)
        if self._role == "state":
            text = self.bounds.stripped(text, lines, self._words)
        if self._unit is None and (sample := text.drop_null()[:100].to_pylist()):
            self._unit, self._is_switch = usual_unit(sample), are_switches(sample)
            name = self._table.label(self._column)
            if self._unit:
                self._notes.add(f"The unit {quoted(self._unit)} was taken off the cells of {name}.")
            if self._is_switch:
                self._notes.add(
                    f"Words such as {quoted(sample[0])} in {name} were read as 0 and 1."
                )
        if self._is_switch:
            states = pa.array([f"{state:g}" for state in SWITCHES.values()])
            text = pc.coalesce(
                states.take(
                    pc.index_in(pc.utf8_lower(text), pa.array(SWITCHES.keys(), pa.string()))
                ),
                text,
            )
        if self._unit:
            numbers = pc.utf8_rtrim_whitespace(pc.utf8_slice_codeunits(text, 0, -len(self._unit)))
            ends_in_digit = pc.utf8_is_digit(pc.utf8_slice_codeunits(numbers, -1))  # not in kW's k
            text = pc.if_else(pc.and_(pc.ends_with(text, self._unit), ends_in_digit), numbers, text)
        return text

    def _decimal_mark(self, text: Text, lines: Integers) -> str | None:
        marked = pc.or_(pc.match_substring(text, "."), pc.match_substring(text, ","))
        rows = np.flatnonzero(marked.fill_null(False).to_numpy(False))[:_SAMPLE]
        cells, lines = text.take(rows).to_pylist(), lines[rows]
        if certain := decimal_marks(cells[:50]) or decimal_marks(cells):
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

    def _check_guess(self, text: Text, values: Array, cell: str, line: int) -> None:
        """In 997, 999, 1.001 the numbers without a mark lie where thousands would put the rest."""
        marked = pc.match_substring(text, cell[-4]).fill_null(False).to_numpy(False)
        bare = ~marked & (np.abs(values) < 1000) & ~np.isin(values, self._sentinels)
        signed = np.array([values, -values])
        least = signed.min(axis=1, where=marked & (signed > 0), initial=np.inf)
        self._least_marked = np.minimum(self._least_marked, least)
        self._most_bare = np.maximum(self._most_bare, signed.max(axis=1, where=bare, initial=0))
        if np.any(self._most_bare / _NEARER_AS_THOUSANDS > self._least_marked):
            if not decimal_marks(text.drop_null().to_pylist()):
                raise self._doubt(cell, line)
            self._guess = None

    def _one(self, cell: str, line: int) -> float:
        if cell.lower() in self._words:
            return math.nan
        if not is_number(cell):
            if _NOT_FINITE.fullmatch(cell):
                return float(cell)
            if cell == UNSAVED:
                raise unsaved_formula(self._place(line))
            if self._unit and unit_of(cell):
                raise InputError(
                    f"{self._place(line)} holds {quoted(cell)}, but other cells are in "
                    f"{quoted(self._unit)}. Export the column in one unit, or unformatted."
                )
            if is_array(cell):
                raise InputError(
                    f"{self._place(line)} holds {quoted(cell)}, which is several numbers in one "
                    "cell. Give each a column of its own. A data frame will do."
                )
            raise InputError(
                f"{self._place(line)} holds {quoted(cell)}, which is not a number. "
                + self._cure(cell)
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

    def _cure(self, cell: str) -> str:
        if self._role == "time":
            return f"Correct it, or choose another column in {option('time')}."
        return f"Correct it, or if it means not measured, {missing_cure(cell, self._role)}."

    def _place(self, line: int) -> str:
        return self._table.place(line, self._column)
