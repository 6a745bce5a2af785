"""The time from one live row to the next."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import time

import numpy as np
import pyarrow as pa

from sysid.common.errors import InputError
from sysid.data.clock import converted
from sysid.data.log import Log
from sysid.reading.columns.clocks import time_unit
from sysid.reading.live.numbers import LiveNumbers
from sysid.reading.notes import Notes
from sysid.reading.options import DATE_ORDERS, Options
from sysid.reading.table import Row, Table
from sysid.reading.time.calendar import Calendar
from sysid.reading.time.numbers import numeric_timebase
from sysid.reading.time.parsing import TimeParser

_CONTEXT = 4  # earlier rows, which show midnight and a change of the clocks for what they are


@dataclass(frozen=True)
class Tick:
    """A row's place in time, and what the next row's stamp is to be read beside."""

    interval: float  # since the row before, in the fitted log's unit
    rows: tuple[Row, ...]
    dates: str | None = None  # their order or format, once that is known


class LiveClock:
    """Made at the first row that has a time, for a model that was fitted to `log`."""

    def __init__(
        self, table: Table, columns: list[int], row: Row, log: Log, options: Options, notes: Notes
    ) -> None:
        self._table, self._columns, self._log, self._notes = table, columns, log, notes
        self._unit = time_unit(table, columns[0])
        first = row[1][columns[0]]
        if isinstance(log.start, time) and first.isdigit() and len(first) == 6 and not self._unit:
            options = replace(options, dates=options.dates or "%H%M%S")  # as in the fitted log
        self._options = options
        self._numbers = None
        if self._parser(options)[0].reads_numbers:
            self._numbers = LiveNumbers(table, columns[0], "time", options, notes)
            number, _ = self._numbers(row)
            self._unit = numeric_timebase(np.array([number]), self._unit, table.source, notes).unit
        else:
            self._unit = "s"

    @property
    def is_comparable(self) -> bool:
        """Whether its times can be compared with the model's step, with nobody to say so."""
        if self._unit and self._log.time_unit:
            return True
        return self._numbers is not None and isinstance(self._log.start, float)

    def tick(self, row: Row, after: Tick | None) -> Tick:
        rows = (*after.rows, row) if after else (row,)
        if self._numbers:
            times = [self._numbers(each)[0] for each in rows]
            return Tick(self._interval(np.array(times), row), (row,))
        dates = after.dates if after else self._options.dates
        try:
            return self._stamped(rows, dates)
        except InputError:
            # Where day and month cannot be told apart, one reading may be the model's step.
            for order in DATE_ORDERS if after and not dates else ():
                with suppress(InputError):
                    tick = self._stamped(rows, order)
                    if abs(tick.interval / self._log.dt - 1) < 0.5:
                        return tick
            raise

    def _stamped(self, rows: tuple[Row, ...], dates: str | None) -> Tick:
        parser, calendar = self._parser(replace(self._options, dates=dates))
        if parser.reads_numbers:  # The cell is empty, or a number among stamps.
            raise self._no_time(rows[-1])
        lines = np.array([line for line, _ in rows])
        parser.feed([pa.array([cells[at] for _, cells in rows]) for at in self._columns], lines)
        times, timebase = parser.finish(lines)
        interval = self._interval(times, rows[-1])
        context = rows[-_CONTEXT:]
        # In the hour that the clocks repeat, only a row from its first pass shows the second.
        if getattr(timebase.stamp(times[-1]), "fold", 0):
            first_pass = sum(not getattr(timebase.stamp(each), "fold", 0) for each in times)
            context = (*rows[:first_pass][-1:], *rows[first_pass:][-_CONTEXT:])
        return Tick(interval, context, dates or calendar.order)

    def _parser(self, options: Options) -> tuple[TimeParser, Calendar]:
        notes = Notes([self._table.source])  # Those about a few rows are of no lasting use.
        calendar = Calendar(options, notes, exact=options.timezone is not None)
        return TimeParser(self._table, self._columns, calendar, options, notes), calendar

    def _interval(self, times: np.ndarray, row: Row) -> float:
        if np.isnan(times[-1]):
            raise self._no_time(row)
        if len(times) == 1:
            return 0.0
        interval = float(times[-1] - times[-2])
        if self._unit and self._log.time_unit:
            return converted(interval, self._unit, self._log.time_unit)
        return interval

    def _no_time(self, row: Row) -> InputError:
        return InputError(f"{self._table.place(row[0], self._columns[0])} has no time.")
