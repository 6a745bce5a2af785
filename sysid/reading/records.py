"""Parsed rows: one record for each run of each table."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sysid.common.checks import Array, Mask
from sysid.common.errors import InputError
from sysid.reading.columns.floats import NumberParser
from sysid.reading.columns.selection import Selection
from sysid.reading.notes import Notes
from sysid.reading.options import Options, option
from sysid.reading.table import Integers, Table, as_text
from sysid.reading.time.parsing import TimeParser, Times


@dataclass(frozen=True)
class Record:
    """Rows of some of the channels. With no time column, `time` counts the rows."""

    time: Array
    values: Array  # (rows, len(channels))
    channels: tuple[int, ...]
    kind: str  # "rows", or the kind of `Times`
    origin: int
    time_column: int | None  # in the first of `tables`
    label: str | None  # from the run column
    tables: tuple[Table, ...]
    owners: Integers  # which table each row came from, and its line there
    lines: Integers

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: Integers | Mask | slice) -> "Record":
        return replace(
            self,
            time=self.time[rows],
            values=self.values[rows],
            owners=self.owners[rows],
            lines=self.lines[rows],
        )

    def place(self, row: int | np.integer) -> str:
        return self.tables[self.owners[row]].place(self.lines[row])

    def span(self, length: float) -> str:
        """A length of time, with its unit where that is known."""
        return f"{length:.6g}" + ("" if self.kind in ("rows", "numbers") else " s")


def read_records(
    selection: Selection, options: Options, notes: Notes, *, merging: bool
) -> list[Record]:
    table = selection.table
    values, lines, times, runs, labels = _parsed(selection, options, notes, merging)
    record = Record(
        time=times.values,
        values=values,
        channels=tuple(selection.channels),
        kind=times.kind,
        origin=times.origin,
        time_column=selection.time[0] if selection.time else None,
        label=None,
        tables=(table,),
        owners=np.broadcast_to(np.int64(0), len(lines)),
        lines=lines,
    )
    if (untimed := np.isnan(record.time)).any():
        if (stranded := untimed & ~np.isnan(values).all(axis=1)).any():
            raise InputError(
                f"{table.place(lines[stranded.argmax()], selection.time[0])} has no time, though "
                f"the row has values. Fill it in, or give {option('time', 'none')} to take each "
                "row as one step."
            )
        notes.count("Empty rows skipped", untimed.sum(), record.place(untimed.argmax()))
        record, runs = record.take(~untimed), None if runs is None else runs[~untimed]
    if not len(record):
        raise InputError(f"{table.source} has no samples in the chosen columns.")
    return [record] if runs is None else _split(record, runs, labels, notes)


def _parsed(
    selection: Selection, options: Options, notes: Notes, merging: bool
) -> tuple[Array, Integers, Times, Integers | None, list[str]]:
    """The values, their line numbers and times, and each row's index into the run labels."""
    table, channels = selection.table, list(selection.channels.values())
    numbers = [NumberParser(table, column, options, notes) for column in channels]
    clock = TimeParser(table, selection.time, options, notes) if selection.time else None
    run = [] if selection.run is None else [selection.run]
    blocks, line_blocks, run_blocks = [], [], []
    labels: dict[str, int] = {}
    for lines, cells in table.chunks([*channels, *selection.time, *run]):
        block = np.empty((len(lines), len(numbers)))
        for at, parse in enumerate(numbers):
            block[:, at] = parse(cells[at], lines)
        blocks.append(block)
        line_blocks.append(lines)
        if clock:
            clock.feed(cells[len(channels) : len(channels) + len(selection.time)], lines)
        if run:
            texts = [text.strip() for text in as_text(cells[-1])]
            codes = [labels.setdefault(text, len(labels)) for text in texts]
            run_blocks.append(np.array(codes, dtype=np.int64))
    if not sum(map(len, blocks)):
        raise InputError(f"{table.source} has no rows of samples.")
    lines = np.concatenate(line_blocks)
    if clock:
        times = clock.finish(lines, needs_calendar=merging)
    else:
        times = Times(np.arange(len(lines), dtype=float), "rows")
    runs = np.concatenate(run_blocks) if run else None
    return np.concatenate(blocks), lines, times, runs, list(labels)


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
    order = np.argsort(keys, kind="stable")
    records = []
    for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        part = replace(record.take(rows), label=labels[runs[rows[0]]])
        counted = np.arange(len(rows), dtype=float)
        records.append(replace(part, time=counted) if record.kind == "rows" else part)
    return records
