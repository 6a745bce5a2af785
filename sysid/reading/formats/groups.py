"""Files whose arrays lie in groups: HDF5, JSON and MATLAB's structs."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from sysid.reading.formats.arrays import named_arrays_table
from sysid.reading.lookup import is_time_name, without_unit
from sysid.reading.notes import Notes
from sysid.reading.options import Options
from sysid.reading.table import Table


def grouped_tables(
    arrays: Mapping[str, Any], separator: str, source: str, options: Options, notes: Notes
) -> list[Table]:
    """One table, or one for each group that has a time of its own and an array that is asked for.

    Those are then runs, or merge on time, as files would.
    """
    wanted = {without_unit(name).strip("/") for name in options.channel_names}
    groups: dict[str, dict[str, Any]] = {}
    for path, array in arrays.items():
        groups.setdefault(path.rpartition(separator)[0], {})[path] = array

    def leaf(path: str) -> str:
        return path.rpartition(separator)[2]

    def is_asked_for(group: str) -> bool:
        names = (name for path in groups[group] for name in (path, leaf(path)))
        return not wanted.isdisjoint(map(without_unit, [group, leaf(group), *names]))

    def has_clock(group: str) -> bool:
        series = [leaf(path) for path, array in groups[group].items() if np.size(array) > 1]
        return len(series) > 1 and any(n in options.time or is_time_name(n) for n in series)

    def table(members: Mapping[str, Any], name: str) -> Table:
        if separator == "/":  # A path is a channel's name only where its end would not do.
            series = [path for path, array in members.items() if np.size(array) > 1]
            uses, whole = Counter(map(leaf, series)), {n.strip("/"): n for n in options.names}
            names = {path: leaf(path) for path in members if uses[leaf(path)] == (path in series)}
            values = [path for path in series if not is_time_name(leaf(path))]
            group = values[0].rpartition("/")[0] if len(values) == 1 else ""
            for title in (group, leaf(group)):  # As in temp/time and temp/value.
                if without_unit(title) in wanted:
                    names[values[0]] = title
            members = {whole.get(p) or names.get(p, p): array for p, array in members.items()}
        return named_arrays_table(members, name, options, notes)

    timed = list(filter(has_clock, groups))
    chosen = list(filter(is_asked_for, timed))
    untimed = [group for group in groups if group not in timed]
    if len(chosen) > 1 and not any(map(is_asked_for, untimed)):
        return [table(groups[group], f"{source}/{group}") for group in chosen]
    kept = [group for group in groups if group in chosen or group in untimed or not chosen]
    return [table({path: array for g in kept for path, array in groups[g].items()}, source)]
