"""Nested objects and lists, as JSON, XML and MATLAB have them, as arrays named by their paths."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from sysid.common.errors import InputError
from sysid.data.names import without_unit
from sysid.reading.cells import is_value
from sysid.reading.lookup import is_time_name
from sysid.reading.notes import listed

_ROW_KEY = re.compile(r"-?\d")  # a row's number or time
_FEW = 4  # a list of no more is part of a sample, such as a position or some flags


def tree_arrays(node: Any, separator: str, wanted: Collection[str]) -> dict[str, Any]:
    """The `wanted` names show a first row of names, and what an object in a list is called."""
    arrays: dict[str, Any] = {}
    for path, array in _arrays(node, (), wanted):
        name = separator.join(path)
        if name in arrays and not set(wanted).isdisjoint((name, *path)):
            raise InputError(f"Two series are called {name!r}. Rename one of them.")
        arrays.setdefault(name, array)
    return arrays


def _arrays(
    node: Any, path: tuple[str, ...], wanted: Collection[str]
) -> Iterator[tuple[tuple[str, ...], Any]]:
    if (frame := _frame(node, wanted)) is not None:
        yield from (((*path, str(name)), column) for name, column in frame.items())
    elif isinstance(node, dict):
        for name, value in node.items():
            yield from _arrays(value, (*path, name), wanted)
    elif not isinstance(node, list):
        yield path, np.asarray(node)
    elif len(node) == 1 and not (isinstance(node[0], dict) and _title(node[0], wanted)):
        yield from _arrays(node[0], path, wanted)
    elif node and all(isinstance(item, dict) for item in node):
        titles = [_title(item, wanted) for item in node]
        _refuse_shared_titles(node, titles, wanted)
        for number, (item, title) in enumerate(zip(node, titles, strict=True), start=1):
            if title and titles.count(title) == 1:
                yield from _arrays(_with_pairs_split(item), (*path, title), wanted)
            else:
                yield from _arrays(item, (*path, str(number)), wanted)
    elif node and all(isinstance(item, list) for item in node):
        yield path, pd.DataFrame(node).to_numpy()
    elif any(isinstance(item, np.ndarray) for item in node):  # named like a matrix's columns
        for number, item in enumerate(node, start=1):
            yield from _arrays(item, (*path[:-1], f"{path[-1]}{number}"), wanted)
    else:
        yield path, pd.Series(node)


def _frame(node: Any, wanted: Collection[str]) -> pd.DataFrame | None:
    """The usual ways to write a table: records, names beside rows, or an object of objects."""
    if isinstance(node, list) and len(node) > 1:
        if all(isinstance(item, list) and item and isinstance(item[0], dict) for item in node):
            node = [record for records in node for record in records]
        if all(isinstance(item, dict) for item in node) and not _holds_series(node, wanted):
            return _spread(pd.DataFrame(node))
        if isinstance(node[0], list) and all(isinstance(name, str) for name in node[0]):
            node = {"columns": node[0], "data": node[1:]} if set(wanted) & set(node[0]) else node
    if not isinstance(node, dict) or not node:
        return None
    rows = node.get("data", node.get("values"))
    if isinstance(node.get("columns"), list) and isinstance(rows, list):
        frame = pd.DataFrame(rows, columns=list(map(str, node["columns"])))
        return frame.assign(index=node["index"]) if "index" in node else frame
    if all(isinstance(value, dict) and value for value in node.values()):
        if all(_ROW_KEY.match(key) for value in node.values() for key in value):
            return pd.DataFrame(node).reset_index()
        if all(map(_ROW_KEY.match, node)) and not _holds_series(list(node.values()), wanted):
            return _spread(pd.DataFrame(list(node.values()), list(node))).reset_index()
    return None


def _holds_series(objects: list[dict[str, Any]], wanted: Collection[str]) -> bool:
    """Whether each object is a series or a run of its own, rather than one sample."""
    parts = [*_parts(objects[0]), *_parts(objects[-1])]
    asked = [
        part[name] for part in parts if isinstance(part, dict) for name in wanted if name in part
    ]
    if asked and all(map(np.isscalar, asked)):
        return False
    if _has_own_times(objects[0], wanted) or _has_own_times(objects[-1], wanted):
        return True
    longest = max((len(p) for p in parts if isinstance(p, list | np.ndarray)), default=0)
    if longest <= _FEW:
        return any(isinstance(part, np.ndarray) and len(part) > len(objects) for part in parts)
    titles = [title for item in objects if (title := _title(item, wanted))]
    return longest > len(objects) or 0 < len(titles) == len(set(titles))


def _has_own_times(item: dict[str, Any], wanted: Collection[str]) -> bool:
    """Whether it has times for several samples, however few, where a record has one."""
    if any(is_time_name(name) and np.isscalar(value) for name, value in item.items()):
        return False
    title = _title(item, wanted)
    for part in _parts(item):
        if isinstance(part, dict) and (title or part is item):
            times = [value for name, value in part.items() if is_time_name(name)]
            if any(isinstance(value, list | np.ndarray) and len(value) > 1 for value in times):
                return True
        elif title and (_are_pairs(part) or _are_timed_records(part)):
            return True
    return False


def _are_timed_records(node: Any) -> bool:
    if not isinstance(node, list) or len(node) < 2:
        return False
    return all(isinstance(record, dict) and any(map(is_time_name, record)) for record in node)


def _are_pairs(node: Any) -> bool:
    return isinstance(node, list) and {len(p) if isinstance(p, list) else 0 for p in node} == {2}


def _parts(node: Any) -> Iterator[Any]:
    """All that describes an object, down to its series but not within them."""
    yield node
    if isinstance(node, dict) or (isinstance(node, list) and len(node) <= _FEW):
        for part in node.values() if isinstance(node, dict) else node:
            yield from _parts(part)


def _title(item: dict[str, Any], wanted: Collection[str]) -> str:
    """A name in it that is asked for, or else the label that Simulink gives a signal."""
    names = set(map(without_unit, wanted))
    texts = (p for p in _parts(item) if isinstance(p, str) and without_unit(p) in names)
    label = item.get("label") if "values" in item else None
    return next(texts, label if isinstance(label, str) else "")


def _refuse_shared_titles(items: list[Any], titles: list[str], wanted: Collection[str]) -> None:
    names = set(map(without_unit, wanted))
    for title, uses in Counter(titles).items():
        if uses < 2 or without_unit(title) not in names:
            continue
        sharing = [item for item, own in zip(items, titles, strict=True) if own == title]
        labels = [_labels(item) for item in sharing]
        counts = Counter(label for own in labels for label in set(own))
        distinct = [next((label for label in own if counts[label] == 1), None) for own in labels]
        cure = f"Name each by its own label: {listed(distinct, 6)}"
        if not all(distinct):
            cure = "Give each a name of its own in the file"
        raise InputError(f"{uses} series are called {title!r}. {cure}.")


def _labels(item: dict[str, Any]) -> list[str]:
    return [part for part in _parts(item) if isinstance(part, str) and not is_value(part)]


def _with_pairs_split(series: dict[str, Any]) -> dict[str, Any]:
    """Pairs of a time and a value come in either order. The time is the one that always rises."""

    def split(node: Any) -> Any:
        if not _are_pairs(node):
            return node
        pairs = pd.DataFrame(node)
        rising = [at for at, c in pairs.items() if c.is_monotonic_increasing and c.is_unique]
        if not rising:
            return node
        return {"time": list(pairs[rising[0]]), "value": list(pairs[1 - rising[0]])}

    return {name: split(node) for name, node in series.items()}


def _spread(frame: pd.DataFrame) -> pd.DataFrame:
    """Objects within the records become columns such as a.b, and lists a1, a2, …"""
    parts = []
    for name, column in frame.items():
        first = next(iter(column.dropna()), None)
        if not isinstance(first, dict | list | np.ndarray):
            parts.append(column)
            continue
        kind = dict if isinstance(first, dict) else list
        cells = [kind(c) if isinstance(c, type(first)) else kind() for c in column]
        inner = pd.DataFrame(cells, frame.index)
        names = [f"{name}.{key}" if kind is dict else f"{name}{key + 1}" for key in inner]
        parts.append(_spread(inner.set_axis(names, axis="columns")))
    return pd.concat(parts, axis="columns") if parts else frame
