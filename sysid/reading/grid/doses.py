"""What a row of a dosing table implies: repeats (ADDL, II) and infusions (RATE, DUR)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sysid.common.checks import Array, Mask
from sysid.common.errors import InputError
from sysid.data.clock import converted
from sysid.data.limits import check_size
from sysid.data.log_notes import infusion_note
from sysid.reading.columns.dosing import Dosage, DosingTable
from sysid.reading.columns.selection import Plan
from sysid.reading.notes import Notes
from sysid.reading.options import option
from sysid.reading.records import Record, no_marks
from sysid.reading.table import Integers

_RESET = 3  # EVID from this on


def with_implied_doses(records: list[Record], plan: Plan, notes: Notes) -> list[Record]:
    """With a row for each repeat, and for the end of each infusion."""
    runs: dict[str | None, list[Record]] = {}
    for record in records:
        runs.setdefault(record.label, []).append(record)
    return [
        _with_doses(record, runs[record.label] if plan.merges else [record], plan, notes)
        for record in records
    ]


def _with_doses(record: Record, run: list[Record], plan: Plan, notes: Notes) -> Record:
    """`run` has all the records of its run, whose samples may go on after its last row."""
    table = record.tables[0]
    if not isinstance(table, DosingTable):
        return record
    rows = table.rows_at(record.lines)
    items = {name: numbers[rows] for name, numbers in table.numbers.items()}
    _refuse_resets(record, items)
    selection = next(
        s for s in plan.selections if s.table is table and record.channels[0] in s.channels
    )
    dosages = {
        at: Dosage(dosage.kind, dosage.rows[rows])
        for at, channel in enumerate(record.channels)
        if plan.role(channel) == "input"
        if (dosage := table.dosages.get(selection.channels[channel]))
    }
    if not dosages:
        return record
    given = np.any([dosage.rows for dosage in dosages.values()], axis=0)
    _refuse_unknown_doses(record, items, given)
    has_rates = any(dosage.kind == "infusions" for dosage in dosages.values())
    values = record.values.copy()
    for at, dosage in dosages.items():  # An infusion is no bolus as well.
        values[~dosage.rows & (items["AMT"] != 0), at] = 0
    record = replace(record, values=values)
    if not has_rates and not (items["ADDL"][given] > 0).any():
        return record
    _check_times(record)
    return _expanded(record, dosages, items, _span(run, record.timebase.unit), plan, notes)


def _span(run: list[Record], unit: str | None) -> tuple[float, float]:
    """The first and the last time, in `unit`."""
    ends = []
    for record in run:
        own = record.timebase.unit
        scale = converted(1, own, unit) if own and unit else 1
        if record.kind == "numbers":
            ends += [scale * record.time.min(), scale * record.time.max()]
    return min(ends), max(ends)


def _expanded(
    record: Record,
    dosages: dict[int, Dosage],
    items: dict[str, Array],
    span: tuple[float, float],
    plan: Plan,
    notes: Notes,
) -> Record:
    first, last = span
    origins, times = [np.arange(len(record))], [record.time]
    blocks = [record.values]
    infusions = {}

    def add_rows(rows: Integers, time: Array) -> Array:
        origins.append(rows)
        times.append(time)
        blocks.append(np.full((len(rows), len(record.channels)), np.nan))
        return blocks[-1]

    for at, dosage in dosages.items():
        rows, starts, is_repeat = _repeated(record, np.flatnonzero(dosage.rows), items, last)
        if is_repeat.any():
            what = "Doses that were added as ADDL and II ask"
            notes.count(what, is_repeat.sum(), record.place(rows[is_repeat.argmax()]))
        add_rows(rows[is_repeat], starts[is_repeat])[:, at] = items["AMT"][rows[is_repeat]]
        if dosage.kind == "infusions":
            amounts, rates = items["AMT"][rows], items["RATE"][rows]
            lengths = np.divide(amounts, rates, out=items["DUR"][rows], where=rates > 0)
            ends = _rounded(starts + lengths)
            within = ends <= last
            add_rows(rows[within], ends[within])
            infusions[at] = starts, ends, np.where(rates > 0, rates, amounts / lengths)
    if infusions and first < record.time[0]:  # Before the first infusion, the rate is 0.
        add_rows(np.array([0]), np.array([first]))
    time = np.concatenate(times)
    order = np.argsort(time, kind="stable")
    values, is_added = np.vstack(blocks)[order], order >= len(record)
    marks = None
    if record.marks is not None:
        marks = no_marks(values.shape)
        marks[~is_added] = record.marks
    for at, channel in enumerate(record.channels):
        if at in infusions:
            values[:, at] = _running_rate(time[order], *infusions[at])
            notes.add(infusion_note(plan.names[channel]))
        elif plan.role(channel) == "input" and at not in dosages and channel not in plan.fills:
            # An added row is no hole in another input.
            before = pd.Series(values[:, at]).ffill().to_numpy()
            values[is_added, at] = before[is_added]
    places = record.take(np.concatenate(origins)[order])
    return replace(places, time=time[order], values=values, marks=marks)


def _repeated(
    record: Record, rows: Integers, items: dict[str, Array], last: float
) -> tuple[Integers, Array, Mask]:
    """Each dose's row, its time, and whether it is a repeat. None is given after `last`."""
    interval, repeats = items["II"][rows], items["ADDL"][rows]
    room = np.divide(last - record.time[rows], interval, where=repeats > 0, out=np.zeros(len(rows)))
    counts = 1 + np.minimum(repeats, np.floor(room + 1e-9))
    cure = "Check ADDL and II."
    check_size(
        counts.sum(), 1, 0, what=f"With its repeated doses, {record.tables[0].source}", cure=cure
    )
    counts = counts.astype(np.int64)
    number = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    rows = np.repeat(rows, counts)
    first = record.time[rows]
    later = _rounded(first + number * np.repeat(interval, counts))
    return rows, np.where(number > 0, later, first), number > 0


def _running_rate(time: Array, starts: Array, ends: Array, rates: Array) -> Array:
    total = np.zeros(len(time))
    for first, last, rate in zip(*np.searchsorted(time, [starts, ends]), rates, strict=True):
        total[first:last] += rate
    return total


def _rounded(times: Array) -> Array:
    """So that 0.1 + 0.2 falls on the row at 0.3."""
    return np.array([float(f"{time:.13g}") for time in times])


def _check_times(record: Record) -> None:
    if record.kind != "numbers":
        raise InputError(
            f"{record.tables[0].source} has repeated doses or infusions, but no time in numbers to "
            f"give ADDL and RATE their unit. Add such a column, and name it in {option('time')}."
        )
    if (back := np.diff(record.time) < 0).any():
        raise InputError(
            f"Time goes back at {record.place(back.argmax() + 1)}, so its doses cannot be placed. "
            f"If a new subject starts there, give {option('run')}; otherwise sort the rows."
        )


def _refuse_resets(record: Record, items: dict[str, Array]) -> None:
    """One on a run's first row resets nothing."""
    if (resets := items["EVID"][1:] >= _RESET).any():
        raise InputError(
            f"{record.place(resets.argmax() + 1)} has an EVID that resets the states, which is not "
            f"applied. Let a column change its label at each reset, and name it in {option('run')}."
        )


def _refuse_unknown_doses(record: Record, items: dict[str, Array], given: Mask) -> None:
    repeats = items["ADDL"]
    is_count = (repeats > 0) & (repeats % 1 == 0) & (items["II"] > 0)
    faults = [
        (
            items["SS"] != 0,
            "has SS, a steady state, which is not applied. Write out the doses that led to it, on "
            "an earlier row with ADDL and II",
        ),
        (
            (items["RATE"] < 0) | (items["DUR"] < 0),
            "has a negative RATE or DUR, which leaves the infusion's length to the model and is "
            "not applied. State the rate, or 0 for a bolus",
        ),
        (
            (repeats != 0) & ~is_count,
            "has an ADDL that is no count of doses with a positive II between them. Correct those",
        ),
    ]
    for rows, fault in faults:
        if (rows & given).any():
            raise InputError(f"{record.place((rows & given).argmax())} {fault}.")
