"""Which column of which table plays which part."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

from sysid.common.errors import InputError
from sysid.data.names import folded
from sysid.reading import lookup
from sysid.reading.cells import is_clock, is_time
from sysid.reading.columns import clocks
from sysid.reading.columns.dosing import DosingTable, with_dosing_items
from sysid.reading.columns.floats import Role
from sysid.reading.columns.long_form import LongTable, by_tags, label_columns
from sysid.reading.columns.point_files import name_by_files
from sysid.reading.notes import Notes, listed
from sysid.reading.options import Column, Options, option
from sysid.reading.table import HEAD_ROWS, StoredTable, Table


@dataclass(frozen=True)
class Selection:
    """Channels of one table that share their rows and their times."""

    table: Table
    channels: dict[int, int]  # the column of each channel that it holds: states, then inputs
    time: list[int]  # none, one, or a date and a clock
    run: int | None
    labels: list[int]  # columns of words, which may show that the rows are of several sensors
    accuracy: dict[int, int]  # the column of each state's standard deviations, if it has one


@dataclass(frozen=True)
class Plan:
    selections: list[Selection]
    states: list[str]
    inputs: list[str]
    repeating: list[int]  # the states whose repeats are to be dropped
    fills: dict[int, str]  # what to do with the holes of each input, if anything
    periods: dict[int, float]  # of the channels that wrap around
    limits: dict[int, tuple[float | None, float | None]]
    doses: dict[int, str]  # the inputs that are a dosing table's "boluses" or "infusions"
    exact: bool  # whether each stamp has a row, and there is no grid

    @property
    def names(self) -> list[str]:
        return self.states + self.inputs

    def role(self, channel: int) -> Role:
        return "state" if channel < len(self.states) else "input"

    @property
    def merges(self) -> bool:
        return any(len(selection.channels) < len(self.names) for selection in self.selections)


def select(tables: Sequence[Table], options: Options, notes: Notes) -> Plan:
    name_by_files(tables, options, notes)
    tables = [with_dosing_items(table, options, notes) for table in tables]
    tables = [by_tags(table, options, notes) for table in tables]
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
    for role in ("time", "long_form"):
        for request in lookup.split_requests(getattr(options, role), tables):
            if not any(lookup.find(table, request) for table in tables):
                raise lookup.not_found(request, role, tables)
    _check_overlap(tables, holdings, names["states"] + names["inputs"])
    n, m = len(names["states"]), len(names["inputs"])
    selections = [
        selection
        for table, channels in zip(tables, holdings, strict=True)
        for selection in _selections(table, channels, len(channels) < n + m, options, notes)
    ]
    repeating = _channels(options.drop_repeats, selections, range(n), "drop_repeats", "a state")
    doses = _dose_channels(selections, n)
    fills = dict.fromkeys(doses, "zero")
    for column, fill in sorted(options.fills, key=lambda rule: rule[0] is not None):
        # A rule for all inputs spares the doses, since holding one would give it again.
        inputs = [channel for channel in range(n, n + m) if channel not in doses]
        if column is not None:
            inputs = _channels([column], selections, range(n, n + m), "fill_inputs", "an input")
        fills |= dict.fromkeys(inputs, fill)
    for channel, kind in doses.items():
        if kind == "infusions":  # Their rate is known between the rows too.
            fills[channel] = "hold"
    periods = {
        channel: period
        for column, period in options.periods
        for channel in _channels([column], selections, range(n + m), "unwrap", "a state or input")
    }
    limits = {
        channel: pair
        for column, pair in options.limits
        for channel in _channels([column], selections, range(n), "limits", "a state")
    }
    for state, column in options.accuracy:
        for channel in _channels([state], selections, range(n), "accuracy", "a state"):
            for selection in (s for s in selections if channel in s.channels):
                selection.accuracy[channel] = _accuracy_column(selection, column)
    return Plan(
        selections,
        names["states"],
        names["inputs"],
        repeating,
        fills,
        periods,
        limits,
        doses,
        options.exact_times,
    )


def _dose_channels(selections: list[Selection], states: int) -> dict[int, str]:
    doses: dict[int, str] = {}
    for selection in selections:
        table = selection.table
        if not isinstance(table, DosingTable):
            continue
        for channel, column in selection.channels.items():
            if channel < states or column not in table.dosages:
                continue
            kind = table.dosages[column].kind
            if doses.setdefault(channel, kind) != kind:
                raise InputError(
                    f"In {table.source}, {table.label(column)} holds {kind}, but in another file "
                    f"{doses[channel]}. Put them in one table, and give each kind an input."
                )
    return doses


def _accuracy_column(selection: Selection, request: Column) -> int:
    table = selection.table
    columns = lookup.columns_of(table, [request])
    if not columns:
        raise lookup.not_found(request, "accuracy", [table])
    if len(columns) > 1 or columns[0] in getattr(table, "tags", ()):
        raise InputError(
            f"In {table.source}, {request!r} is not one column, beside its state's samples, which "
            f"is what {option('accuracy')} takes."
        )
    return columns[0]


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
        if folded(theirs) != folded(name):
            notes.add(f"{theirs!r} in {other.source} was taken to be {name!r}, in the same unit.")
    if isinstance(request, str) and request.isdigit() and int(request) != column + 1:
        notes.add(f"{request!r} was taken as a name, which is that of column {column + 1}.")
    return name if table.names.count(name) == 1 else f"{name} (column {column + 1})"


def _check_overlap(
    tables: Sequence[Table], holdings: list[dict[int, int]], names: list[str]
) -> None:
    """Tables hold the same channels or none in common. Anything between is a mistake."""
    kinds = {
        frozenset(part): table
        for table, held in zip(tables, holdings, strict=True)
        for part in ([[c] for c in held] if held and isinstance(table, LongTable) else [list(held)])
    }
    for mine, table in kinds.items():
        for theirs, other in kinds.items():
            if (mine & theirs or not mine) and (lacking := sorted(theirs - mine)):
                raise InputError(
                    f"{table.source} lacks {listed(names[at] for at in lacking)}, which "
                    f"{other.source} has. Runs need the same columns, and files to be merged on "
                    f"time need different ones. {lookup.choices([table])}"
                )


def _selections(
    table: Table, channels: dict[int, int], merges: bool, options: Options, notes: Notes
) -> list[Selection]:
    """One for each tag of a long table, and for each time column of a wide one."""
    run = _run_column(table, options)
    taken = [*channels.values(), *([] if run is None else [run])]
    taken += lookup.columns_of(table, options.accuracy_columns)
    if twice := [column for column in taken if taken.count(column) > 1]:
        raise InputError(
            f"In {table.source}, {table.label(twice[0])} is chosen twice. Name it once among "
            f"{option('states')}, {option('inputs')}, {option('accuracy')} and {option('run')}."
        )
    times = _times(table, list(channels.values()), taken, merges, options, notes)
    used = [*taken, *(column for time in times for column in time)]
    if isinstance(table, LongTable):
        if wide := [column for column in channels.values() if column not in table.tags]:
            raise InputError(
                f"{table.source} is read by its tags, and {table.label(wide[0])} is not one. "
                f"Name only tags, or leave out {option('long_form')}."
            )
        for column in channels.values():
            if others := [tag for tag in table.other_spellings(column) if tag not in taken]:
                notes.warn(
                    f"{table.source} also has rows of {_labels(table, others[:3])}, which were not "
                    f"read. If they belong to {table.label(column)}, spell it in one way."
                )
        return [
            Selection(table, {channel: column}, time, run, table.labels, {})
            for (channel, column), time in zip(channels.items(), times, strict=True)
        ]
    items = list(table.items.values()) if isinstance(table, DosingTable) else []
    labels = label_columns(table, used + items, list(channels.values()))
    parts: dict[tuple[int, ...], dict[int, int]] = {}
    for (channel, column), time in zip(channels.items(), times, strict=True):
        parts.setdefault(tuple(time), {})[channel] = column
    if len(parts) > 1 and not isinstance(table, StoredTable):
        table = StoredTable(table, sorted({*used, *labels}))
    return [Selection(table, held, list(time), run, labels, {}) for time, held in parts.items()]


def _times(
    table: Table, columns: list[int], taken: list[int], merges: bool, options: Options, notes: Notes
) -> list[list[int]]:
    """For each of `columns`, those that hold its time."""
    if options.ignore_time:
        return [[] for _ in columns]
    named = lookup.columns_of(table, options.time)
    if len(named) > 1 and not _are_one_clock(table, named, taken):
        return _own_times(table, columns, _named_clocks(table, named), notes)
    is_long = isinstance(table, LongTable)
    siblings = [] if is_long else clocks.sibling_clocks(table, taken)
    if siblings and not options.time and clocks.belong_to_channels(table, columns, siblings):
        return _own_times(table, columns, siblings, notes)
    found = table.time if isinstance(table, LongTable) else named or clocks.plain_time(table, taken)
    time = found if is_long else clocks.whole_clock(table, found, taken)
    if time and not (named or is_long or merges):  # Elapsed time would not merge with stamps.
        time = clocks.finer_clock(table, time, taken)
    if options.time and not time:
        raise lookup.not_found(options.time[0], "time", [table])
    if time != named:
        notes.add(f"Time in {table.source} was taken from {_labels(table, time)}.")
    siblings = [] if is_long else siblings or clocks.sibling_clocks(table, taken, any_name=True)
    for column in columns if time in siblings else ():
        own = clocks.clock_of(table, column, siblings)
        alike = table.rows <= HEAD_ROWS and list(map(table.head, own)) == list(
            map(table.head, time)
        )
        if own != time and not alike:
            notes.warn(
                f"In {table.source}, {table.label(column)} may have a time of its own in "
                f"{_labels(table, own)}, which was not used. To use it, name every time column "
                f"in {option('time')}."
            )
    if named or is_long:
        return [time for _ in columns]
    if not time or clocks.is_called_row_number(table, time[0]):
        _warn_of_unused_time(table, [*taken, *time], options, notes)
    elif (rival := clocks.unnamed_rival(table, time, taken)) is not None:
        notes.warn(
            f"In {table.source}, {table.label(rival)} moves on like a clock too, and no name shows "
            f"that {table.label(time[0])}, which was used, is the time. Name the right one in "
            f"{option('time')}, or both if the channels have a time each."
        )
    return [time for _ in columns]


def _are_one_clock(table: Table, columns: list[int], taken: list[int]) -> bool:
    """Such as a date and a clock, or a date, an hour and a minute."""
    if columns == clocks.plain_time(table, taken):
        return True
    columns, _ = clocks.split_clock(table, columns)
    kinds = {
        tuple(clocks.holds(table, column, looks) for looks in (is_time, clocks.is_day, is_clock))
        for column in columns
    }
    paired = len(columns) == len(kinds) == 2 and any(day or clock for _, day, clock in kinds)
    return paired or len(columns) == 1


def _named_clocks(table: Table, named: list[int]) -> list[list[int]]:
    found = sorted({tuple(clocks.whole_clock(table, [column])) for column in named})
    if any(min(later) <= max(earlier) + 1 for earlier, later in pairwise(found)):
        raise InputError(
            f"{option('time')} picks {_labels(table, named)} of {table.source}. Give one column, "
            "a date and a clock, or the time column beside each channel."
        )
    return list(map(list, found))


def _own_times(
    table: Table, columns: list[int], candidates: list[list[int]], notes: Notes
) -> list[list[int]]:
    times = [clocks.clock_of(table, column, candidates) for column in columns]
    pairs = (
        f"{table.label(c)} from {_labels(table, t)}" for c, t in zip(columns, times, strict=True)
    )
    shown = ", ".join(islice(pairs, 4))
    if len(columns) > 4:
        shown += ", …"
    notes.add(f"Time in {table.source} was taken for {shown}.")
    return times


def _warn_of_unused_time(table: Table, taken: list[int], options: Options, notes: Notes) -> None:
    if rising := clocks.passed_over(table, taken):
        are_temperatures = all(clocks.is_in_degrees(table, column) for column in rising)
        say = notes.add if are_temperatures else notes.warn
        say(
            f"In {table.source}, {table.label(rising[0])} moves on like a clock but was not used, "
            f"so absent rows go unnoticed. If it is the time, name it in {option('time')}; if not, "
            f"give {option('time', 'none')}."
        )
    if table.step_setting and options.dt is None:
        notes.warn(
            f"No time column gives the step, but {table.step_setting}. If that sets the time from "
            f"row to row, give that time in {option('dt')}."
        )


def _labels(table: Table, columns: list[int]) -> str:
    return " and ".join(map(table.label, columns))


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


def _channels(
    requests: Sequence[Column],
    selections: list[Selection],
    among: Sequence[int],
    keyword: str,
    role: str,
) -> list[int]:
    """The channels that an option names, which must be `among` those of a `role`."""
    chosen = []
    for request in lookup.split_requests(requests, [s.table for s in selections]):
        channels = [
            channel
            for selection in selections
            if (match := lookup.find(selection.table, request))
            for channel, column in selection.channels.items()
            if column in match.columns and channel in among
        ]
        if not channels:
            raise InputError(f"{option(keyword)} names {request!r}, which is not {role}.")
        chosen += channels
    return sorted(set(chosen))
