"""Bringing the records, `dt` and `max_gap` to one unit of time."""

from dataclasses import replace

import numpy as np

from sysid.data.clock import SECONDS, converted
from sysid.reading.notes import Notes
from sysid.reading.options import Options, option
from sysid.reading.records import Record


def in_one_unit(
    records: list[Record], options: Options, notes: Notes
) -> tuple[list[Record], Options, str | None]:
    """That is seconds if any record has stamps, and else the unit of the first that states one."""
    stamped = any(record.kind not in ("rows", "numbers") for record in records)
    unit = "s" if stamped else next(filter(None, (r.timebase.unit for r in records)), None)
    if unit is None and (options.dt_unit or options.max_gap_unit):
        unit = _implied_unit(records, options, notes)
    if unit is None:
        return records, options, None
    dt, max_gap = (
        length and converted(length, given or unit, unit)
        for length, given in (
            (options.dt, options.dt_unit),
            (options.max_gap, options.max_gap_unit),
        )
    )
    records = [_in_unit(record, unit, stamped, notes) for record in records]
    return records, replace(options, dt=dt, max_gap=max_gap), unit


def _in_unit(record: Record, unit: str, stamped: bool, notes: Notes) -> Record:
    timebase, time = record.timebase, record.time
    if record.kind != "numbers" or timebase.unit is None:
        return record
    if timebase.unit != unit:
        time = time / converted(1, unit, timebase.unit)
        notes.add(
            f"Times in {record.tables[0].source} were turned from {timebase.unit} into {unit}."
        )
    if stamped and timebase.shows == "date":
        timebase = replace(timebase, kind="dates with a zone" if timebase.zone else "local dates")
    return replace(record, time=time, timebase=replace(timebase, unit=unit))


def _implied_unit(records: list[Record], options: Options, notes: Notes) -> str:
    """For a time column that states none: the unit in which its step is dt, or else seconds."""
    timed = [record for record in records if record.timebase.shows == "number" and len(record) > 1]
    if not timed:
        return "s"
    record = max(timed, key=len)
    source, step = record.tables[0].source, float(np.median(np.diff(record.time)))
    for unit in SECONDS:
        if (
            options.dt
            and options.dt_unit
            and abs(converted(options.dt, options.dt_unit, unit) / step - 1) < 0.05
        ):
            notes.add(f"Times in {source} were taken to be in {unit}, in which their step is dt.")
            return unit
    notes.warn(
        f"The time column of {source} states no unit, and was taken to be in seconds. If it is "
        f"not, give {option('dt')} and {option('max_gap')} as plain numbers in its own unit."
    )
    return "s"
