"""Which column of which table plays which part."""

from collections.abc import Sequence
from dataclasses import dataclass

from sysid.common.errors import InputError
from sysid.reading import lookup
from sysid.reading.cells import is_time
from sysid.reading.columns.clocks import holds, passed_over, plain_time, with_partner
from sysid.reading.notes import Notes, listed
from sysid.reading.options import Column, Options, option
from sysid.reading.table import Table


@dataclass(frozen=True)
class Selection:
    table: Table
    channels: dict[int, int]  # the column of each channel that it holds: states, then inputs
    time: list[int]  # none, one, or a date and a clock
    run: int | None


@dataclass(frozen=True)
class Plan:
    selections: list[Selection]
    states: list[str]
    inputs: list[str]
    repeating: list[int]  # the states whose repeats are to be dropped

    @property
    def names(self) -> list[str]:
        return self.states + self.inputs

    @property
    def merges(self) -> bool:
        return any(len(selection.channels) < len(self.names) for selection in self.selections)


def select(tables: Sequence[Table], options: Options, notes: Notes) -> Plan:
    requests = [
        (role, request)
        for role in ("states", "inputs")
        for request in lookup.split_requests(getattr(options, role), tables)
    ]
    if not any(role == "states" for role, _ in requests):
        raise InputError(
            f"Name the columns of the measured states in {option('states')}. "
            + lookup.choices(tables)
        )
    holdings: list[dict[int, int]] = [{} for _ in tables]
    names: dict[str, list[str]] = {"states": [], "inputs": []}
    for (role, request), found in zip(requests, _matches(requests, tables), strict=True):
        for members in zip(*found.values(), strict=True):
            held = dict(zip(found, members, strict=True))
            for number, column in held.items():
                holdings[number][len(names["states"]) + len(names["inputs"])] = column
            default = f"{'x' if role == 'states' else 'u'}{len(names[role]) + 1}"
            names[role].append(_channel_name(request, held, tables, notes) or default)
    _check_overlap(tables, holdings, names["states"] + names["inputs"])
    time = lookup.split_requests(options.time, tables)
    for request in time:
        if not any(lookup.find(table, request) for table in tables):
            raise lookup.not_found(request, "time", tables)
    selections = [
        _selection(table, channels, time, options, notes)
        for table, channels in zip(tables, holdings, strict=True)
    ]
    repeating = _repeating(selections, len(names["states"]), options)
    return Plan(selections, names["states"], names["inputs"], repeating)


def _matches(
    requests: list[tuple[str, Column]], tables: Sequence[Table]
) -> list[dict[int, list[int]]]:
    """For each request, its columns in each table that has it."""
    found = [
        {at: match for at, table in enumerate(tables) if (match := lookup.find(table, request))}
        for _, request in requests
    ]
    all_in_all = all(len(matches) == len(tables) for matches in found)
    chosen = []
    for (role, request), matches in zip(requests, found, strict=True):
        if not matches or (isinstance(request, int) and len(matches) < len(tables)):
            lacking = [table for at, table in enumerate(tables) if at not in matches]
            raise lookup.not_found(request, role, lacking)
        if len({len(match.columns) for match in matches.values()}) > 1:
            raise InputError(f"{request!r} must have the same number of columns in every file.")
        # In a merge, T in one file must not also pick up t in another.
        best = min(match.looseness for match in matches.values())
        chosen.append(
            {at: m.columns for at, m in matches.items() if all_in_all or m.looseness == best}
        )
    return chosen


def _channel_name(
    request: Column, held: dict[int, int], tables: Sequence[Table], notes: Notes
) -> str:
    named = [(tables[at], column) for at, column in held.items() if tables[at].names[column]]
    if not named:
        return ""
    table, column = named[0]
    name = table.names[column]
    for other, position in named[1:]:
        theirs = other.names[position]
        if lookup.without_unit(theirs) != lookup.without_unit(name) and isinstance(request, int):
            raise InputError(
                f"Column {request} is {name!r} in {table.source} but {theirs!r} in "
                f"{other.source}. Choose the columns by name, or make the headers agree."
            )
        if lookup.folded(theirs) != lookup.folded(name):
            notes.add(f"{theirs!r} in {other.source} was taken to be {name!r}, in the same unit.")
    if isinstance(request, str) and request.isdigit() and int(request) != column + 1:
        notes.add(f"{request!r} was taken as a name, which is that of column {column + 1}.")
    return name if table.names.count(name) == 1 else f"{name} (column {column + 1})"


def _check_overlap(
    tables: Sequence[Table], holdings: list[dict[int, int]], names: list[str]
) -> None:
    """Tables hold the same channels or none in common. Anything between is a mistake."""
    kinds = {frozenset(held): table for table, held in zip(tables, holdings, strict=True)}
    for mine, table in kinds.items():
        for theirs, other in kinds.items():
            if (mine & theirs or not mine) and (lacking := sorted(theirs - mine)):
                raise InputError(
                    f"{table.source} lacks {listed(names[at] for at in lacking)}, which "
                    f"{other.source} has. Runs need the same columns, and files to be merged on "
                    f"time need different ones. {lookup.choices([table])}"
                )


def _selection(
    table: Table, channels: dict[int, int], time: list[Column], options: Options, notes: Notes
) -> Selection:
    run = _run_column(table, options)
    taken = [*channels.values(), *([] if run is None else [run])]
    if twice := [column for column in taken if taken.count(column) > 1]:
        raise InputError(
            f"In {table.source}, {table.label(twice[0])} is chosen twice. Name it once among "
            f"{option('states')}, {option('inputs')} and {option('run')}."
        )
    matches = [match for request in time if (match := lookup.find(table, request))]
    named = list(dict.fromkeys(column for match in matches for column in match.columns))
    if len(named) > 2 or (len(named) == 2 and not any(holds(table, c, is_time) for c in named)):
        raise InputError(
            f"{option('time')} picks {' and '.join(map(table.label, named))} of {table.source}. "
            "Give one column, or a date and a clock."
        )
    found = named or ([] if options.ignore_time else plain_time(table, taken))
    if time and not found:
        raise lookup.not_found(time[0], "time", [table])
    if not found and not options.ignore_time and (rising := passed_over(table, taken)):
        notes.add(
            f"In {table.source}, {table.label(rising[0])} rises steadily but may be a temperature. "
            f"If it is the time, name it in {option('time')}."
        )
    paired = with_partner(table, found)
    if paired != named:
        notes.add(
            f"Time in {table.source} was taken from {' and '.join(map(table.label, paired))}."
        )
    return Selection(table, channels, paired, run)


def _run_column(table: Table, options: Options) -> int | None:
    requests = lookup.split_requests(options.run, [table])
    if not requests:
        return None
    match = lookup.find(table, requests[0])
    if match is None:
        raise lookup.not_found(requests[0], "run", [table])
    if len(requests) > 1 or len(match.columns) > 1:
        raise InputError(f"{option('run')} takes one column.")
    return match.columns[0]


def _repeating(selections: list[Selection], states: int, options: Options) -> list[int]:
    chosen = []
    for request in lookup.split_requests(options.drop_repeats, [s.table for s in selections]):
        channels = [
            channel
            for selection in selections
            if (match := lookup.find(selection.table, request))
            for channel, column in selection.channels.items()
            if column in match.columns and channel < states
        ]
        if not channels:
            raise InputError(f"{option('drop_repeats')} names {request!r}, which is not a state.")
        chosen += channels
    return sorted(set(chosen))
