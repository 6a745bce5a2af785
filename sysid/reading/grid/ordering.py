"""Putting a record's rows in order of time, with one row for each time."""

from dataclasses import replace

import numpy as np

from sysid.common.errors import InputError
from sysid.reading.columns.selection import Plan
from sysid.reading.grid.step import OUTAGE, own_step
from sysid.reading.notes import Notes
from sysid.reading.options import option
from sysid.reading.records import Record


def in_order(record: Record, plan: Plan, notes: Notes) -> Record:
    with np.errstate(over="ignore"):
        span = np.ptp(record.time)
    if not np.isfinite(span):
        raise InputError(f"{record.place(np.abs(record.time).argmax())} has an absurd time.")
    if np.all(record.time[1:] > record.time[:-1]):
        return _without_events(record, notes)
    if np.sign(np.diff(record.time)).sum() < 0:
        notes.add(f"The rows of {record.tables[0].source} run newest first and were reversed.")
        record = record.take(slice(None, None, -1))
    if (np.diff(record.time) < 0).any():
        record = _sorted(record, notes)
    return _without_events(without_duplicates(record, plan, notes), notes)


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


def without_duplicates(record: Record, plan: Plan, notes: Notes) -> Record:
    """Rows of equal time become one if they agree wherever both have a value.

    Simulators write the rows before and after an event with one time. There only inputs differ.
    Doses that differ add up, since one may share its time with a sample's row.
    """
    first = np.concatenate([[True], np.diff(record.time) > 0])
    if first.all():
        return record
    starts = np.flatnonzero(first)
    low, high = (extreme.reduceat(record.values, starts) for extreme in (np.fmin, np.fmax))
    clash, is_state = low < high, np.array(record.channels) < len(plan.states)
    fills = np.array([plan.fills.get(channel, "") for channel in record.channels])
    if (doses := clash & (fills == "zero")).any():
        low[doses] = np.add.reduceat(np.nan_to_num(record.values), starts)[doses]
        clash &= ~doses
        row = starts[doses.any(axis=1).argmax()]
        notes.count(
            "Times at which several doses or events were added up", doses.sum(), record.place(row)
        )
    events = clash.any(axis=1) & (low == high)[:, is_state].any(axis=1)
    events &= ~clash[:, is_state].any(axis=1)
    if 0 < events.sum() <= len(starts) / 2:
        last = np.append(starts[1:], len(record)) - 1
        acting = np.where(fills == "backward", record.values[starts], record.values[last])
        low[events] = np.where(clash[events], acting[events], low[events])
        clash[events] = False
        what = (
            "Times at which an input has two values, of which the later was kept (the earlier if "
            f"it is held backward), whereas {option('fill_inputs', 'zero')} would add them up"
        )
        notes.count(what, events.sum(), record.place(last[events.argmax()]), warn=True)
    if clash.any():
        group, column = np.unravel_index(clash.argmax(), clash.shape)
        cells = record.values[starts[group] :, column]
        a, b = sorted(
            starts[group] + np.argmax(cells == side[group, column]) for side in (low, high)
        )
        name = plan.names[record.channels[column]]
        is_zero = is_state[column] and 0 in record.values[[a, b], column]
        when = f" ({record.time[a]:.15g})" if record.kind == "numbers" else ""
        raise InputError(
            f"{record.place(a)} and {record.place(b)} have the same time{when} but conflicting "
            f"values of {name!r}: {record.values[a, column]:.15g} and "
            f"{record.values[b, column]:.15g}. {_clash_cure(record, plan, is_zero)}."
        )
    what = "Rows joined to another of the same time"
    notes.count(what, np.sum(~first), record.place(first.argmin()))
    return replace(record.take(first), values=low)


def _clash_cure(record: Record, plan: Plan, is_zero: bool) -> str:
    cure = f"Delete the wrong duplicate. If they belong to different runs, give {option('run')}"
    if is_zero:
        cure += (
            f"; if 0 means not measured, as on the row of a dose, {option('missing', 0)} and "
            f"{option('fill_inputs', 'zero')}"
        )
    cure += _zone_cure(record)
    cure += f"; if the stamps are coarser than the sampling, a finer column in {option('time')}"
    if not plan.merges:
        cure += f", or to take each row as one step, {option('time', 'none')} and {option('dt')}"
    return cure


def _zone_cure(record: Record) -> str:
    is_local = record.kind == "local dates"
    return f"; if the clocks went back, {option('timezone')}" if is_local else ""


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
            f"run starts there, give {option('run')} or split the file{_zone_cure(record)}; "
            "otherwise sort the rows."
        )
    what = "Places where time goes back, put right by sorting"
    notes.count(what, np.sum(steps < 0), record.place(back))
    return record.take(order)
