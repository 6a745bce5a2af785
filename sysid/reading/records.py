"""Parsed rows: one record for each run of each selection."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from sysid.common.checks import Array, Mask
from sysid.common.errors import InputError
from sysid.reading.columns.bounds import put_at_limits
from sysid.reading.columns.floats import NumberParser, Role
from sysid.reading.columns.long_form import Labels, check_one_series
from sysid.reading.columns.selection import Plan, Selection
from sysid.reading.notes import Notes
from sysid.reading.options import Options, option
from sysid.reading.table import Codes, Integers, Table, grouped
from sysid.reading.time.calendar import Calendar
from sysid.reading.time.parsing import TimeParser
from sysid.reading.time.timebase import Timebase

ACCURACY, SIDE = range(2)


def no_marks(shape: tuple[int, ...]) -> Array:
    return np.full((*shape, 2), [np.nan, 0.0])


@dataclass(frozen=True)
class Record:
    """Rows of some of the channels. With no time column, `time` counts the rows."""

    time: Array
    values: Array  # (rows, len(channels))
    channels: tuple[int, ...]
    timebase: Timebase
    time_column: int | None  # in the first of `tables`
    label: str | None  # from the run column
    tables: tuple[Table, ...]
    owners: Integers  # which table each row came from, and its line there
    lines: Integers
    # If the file says how samples were taken: (rows, len(channels), 2), by ACCURACY and SIDE.
    marks: Array | None = None

    def __len__(self) -> int:
        return len(self.time)

    @property
    def kind(self) -> str:
        return self.timebase.kind

    def take(self, rows: Integers | Mask | slice) -> "Record":
        return replace(
            self,
            time=self.time[rows],
            values=self.values[rows],
            owners=self.owners[rows],
            lines=self.lines[rows],
            marks=None if self.marks is None else self.marks[rows],
        )

    def all_marks(self) -> Array:
        return no_marks(self.values.shape) if self.marks is None else self.marks

    def place(self, row: int | np.integer) -> str:
        return self.tables[self.owners[row]].place(self.lines[row])

    def span(self, length: float) -> str:
        """A length of time, with its unit unless it is that of a column of numbers."""
        return f"{length:.6g}" + ("" if self.kind in ("rows", "numbers") else " s")


def read_records(plan: Plan, options: Options, notes: Notes) -> list[Record]:
    """The selections of one table are all parsed first, since they share the order of its dates."""
    tables = dict.fromkeys(selection.table for selection in plan.selections)
    exact = (plan.merges and len(tables) > 1) or options.timezone is not None
    records = []
    for table in tables:
        calendar = Calendar(options, notes, exact=exact)
        parsed = [
            _Parsed(s, plan, calendar, options, notes) for s in plan.selections if s.table is table
        ]
        records += [record for rows in parsed for record in rows.records(notes)]
    return records


class _Parsed:
    """The values of a selection, their lines, and the codes of their labels."""

    def __init__(
        self, selection: Selection, plan: Plan, calendar: Calendar, options: Options, notes: Notes
    ) -> None:
        self._selection, self._plan = selection, plan
        table, time = selection.table, selection.time
        channels = [*selection.channels.values(), *selection.accuracy.values()]
        roles: list[Role] = list(map(plan.role, selection.channels))
        roles += ["accuracy"] * len(selection.accuracy)
        self._numbers = numbers = [
            NumberParser(table, column, role, options, notes)
            for column, role in zip(channels, roles, strict=True)
        ]
        self._clock = TimeParser(table, time, calendar, options, notes) if time else None
        run = [] if selection.run is None else [selection.run]
        self._coders = {column: Labels() for column in run + selection.labels}
        blocks, line_blocks = [], []
        codes: dict[int, list[Integers]] = {column: [] for column in self._coders}
        for lines, cells in table.chunks([*channels, *time, *self._coders]):
            columns = iter(cells)
            line_blocks.append(lines)
            blocks.append(np.array([parse(next(columns), lines) for parse in numbers]))
            if self._clock:
                self._clock.feed([next(columns) for _ in time], lines)
            for column, coder in self._coders.items():
                codes[column].append(coder(next(columns)))
        if not sum(map(len, line_blocks)):
            raise InputError(f"{table.source} has no rows of samples.")
        # Each channel is contiguous, since the later stages go through them one by one.
        self._values, self._lines = np.hstack(blocks).T, np.concatenate(line_blocks)
        self._codes = {column: np.concatenate(parts) for column, parts in codes.items()}

    def records(self, notes: Notes) -> list[Record]:
        selection, lines = self._selection, self._lines
        table, plan = selection.table, self._plan
        if self._clock:
            time, timebase = self._clock.finish(lines)
        else:
            time, timebase = np.arange(len(lines), dtype=float), Timebase("rows")
        record = Record(
            time=time,
            values=self._values[:, : len(selection.channels)],
            channels=tuple(selection.channels),
            timebase=timebase,
            time_column=selection.time[0] if selection.time else None,
            label=None,
            tables=(table,),
            owners=np.broadcast_to(np.int64(0), len(lines)),
            lines=lines,
            marks=self._marks(notes),
        )
        is_state = np.array(record.channels) < len(plan.states)
        self._check_accuracy(record)
        records = [_timed(record, plan, notes)]
        if selection.run is not None:
            records = _split(records[0], *self._labels(selection.run, records[0]), notes)
        for run, column in product(records, selection.labels):
            channels, labels = list(selection.channels.values()), self._labels(column, run)
            check_one_series(table, channels, is_state, column, labels, run.time, run.values, notes)
        return records

    def _marks(self, notes: Notes) -> Array | None:
        selection, plan, channels = self._selection, self._plan, list(self._selection.channels)
        sides = [parser.bounds.sides(self._lines) for parser in self._numbers]
        if not selection.accuracy and all(found is None for found in sides):
            return None
        marks, place = no_marks((len(self._lines), len(channels))), (selection.table, self._lines)
        for at, (channel, found) in enumerate(zip(channels, sides, strict=False)):
            if found is not None:
                limits = plan.limits.get(channel, (None, None))
                put_at_limits(self._values[:, at], found, limits, place, plan.names[channel], notes)
                marks[:, at, SIDE] = found
        stated = list(map(channels.index, selection.accuracy))
        marks[:, stated, ACCURACY] = self._values[:, len(channels) :]
        return marks

    def _check_accuracy(self, record: Record) -> None:
        table, parsers = record.tables[0], self._numbers[len(record.channels) :]
        for (channel, column), parser in zip(
            self._selection.accuracy.items(), parsers, strict=True
        ):
            at = record.channels.index(channel)
            sizes = record.all_marks()[:, at, ACCURACY]
            foreign = parser.unit not in ("", self._numbers[at].unit)  # such as a percentage
            bad = (sizes <= (np.inf if foreign else 0)) & ~np.isnan(record.values[:, at])
            if bad.any():
                raise InputError(
                    f"{table.place(record.lines[bad.argmax()], column)} holds "
                    f"{sizes[bad.argmax()]:g}{parser.unit}, but an accuracy is a positive standard "
                    f"deviation in the unit of {self._plan.names[channel]!r}. Correct it, or leave "
                    "the cell empty if it is not known."
                )

    def _labels(self, column: int, record: Record) -> Codes:
        whole = len(record) == len(self._lines)
        rows = slice(None) if whole else np.searchsorted(self._lines, record.lines)
        return self._codes[column][rows], list(self._coders[column].codes)


def _timed(record: Record, plan: Plan, notes: Notes) -> Record:
    """Rows with no time are empty, or else settings if they stand above the samples."""
    untimed, table = np.isnan(record.time), record.tables[0]
    if not untimed.any():
        return record
    empty = untimed & np.isnan(record.values).all(axis=1)
    if empty.all():
        raise InputError(f"{table.source} has no samples in the chosen columns.")
    is_input = np.array(record.channels) >= len(plan.states)
    settings = ~empty & (np.arange(len(record)) < untimed.argmin())
    settings &= np.isnan(record.values[:, is_input]).all(axis=1)  # A dose must not go astray.
    if (stranded := untimed & ~empty & ~settings).any():
        cure = "Fill it in, or delete the row"
        if not (plan.merges or settings.any()):
            cure = f"Fill it in, or give {option('time', 'none')} to take each row as one step"
        raise InputError(
            f"{table.place(record.lines[stranded.argmax()], record.time_column)} has no time, "
            f"though the row has values. {cure}."
        )
    what = "Rows with no time above the samples, skipped as settings"
    notes.count(what, settings.sum(), record.place(settings.argmax()), warn=True)
    notes.count("Empty rows skipped", empty.sum(), record.place(empty.argmax()))
    return record.take(~untimed)


def _split(record: Record, runs: Integers, labels: list[str], notes: Notes) -> list[Record]:
    # "NA" may well be a label, but an empty cell is not.
    unlabelled = np.array([not label for label in labels])[runs]
    if unlabelled.any():
        if unlabelled[0]:
            raise InputError(f"{record.place(0)} has nothing in the column of {option('run')}.")
        known = pd.Series(runs).mask(unlabelled)
        above, below = known.ffill().to_numpy(), known.bfill().to_numpy()
        between = (above != below) & np.isnan(record.values).all(axis=1) & (record.kind == "rows")
        notes.count("Empty rows skipped", between.sum(), record.place(between.argmax()))
        unlabelled = unlabelled & ~between
        what = "Rows with no run label, kept with the run above"
        notes.count(what, unlabelled.sum(), record.place(unlabelled.argmax()))
        record, runs = record.take(~between), above[~between].astype(np.int64)
    blocks = np.concatenate([[0], np.cumsum(np.diff(runs) != 0)])
    # Without times, a label that comes back later is a new run, unless the runs take turns.
    keys = blocks if record.kind == "rows" and 2 * blocks[-1] < len(runs) else runs
    records = []
    for rows in grouped(keys):
        part = replace(record.take(rows), label=labels[runs[rows[0]]])
        counted = np.arange(len(rows), dtype=float)
        records.append(replace(part, time=counted) if record.kind == "rows" else part)
    return records
