"""Values that are in the file but are not measurements."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sysid.common.checks import Array
from sysid.reading.columns.floats import missing_cure
from sysid.reading.columns.selection import Plan
from sysid.reading.notes import Notes
from sysid.reading.options import option
from sysid.reading.records import SIDE, Record

_USUAL_SENTINELS = {-999, -9999, -99999, -999.9, -999.25, 9999, 99999, -32768, 32767, 65535, 9.9e37}
_ENOUGH_SAMPLES = 10


def without_repeats(record: Record, plan: Plan, notes: Notes) -> Record:
    """Keep only the first of each held reading, for the states where that was asked for."""
    columns = [at for at, channel in enumerate(record.channels) if channel in plan.repeating]
    if not columns:
        return record
    values = record.values.copy()
    for column in columns:
        rows = np.flatnonzero(~np.isnan(values[:, column]))
        repeats = rows[1:][np.diff(values[rows, column]) == 0]
        if len(repeats):
            values[repeats, column] = np.nan
            what = f"Repeats of {plan.names[record.channels[column]]!r} taken as not measured"
            notes.count(what, len(repeats), record.place(repeats[0]))
    return replace(record, values=values)


def warn_of_suspects(records: list[Record], plan: Plan, notes: Notes) -> None:
    for record in records:
        _check_placeholders(record, plan, notes)
    for channel, name in enumerate(plan.names):
        parts = list(_samples(records, channel))
        samples = np.concatenate(parts) if len(parts) > 1 else parts[0]
        if channel < len(plan.states):
            ends = [end for end in plan.limits.get(channel, ()) if end is not None]
            _check_state(samples[~np.isin(samples, ends)] if ends else samples, name, notes)
        # A value that lies far from all others is the least or the greatest.
        for value in {samples.min(), samples.max()} & _USUAL_SENTINELS if len(samples) else ():
            others = samples[~np.isin(samples, list(_USUAL_SENTINELS))]
            if len(others) and np.abs(others - value).min() > np.ptp(others):
                notes.warn(
                    f"{name!r} is {value:g} in {np.sum(samples == value):,} of its rows, far from "
                    f"its other values. If that means not measured, "
                    f"{missing_cure(f'{value:g}', plan.role(channel))}."
                )


def _check_placeholders(record: Record, plan: Plan, notes: Notes) -> None:
    """Dosing tables write 0 for a state on the row of a dose, however high that state is."""
    columns = dict(zip(record.channels, record.values.T, strict=True))
    inputs = [channel for channel in columns if plan.role(channel) == "input"]
    for state in (channel for channel in columns if inputs and plan.role(channel) == "state"):
        samples = columns[state]
        zeros = 1 + np.flatnonzero(samples[1:-1] == 0)
        dips = zeros[np.all(np.abs(samples[[zeros - 1, zeros + 1]]) > 0, axis=0)]
        for dose in inputs:
            if not (len(dips) and np.all(np.abs(columns[dose][dips]) > 0)):
                continue
            given = np.flatnonzero(np.abs(columns[dose]) > 0)
            if np.all(samples[given] == 0):
                what = (
                    f"Rows on which {plan.names[dose]!r} is given and {plan.names[state]!r} is 0, "
                    f"taken as samples (if 0 means not measured, give {option('missing', 0)} and "
                    f"{option('fill_inputs', f'{plan.names[dose]}=zero')})"
                )
                notes.count(what, len(given), record.place(given[0]), warn=True)


def _samples(records: list[Record], channel: int) -> Iterator[Array]:
    for record in records:
        if channel in record.channels:
            values = record.values[:, record.channels.index(channel)]
            gaps = np.isnan(values)
            if record.marks is not None:
                gaps |= record.marks[:, record.channels.index(channel), SIDE] != 0
            yield values[~gaps] if gaps.any() else values


def _check_state(samples: Array, name: str, notes: Notes) -> None:
    if not len(samples):
        notes.warn(f"State {name!r} is never measured.")
    elif len(samples) >= _ENOUGH_SAMPLES:
        repeats = np.mean(samples[1:] == samples[:-1])
        if repeats == 1:
            notes.warn(f"State {name!r} is {samples[0]:g} throughout, like a stuck sensor.")
        elif repeats >= 0.5:
            share = f"State {name!r} repeats its last value in {min(repeats, 0.99):.0%} of its rows"
            if _is_held(samples):
                notes.warn(
                    f"{share}, which looks like a slow sensor's held reading. To treat the repeats "
                    f"as not measured, name it in {option('drop_repeats')}."
                )
            else:
                notes.add(f"{share}, like a coarse sensor on a slow plant. These are samples too.")


def _is_held(samples: Array) -> bool:
    """A slow sensor changes at its own pace and by any amount.

    A coarse one changes whenever the plant crosses a level, so mostly by one level, and by more
    only when it changes from row to row.
    """
    changes = np.flatnonzero(np.diff(samples))
    holds, sizes = np.diff(changes), np.abs(np.diff(samples)[changes])
    if len(holds) == 0 or np.mean(holds == 1) > 0.05:
        return False
    paced = np.ptp(holds) <= 1 or np.gcd.reduce(holds) > 1
    return bool(paced or np.mean(sizes < 1.5 * sizes.min()) < 0.6)
