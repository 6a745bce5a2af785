"""The records of a QPLIB file, read in order. Every complaint names its line."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.qcqp.problem import Indices

_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?|inf(inity)?)", re.ASCII | re.I)
# Defaults let a short file declare any size. This many may go unmentioned by any line.
_UNMENTIONED = 100_000


class Vector(NamedTuple):
    values: Array
    lines: Indices  # where each value was given


class Records:
    def __init__(self, source: str, text: str) -> None:
        self._source = source
        lines = text.removesuffix("\n").split("\n")
        self._last_line = len(lines)
        self._records = [
            (number, line)
            for number, line in enumerate(map(str.strip, lines), start=1)
            if line and line[0] not in "!%#"
        ]
        self._read = 0

    @property
    def finished(self) -> bool:
        return self._read == len(self._records)

    def line_of(self, record: int) -> int:
        return self._records[record][0]

    def error(self, complaint: str, line: int | None = None) -> InputError:
        """About the given line, or the one read last."""
        line = self.line_of(self._read - 1) if line is None else line
        return InputError(f"{self._source}, line {line}: {complaint}.")

    def word(self, what: str) -> str:
        return self._fields(what, 1)[0]

    def number(self, what: str, *, finite: bool = True) -> float:
        return self._real(self.word(what), what, finite)

    def size(self, what: str, *, least: int) -> int:
        """The number of variables or constraints, if a file of this length can describe them."""
        size = self._whole(self.word(f"the number of {what}"), f"the number of {what}")
        if size < least:
            raise self.error(f"the number of {what} must be at least {least}")
        if size > 2 * len(self._records) + _UNMENTIONED:
            raise self.error(f"{size} {what} are too many for a file of {self._last_line} lines")
        return size

    def entries(
        self, what: str, *sizes: int, finite: bool = True
    ) -> Iterator[tuple[tuple[int, ...], float]]:
        """A count, then that many lines of indices, which are returned from 0, and a value."""
        for _ in range(self._count(what)):
            *indices, value = self._fields(f"one of the {what}", len(sizes) + 1)
            where = tuple(self._index(*each, what) for each in zip(indices, sizes, strict=True))
            yield where, self._real(value, f"one of the {what}", finite)

    def vector(self, what: str, size: int, *, finite: bool = True) -> Vector:
        """A default value, then the entries that differ."""
        values = np.full(size, self.number(f"the default of the {what}", finite=finite))
        default_line = self.line_of(self._read - 1)
        lines = np.full(size, default_line)
        for (k,), value in self.entries(what, size, finite=finite):
            if lines[k] != default_line:
                raise self.error(
                    f"entry {k + 1} of the {what} was already given on line {lines[k]}"
                )
            values[k], lines[k] = value, self.line_of(self._read - 1)
        return Vector(values, lines)

    def names(self, what: str, size: int) -> None:
        for _ in range(self._count(what)):
            self._index(self._fields(f"one of the {what}", 2)[0], size, what)

    def close(self) -> None:
        if not self.finished:
            raise self.error(
                "there is more after the last record; check the counts above",
                self.line_of(self._read),
            )

    def _fields(self, what: str, count: int) -> list[str]:
        if self.finished:
            raise self.error(f"the file ends before {what}; it may be cut short", self._last_line)
        self._read += 1
        fields = self._records[self._read - 1][1].split(maxsplit=count)[:count]
        if len(fields) < count:
            raise self.error(f"expected {count} fields for {what}, found {len(fields)}")
        return fields

    def _count(self, what: str) -> int:
        count = self._whole(self.word(f"the number of {what}"), f"the number of {what}")
        if count > len(self._records) - self._read:
            raise self.error(
                f"{count} {what} are declared, but the file ends at line {self._last_line}; "
                "it may be cut short"
            )
        return count

    def _whole(self, field: str, what: str) -> int:
        if not re.fullmatch(r"\+?[0-9]{1,30}", field):
            raise self.error(f"expected a whole number for {what}, not {field[:20]!a}")
        return int(field)

    def _index(self, field: str, size: int, what: str) -> int:
        index = self._whole(field, f"an index of the {what}")
        if not 1 <= index <= size:
            raise self.error(f"index {index} of the {what} is outside 1 to {size}")
        return index - 1

    def _real(self, field: str, what: str, finite: bool) -> float:
        # Fortran writes D for the exponent.
        value = float(field.lower().replace("d", "e")) if _NUMBER.fullmatch(field) else math.nan
        if math.isnan(value) or (finite and math.isinf(value)):
            kind = "a finite number" if finite else "a number"
            raise self.error(f"expected {kind} for {what}, not {field[:20]!a}")
        return value
