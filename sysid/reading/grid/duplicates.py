"""Joining the rows that share a time."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sysid.common.checks import Array, Mask
from sysid.common.errors import InputError
from sysid.reading.columns.selection import Plan
from sysid.reading.notes import Notes
from sysid.reading.options import option
from sysid.reading.records import ACCURACY, SIDE, Record
from sysid.reading.table import Integers


def without_duplicates(
    record: Record, plan: Plan, notes: Notes, *, adjacent: bool = False
) -> Record:
    """Rows of equal time become one if they agree wherever both have a value.

    Simulators write the rows before and after an event with one time. There only inputs differ.
    Doses that differ add up, since one may share its time with a sample's row.
    At exact times, `adjacent` rows need not agree. Rows from far apart are more likely other runs.
    """
    first = np.concatenate([[True], np.diff(record.time) > 0])
    if first.all():
        return record
    starts = np.flatnonzero(first)
    low, high = (extreme.reduceat(record.values, starts) for extreme in (np.fmin, np.fmax))
    clash, is_state = low < high, np.array(record.channels) < len(plan.states)
    fills = np.array([plan.fills.get(channel, "") for channel in record.channels])
    doses = clash & (fills == "zero")
    if doses.any() or plan.doses:
        several = np.add.reduceat(np.abs(record.values) > 0, starts, dtype=int) > 1
        # In a dosing table, two equal doses are no copies of one row.
        doses |= several & [plan.doses.get(channel) == "boluses" for channel in record.channels]
        low[doses] = np.add.reduceat(np.nan_to_num(record.values), starts)[doses]
        clash &= ~doses
        added = (doses & several).any(axis=1)
        what = "Times at which several doses or events were added up"
        notes.count(what, added.sum(), record.place(starts[added.argmax()]))
    lenient, switched = plan.exact and adjacent, clash & ~is_state
    events = np.asarray(switched.any(axis=1))
    if not lenient:
        events &= (low == high)[:, is_state].any(axis=1) & ~clash[:, is_state].any(axis=1)
    last = np.append(starts[1:], len(record)) - 1
    if events.any() and (lenient or events.sum() <= len(starts) / 2):
        rows = pd.DataFrame(record.values).groupby(np.cumsum(first))
        acting = np.where(fills == "backward", rows.first(), rows.last())
        low[events] = np.where(switched[events], acting[events], low[events])
        clash[events] &= is_state
        what = (
            "Times at which an input has two values, of which the later was kept (the earlier if "
            f"it is held backward), whereas {option('fill_inputs', 'zero')} would add them up"
        )
        notes.count(what, events.sum(), record.place(last[events.argmax()]), warn=True)
    marks = None
    if record.marks is not None or (lenient and clash.any()):
        means, marks = _pooled(record, starts, clash, events)
        if lenient:
            dosed = (np.abs(low[:, fills == "zero"]) > 0).any(axis=1, keepdims=True)
            averaged = clash & ~np.isnan(means) & ~(dosed & (low == 0))  # which may hold a place
            low[averaged] = means[averaged]
            what = (
                "Times at which a state has several samples, which were averaged (or the last "
                "kept, where an input changes). If they are of different runs, give "
                f"{option('run')}, and if the stamps are too coarse, a finer column in "
                f"{option('time')}. Such times"
            )
            twice = clash.any(axis=1)
            notes.count(what, twice.sum(), record.place(last[twice.argmax()]), warn=True)
            clash &= ~averaged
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
            f"{record.values[b, column]:.15g}. {_clash_cure(record, plan, is_zero, adjacent)}."
        )
    what = "Rows joined to another of the same time"
    notes.count(what, np.sum(~first), record.place(first.argmin()))
    return replace(record.take(first), values=low, marks=marks)


def _pooled(record: Record, starts: Integers, differ: Mask, events: Mask) -> tuple[Array, Array]:
    """The mean of each time's samples, weighted by their accuracies if all have one, and its marks.

    Samples that do not `differ` are copies of one. A mean with a bound in it is a bound, and is NaN
    if there are bounds from both sides. After an event only the last sample still holds.
    """

    def total(values: np.ndarray) -> Array:
        return np.add.reduceat(np.where(used, values, 0.0), starts)

    def by_row(values: np.ndarray) -> np.ndarray:
        return np.repeat(values, np.diff(starts, append=len(record)), axis=0)

    marks, used = record.all_marks(), ~np.isnan(record.values)
    rows = np.where(used, np.arange(len(record))[:, None], -1)
    used &= ~by_row(differ & events[:, None]) | (rows == by_row(np.maximum.reduceat(rows, starts)))
    sizes = np.where(used, marks[..., ACCURACY], np.nan)
    below, above = (total(marks[..., SIDE] == side) > 0 for side in (-1, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        precision = total(sizes**-2)
        weights = np.where(by_row(np.isnan(precision)), 1, sizes**-2)
        means = np.where(below & above, np.nan, total(weights * record.values) / total(weights))
        sizes = np.where(differ, precision**-0.5, np.fmin.reduceat(sizes, starts))
    return means, np.stack([sizes, above.astype(float) - below], axis=-1)


def _clash_cure(record: Record, plan: Plan, is_zero: bool, adjacent: bool) -> str:
    cure = f"Delete the wrong duplicate. If they belong to different runs, give {option('run')}"
    if is_zero:
        cure += (
            f"; if 0 means not measured, as on the row of a dose, {option('missing', 0)} and "
            f"{option('fill_inputs', 'zero')}"
        )
    # Where most stamps repeat they are too coarse, and averaging would throw most samples away.
    is_coarse = record.kind != "numbers" and np.mean(np.diff(record.time) == 0) > 0.5
    if adjacent and not (plan.exact or is_zero or is_coarse):
        cure += f"; if they are replicates or a sudden change, {option('exact_times', True)}"
    cure += zone_cure(record)
    cure += f"; if the stamps are coarser than the sampling, a finer column in {option('time')}"
    if not (plan.merges or plan.exact):
        cure += f", or to take each row as one step, {option('time', 'none')} and {option('dt')}"
    return cure


def zone_cure(record: Record) -> str:
    is_local = record.kind == "local dates"
    return f"; if the clocks went back, {option('timezone')}" if is_local else ""
