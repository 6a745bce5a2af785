"""Files whose arrays lie in groups: HDF5, JSON, XML and MATLAB's structs."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from sysid.common.errors import InputError
from sysid.data.names import without_unit
from sysid.reading.formats.arrays import is_step, named_arrays_table
from sysid.reading.formats.loading import asked_in
from sysid.reading.lookup import is_time_name, is_value_name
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

    def leaf(path: str) -> str:
        return path.rpartition(separator)[2]

    def lineage(path: str) -> list[str]:
        """The groups that hold it, from the nearest to the root."""
        parts = path.split(separator)
        return [separator.join(parts[:depth]) for depth in reversed(range(len(parts)))]

    def title(path: str) -> str | None:
        """The name of the nearest of those that is asked for."""
        names = (name for group in lineage(path) for name in (group, leaf(group)))
        return next((name for name in names if without_unit(name) in wanted), None)

    def is_asked_for(group: str) -> bool:
        own = groups[group].keys() & series
        names = (name for path in own for name in (path, leaf(path), title(path) or ""))
        return not wanted.isdisjoint(map(without_unit, names))

    def table(members: Mapping[str, Any], name: str) -> Table:
        own = [path for path in members if path in series]
        names = {}
        if separator == "/":  # A path is a channel's name only where its end would not do.
            uses = Counter(map(leaf, own))
            for path in members:
                others = uses[leaf(path)] - 1 if path in series else uses[leaf(path)]
                if not others:
                    names[path] = leaf(path)
        titled: dict[str | None, list[str]] = {}
        for path in own:
            if path not in clocks and wanted.isdisjoint(map(without_unit, (path, leaf(path)))):
                titled.setdefault(title(path), []).append(path)
        for heading, paths in titled.items():  # As in temp/time and temp/value.
            values = [path for path in paths if is_value_name(leaf(path))] or paths
            if heading and len(values) == 1:
                names[values[0]] = heading
        names |= {n.strip("/"): n for n in options.names if n.strip("/") in members}
        named = {names.get(path, path): members[path] for path in members if path not in steps}
        found = named_arrays_table(named, name, options, notes)
        asked = [path for path in own if asked_in(path, options)]
        if not asked:  # Columns are then chosen by number, among the arrays of one length.
            asked = [path for path in own if found.rows in np.shape(members[path])]
        found.dt = _common_step({path: step_of(path) for path in asked}, name)
        return found

    def step_of(path: str) -> float | None:
        """The array's own, or the nearest group's. Else one from a group of settings."""
        for owner in (path, *lineage(path)):
            if owner in by_owner:
                return by_owner[owner]
        return next(iter(settings)) if len(settings) == 1 and separator == "/" else None

    series = {path for path, array in arrays.items() if np.size(array) > 1}
    steps = {path: float(np.squeeze(a)) for path, a in arrays.items() if is_step(leaf(path), a)}
    by_owner = {lineage(path)[0]: step for path, step in steps.items()}
    with_series = {owner for path in series for owner in (path, *lineage(path))}
    settings = {step for owner, step in by_owner.items() if owner not in with_series}
    clocks = {path for path in series if leaf(path) in options.time or is_time_name(leaf(path))}
    clocked = {lineage(path)[0] for path in clocks}
    groups: dict[str, dict[str, Any]] = {}
    for path, array in arrays.items():  # A time also serves the groups below its own.
        above = lineage(path)
        groups.setdefault(next((g for g in above if g in clocked), above[0]), {})[path] = array
    timed = [
        group for group in groups if group in clocked and len(groups[group].keys() & series) > 1
    ]
    chosen = list(filter(is_asked_for, timed))
    untimed = [group for group in groups if group not in timed]
    if len(chosen) > 1 and not any(map(is_asked_for, untimed)):
        return [table(groups[group], f"{source}/{group}".rstrip("/")) for group in chosen]
    kept = [group for group in groups if group in chosen or group in untimed or not chosen]
    return [table({path: array for g in kept for path, array in groups[g].items()}, source)]


def _common_step(steps: Mapping[str, float | None], source: str) -> float | None:
    paths = {step: path for path, step in steps.items() if step}
    if len(paths) > 1:
        (one, path), (other, other_path), *_ = paths.items()
        raise InputError(
            f"In {source}, {path!r} has a step of {one:g} and {other_path!r} one of {other:g}, so "
            "their rows do not belong together. Give each a table with its own times, and pass "
            "those as a list."
        )
    return next(iter(paths), None)
