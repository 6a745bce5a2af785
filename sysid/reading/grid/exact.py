"""Runs that have a row for each stamp, in place of a grid."""

import numpy as np

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.data.log_notes import held_amounts_note
from sysid.reading.columns.selection import Plan
from sysid.reading.grid.placing import (
    Stretch,
    between_outages,
    counts_rows,
    resolution,
    with_held_inputs,
)
from sysid.reading.notes import Notes
from sysid.reading.options import Options, option
from sysid.reading.records import Record


def has_stamps(records: list[Record], plan: Plan, options: Options) -> bool:
    """Without any, rows that are to test a model are its steps. Other logs are refused."""
    for record in records:
        if lacks_stamps(record, plan, options):
            if options.model_dt:
                return False
            raise InputError(
                f"No column of {record.tables[0].source} was taken for the time of its rows. Name "
                f"one in {option('time')}, or leave out {option('exact_times')}."
            )
    return True


def lacks_stamps(record: Record, plan: Plan, options: Options) -> bool:
    return record.kind == "rows" or (counts_rows(record) and not (options.time or plan.merges))


def at_stamps(
    experiments: list[list[Record]], plan: Plan, options: Options, notes: Notes
) -> tuple[list[Stretch], float]:
    """The runs, and the dt of their logs. A gap costs nothing, so only `max_gap` ends a run."""
    runs = [
        with_held_inputs(records, group, plan) if plan.merges else records
        for group in experiments
        for records in between_outages(group, options.max_gap or np.inf, notes)
    ]
    clocks = list(map(_stamps, runs))
    intervals = np.concatenate(list(map(np.diff, clocks)))
    dt = options.dt or (float(f"{np.median(intervals):.9g}") if len(intervals) else 1.0)
    for name in (plan.names[channel] for channel, fill in plan.fills.items() if fill == "zero"):
        notes.add(held_amounts_note(name))
    return [
        Stretch(records, [_rows(record, t) for record in records], dt, t)
        for records, t in zip(runs, clocks, strict=True)
    ], dt


def _rows(record: Record, stamps: Array) -> Array:
    return np.searchsorted(stamps, record.time, "right").astype(float) - 1


def _stamps(records: list[Record]) -> Array:
    """Those of different files are one if they differ only by rounding."""
    if len(records) == 1:
        return records[0].time
    times = np.sort(np.concatenate([record.time for record in records]))
    return times[np.diff(times, prepend=-np.inf) > resolution(records)]
