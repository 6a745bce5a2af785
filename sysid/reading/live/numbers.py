"""A column's numbers, a cell at a time."""

import numpy as np
import pyarrow as pa

from sysid.reading.columns.bounds import Bounds, put_at_limits
from sysid.reading.columns.floats import NumberParser, Role
from sysid.reading.notes import Notes
from sysid.reading.options import Options
from sysid.reading.table import Row, Table


class LiveNumbers:
    def __init__(
        self,
        table: Table,
        column: int,
        role: Role,
        options: Options,
        notes: Notes,
        limits: tuple[float | None, float | None] = (None, None),
    ) -> None:
        self._table, self._column, self._role = table, column, role
        self._options, self._notes, self._limits = options, notes, limits
        self._parser: NumberParser | None = None

    def __call__(self, row: Row) -> tuple[float, int]:
        """The row's number, and −1 or 1 if that is only an upper or a lower bound."""
        line, cells = row
        cell = cells[self._column]
        if not cell:
            return np.nan, 0
        # A parser learns the column's habits from its first cell, so a faulty one must not stay.
        parser = self._parser or NumberParser(
            self._table, self._column, self._role, self._options, self._notes
        )
        parser.bounds = Bounds()
        # The cell goes in twice, since a unit counts as the column's only if it comes again.
        lines = np.array([line, line])
        values = parser(pa.array([cell, cell], pa.string()), lines)[:1].copy()
        self._parser = parser
        sides = parser.bounds.sides(lines[:1])
        if sides is None:
            return float(values[0]), 0
        name = self._table.names[self._column]
        put_at_limits(values, sides, self._limits, (self._table, lines), name, self._notes)
        return float(values[0]), int(sides[0])
