"""Making the local stamps of several files or tags agree across a change of the clocks."""

from dataclasses import replace

import numpy as np

from sysid.common.errors import InputError
from sysid.reading.notes import Notes, listed
from sysid.reading.options import option
from sysid.reading.records import Record
from sysid.reading.time.daylight_saving import uneven_intervals, utc_offsets
from sysid.reading.zone_letters import pair_offsets


def on_one_clock(records: list[Record], notes: Notes) -> list[Record]:
    """Each record counts on the clock of its own first row. All come to the earliest one's."""
    if records[0].kind != "local dates":
        return records
    earliest = min(records, key=lambda record: record.timebase.origin + record.time[0])
    letters = list(dict.fromkeys(each for record in records for each in record.timebase.letters))
    if len(letters) > 1:
        return _by_letters(records, letters, earliest)
    for record in records:
        if record.timebase.rule:
            return _by_rule(records, record.timebase.rule, earliest, notes)
    return records


def _by_letters(records: list[Record], letters: list[str], earliest: Record) -> list[Record]:
    offsets = pair_offsets(letters)
    if offsets is None or not all(record.timebase.letters for record in records):
        raise InputError(
            f"The stamps to be merged end in {listed(letters)}, which do not show how the clocks "
            f"of all the files agree. Give the zone of the local ones in {option('timezone')}."
        )
    common = offsets[earliest.timebase.letters[0]]
    return [
        replace(record, time=record.time + common - offsets[record.timebase.letters[0]])
        for record in records
    ]


def _by_rule(records: list[Record], rule: str, earliest: Record, notes: Notes) -> list[Record]:
    """One record's jump also holds for those whose rows are too few to show it."""

    def first_offset(record: Record) -> float:
        return float(utc_offsets(record.time[:1], record.timebase.origin, rule)[0])

    common, steadied = first_offset(earliest), []
    for record in records:
        if record.timebase.rule:
            time = record.time + common - first_offset(record)
        else:
            time = record.time + common - utc_offsets(record.time, record.timebase.origin, rule)
        # A logger that ticks evenly right through the change does not follow daylight saving.
        is_even = len(record) > 2 and not uneven_intervals(record.time)
        if np.isnan(time).any() or (is_even and uneven_intervals(time)):
            time = record.time
        elif not record.timebase.rule and not np.array_equal(time, record.time):
            notes.add(f"The same change of the clocks was undone in {record.tables[0].source}.")
        steadied.append(replace(record, time=time))
    return steadied
