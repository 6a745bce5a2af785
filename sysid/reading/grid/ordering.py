"""Putting a record's rows in order of time, with one row for each time."""

import numpy as np

from sysid.common.errors import InputError
from sysid.reading.columns.selection import Plan
from sysid.reading.grid.duplicates import without_duplicates, zone_cure
from sysid.reading.grid.step import OUTAGE, own_step
from sysid.reading.notes import Notes
from sysid.reading.options import option
from sysid.reading.records import Record

_NEAR_DUPLICATE = 1e-3  # of a usual interval


def in_order(record: Record, plan: Plan, notes: Notes) -> Record:
    with np.errstate(over="ignore"):
        span = np.ptp(record.time)
    if not np.isfinite(span):
        raise InputError(f"{record.place(np.abs(record.time).argmax())} has an absurd time.")
    if np.all(record.time[1:] > record.time[:-1]):
        return record
    if np.sign(np.diff(record.time)).sum() < 0:
        notes.add(f"The rows of {record.tables[0].source} run newest first and were reversed.")
        record = record.take(slice(None, None, -1))
    if shuffled := bool((np.diff(record.time) < 0).any()):
        record = _sorted(record, notes)
    return without_duplicates(record, plan, notes, adjacent=not shuffled)


def without_extra_rows(record: Record, plan: Plan, notes: Notes) -> Record:
    """For a grid: without the rows between its steps that tell nothing."""
    if not any(plan.fills.get(channel) == "zero" for channel in record.channels):  # Events add up.
        record = _without_near_duplicates(record, notes)
    return _without_events(record, notes)


def _without_near_duplicates(record: Record, notes: Notes) -> Record:
    """A cycler writes a row again, a moment later, when its programme moves on."""
    intervals = np.diff(record.time)
    if len(intervals) < 3 or intervals.min() >= _NEAR_DUPLICATE * intervals.mean():
        return record
    duplicates = 1 + np.flatnonzero(intervals < _NEAR_DUPLICATE * np.quantile(intervals, 0.75))
    if not len(duplicates) or not np.array_equal(
        record.values[duplicates], record.values[duplicates - 1], equal_nan=True
    ):
        return record
    what = "Rows that repeat the one just before them, skipped"
    notes.count(what, len(duplicates), record.place(duplicates[0]))
    return record.take(np.delete(np.arange(len(record)), duplicates))


def _without_events(record: Record, notes: Notes) -> Record:
    """Rows with no chosen value are steps, unless they are all that makes the clock irregular."""
    if not np.isnan(record.values[:, 0]).any():
        return record
    empty = np.asarray(np.isnan(record.values).all(axis=1))
    if not 0 < empty.sum() < len(record) - 2:
        return record
    step = own_step(np.diff(record.time), 0)
    if step and np.diff(record.time).max() < 1.5 * step:
        return record
    sampled = own_step(np.diff(record.time[~empty]), 0)
    if not sampled or (step and (2 * empty.sum() >= len(record) or step > 0.9 * sampled)):
        return record
    what = "Rows between the steps that hold no chosen value, skipped"
    notes.count(what, empty.sum(), record.place(empty.argmax()))
    return record.take(~empty)


def _sorted(record: Record, notes: Notes) -> Record:
    """Rows out of place are sorted. A clock that starts again must not be shuffled in."""
    steps = np.diff(record.time)
    back = int(np.argmax(steps < 0)) + 1
    order = np.argsort(record.time, kind="stable")
    intervals = np.diff(record.time[order])
    intervals = intervals[intervals > 0]
    far = OUTAGE * np.median(intervals)
    wild = (np.abs(steps[:-1]) > far) & (np.abs(steps[1:]) > far)
    wild &= np.abs(steps[:-1] + steps[1:]) < far
    if 0 < wild.sum() <= max(1, len(steps) // 100):
        row = wild.argmax() + 1
        raise InputError(
            f"The time at {record.place(row)} is {record.span(abs(steps[row - 1]))} away from that "
            "of the rows around it. Correct that time stamp, or delete the row."
        )
    if intervals.min() < 0.5 * np.median(intervals):
        raise InputError(
            f"Time goes back by {record.span(-steps[back - 1])} at {record.place(back)}. If a new "
            f"run starts there, give {option('run')} or split the file{zone_cure(record)}; "
            "otherwise sort the rows."
        )
    what = "Places where time goes back, put right by sorting"
    notes.count(what, np.sum(steps < 0), record.place(back))
    return record.take(order)
