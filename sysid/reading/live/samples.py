"""The rows of a pipe as a model's samples and inputs."""

import io
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sysid.common.errors import InputError
from sysid.data.log import Log
from sysid.reading import lookup
from sysid.reading.cells import is_missing
from sysid.reading.columns import clocks
from sysid.reading.columns.floats import Role
from sysid.reading.live.clock import LiveClock
from sysid.reading.live.lines import live_lines
from sysid.reading.live.numbers import LiveNumbers
from sysid.reading.live.table import live_table
from sysid.reading.notes import Notes, listed
from sysid.reading.options import Options, option
from sysid.reading.table import Row


@dataclass(frozen=True)
class Sample:
    row: Row
    states: dict[str, float]
    beyond: dict[str, int]
    inputs: dict[str, float]
    ages: dict[str, float]  # in rows, of the states that come late
    empty_rows: int  # just above it


@dataclass(frozen=True)
class BadRow:
    line: int
    fault: str


class LiveReader:
    """Reads a stream with the channels of `log`. Making one waits for the header."""

    def __init__(self, stream: io.BufferedIOBase, source: str, log: Log, options: Options) -> None:
        self.notes = notes = Notes([source])
        self._log, self._options = log, options
        self._lines = enumerate(live_lines(stream, source, options, notes), start=1)
        self.table = table = live_table(
            self._lines, source, log.state_names, log.input_names, options
        )
        self._time = lookup.columns_of(table, options.time)
        if options.time and not self._time:
            raise lookup.not_found(options.time[0], "time", [table])
        channels = table.columns([*log.state_names, *log.input_names], self._time)
        ages = table.columns([f"{name} age" for name in log.state_names], [*channels.values()])
        self._taken = [*channels.values(), *ages.values()]
        self.other_columns = [at for at in range(len(table.names)) if at not in self._taken]
        if log.times is not None and not self.other_columns and not options.ignore_time:
            raise InputError(
                f"The header has {listed(table.names)}, and no column of time, which a fit at "
                f"exact times needs. Add one, or give {option('time', 'none')}."
            )

        def numbers(name: str, column: int, role: Role) -> LiveNumbers:
            limits = log.limits.get(name, (None, None))
            return LiveNumbers(table, column, role, options, notes, limits)

        self._states, self._inputs, self._ages = {}, {}, {}
        for name, column in channels.items():
            if name in log.state_names:
                self._states[name] = numbers(name, column, "state")
            else:
                self._inputs[name] = numbers(name, column, "item")  # It is held over a hole.
        for name, column in ages.items():
            self._ages[name.removesuffix(" age")] = numbers(name, column, "item")
        self.clock: LiveClock | None = None
        self._seeks_clock = not options.ignore_time

    def __iter__(self) -> Iterator[Sample | BadRow]:
        empty_rows, spacing = 0, None
        for number, line in self._lines:
            if not line.strip():
                empty_rows += 1
                continue
            if spacing is None:  # An empty line below the header shows doubled line ends.
                spacing = empty_rows
            steps = 0 if self._options.skip_empty_rows else max(empty_rows - spacing, 0)
            empty_rows = 0
            try:
                if cells := self.table.sample(number, line, self.notes):
                    yield self._sample((number, cells), steps)
            except InputError as fault:
                yield BadRow(number, str(fault))

    def _sample(self, row: Row, empty_rows: int) -> Sample:
        if self._seeks_clock:
            self._find_clock(row)
        states, beyond = {}, {}
        for name, numbers in self._states.items():
            states[name], side = numbers(row)
            if side:
                beyond[name] = side
        inputs = {name: numbers(row)[0] for name, numbers in self._inputs.items()}
        ages = {name: numbers(row)[0] for name, numbers in self._ages.items()}
        ages = {name: age for name, age in ages.items() if not np.isnan(age)}
        return Sample(row, states, beyond, inputs, ages, empty_rows)

    def _find_clock(self, row: Row) -> None:
        """If the row's time is faulty, the next row tries again."""
        table, taken = self.table, self._taken
        is_needed = bool(self._time) or self._log.times is not None
        columns = self._time or clocks.time_by_one_row(table, taken)
        if is_needed and not columns:
            uncounted = [c for c in self.other_columns if not clocks.is_called_row_number(table, c)]
            columns = (uncounted or self.other_columns)[:1]
        if columns:
            columns = clocks.whole_clock(table, columns, taken)
            if is_missing(row[1][columns[0]]):
                if is_needed:
                    raise InputError(f"{table.place(row[0], columns[0])} has no time.")
                return
            clock = LiveClock(table, columns, row, self._log, self._options, self.notes)
            if is_needed or clock.is_comparable:
                clock.tick(row, None)
                self.clock = clock
        self._seeks_clock = False
