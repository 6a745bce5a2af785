"""Which records belong to one experiment."""

from dataclasses import replace

import numpy as np

from sysid.common.errors import InputError
from sysid.reading.columns.selection import Plan
from sysid.reading.grid.duplicates import without_duplicates
from sysid.reading.grid.one_clock import on_one_clock
from sysid.reading.notes import Notes, listed
from sysid.reading.options import option
from sysid.reading.records import Record


def merged(records: list[Record], plan: Plan, notes: Notes) -> list[list[Record]]:
    """Records with different channels on one time axis, a group for each run label.

    The first of a group is the one whose clock the others will follow: the one with most rows,
    unless those are events.
    """
    _check_comparable(records)
    records = on_one_clock(records, notes)
    timebase = records[0].timebase
    groups: dict[str | None, dict[tuple[int, ...], list[Record]]] = {}
    for record in records:
        shift = 0 if record.kind == "numbers" else record.timebase.origin - timebase.origin
        shifted = replace(record, time=record.time + shift, timebase=timebase)
        groups.setdefault(record.label, {}).setdefault(record.channels, []).append(shifted)

    def fills(record: Record) -> set[str | None]:
        return {plan.fills.get(channel) for channel in record.channels}

    experiments = []
    for kinds in groups.values():
        group = [_concatenated(parts, plan, notes) for parts in kinds.values()]
        if sum(len(record.channels) for record in group) < len(plan.names):
            what = "Runs dropped because not every file or tag has them"
            notes.count(what, 1, group[0].place(0), warn=True)
            continue
        sampled = [record for record in group if fills(record) != {"zero"}]
        ending = [record for record in sampled if fills(record) != {"hold"}]
        last_to_start = max(sampled, key=lambda record: record.time[0])
        first_to_end = min(ending, key=lambda record: record.time[-1])
        are_apart = first_to_end.time[-1] < last_to_start.time[0] and len(first_to_end) > 1
        if are_apart and not _are_states_of_one_table(first_to_end, last_to_start, plan):
            gap = last_to_start.span(last_to_start.time[0] - first_to_end.time[-1])
            raise InputError(
                f"{first_to_end.place(-1)} is {gap} earlier than {last_to_start.place(0)}, so the "
                f"channels share no time to merge on. Check {option('time')} and {option('dates')}."
            )
        experiments.append(sorted(group, key=lambda r: (fills(r) == {"zero"}, -len(r))))
    sources = dict.fromkeys(record.tables[0].source for record in records)
    if len(sources) > 1:
        notes.add(f"Merged on time, since they hold different columns: {listed(sources, 6)}.")
    if not experiments:
        raise InputError(f"No label in the column of {option('run')} is common to all the files.")
    return experiments


def _are_states_of_one_table(one: Record, other: Record, plan: Plan) -> bool:
    """Those share a clock, and may well be measured one after the other."""
    if any(plan.role(channel) == "input" for channel in one.channels + other.channels):
        return False
    return one.time_column == other.time_column and not set(one.tables).isdisjoint(other.tables)


def _check_comparable(records: list[Record]) -> None:
    first = records[0]
    for record in records:
        if record.kind == "rows":
            raise InputError(
                f"The channels lie in different files or rows and must be merged on time, but "
                f"{record.tables[0].source} has no time column. Name one in {option('time')}."
            )
        if record.kind != first.kind:
            zones = "dates" in record.kind and "dates" in first.kind
            raise InputError(
                f"The times in {first.tables[0].source} are {first.kind}, and those in "
                f"{record.tables[0].source} are {record.kind}, so they cannot be merged. "
                + (
                    f"Give the zone of the local ones in {option('timezone')}."
                    if zones
                    else f"Name a column of the same kind from each file in {option('time')}."
                )
            )


def _concatenated(parts: list[Record], plan: Plan, notes: Notes) -> Record:
    """Files that continue one another, such as one for each day."""
    if len(parts) == 1:
        return parts[0]
    whole = replace(
        parts[0],
        time=np.concatenate([part.time for part in parts]),
        values=np.concatenate([part.values for part in parts]),
        tables=tuple(part.tables[0] for part in parts),
        owners=np.repeat(np.arange(len(parts)), [len(part) for part in parts]),
        lines=np.concatenate([part.lines for part in parts]),
    )
    if any(part.marks is not None for part in parts):
        whole = replace(whole, marks=np.concatenate([part.all_marks() for part in parts]))
    return without_duplicates(whole.take(np.argsort(whole.time, kind="stable")), plan, notes)
