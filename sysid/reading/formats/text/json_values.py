"""JSON and JSON Lines, as arrays named by their paths."""

import json
import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from sysid.common.errors import InputError
from sysid.reading.notes import Notes

_OPENING = re.compile(r'\s*(\{\s*["}]|\[\s*([\[\]{"]|-?[\d.eE+-]+\s*,))')
_ROW_KEY = re.compile(r"-?\d")  # a row's number or time
# JSON can escape half of a character, which no text holds. Whole ones are matched so as to be kept.
_HALF_CHARACTER = re.compile(r"(\\\\|\\ud[89ab]\w\w\\ud[c-f]\w\w)|\\ud[89a-f]\w\w", re.IGNORECASE)
_BETWEEN = re.compile(r"[\s,\0]*")


def is_json(lines: list[str]) -> bool:
    """A line of settings in JSON may also stand above a table of another kind."""
    last = next(line for line in reversed(lines) if line.strip())
    whole_first_line = lines[0].rstrip().endswith(("}", "]"))
    table_follows = whole_first_line and not last.lstrip().startswith(("{", "[", "]", '"', "}"))
    return _OPENING.match("".join(lines[:10])[:200]) is not None and not table_follows


def json_arrays(text: str, source: str, wanted: Collection[str], notes: Notes) -> dict[str, Any]:
    text = _HALF_CHARACTER.sub(lambda found: found[1] or r"\ufffd", text)
    documents = list(_documents(text, source, notes))
    return dict(_arrays(documents, "", wanted))


def _documents(text: str, source: str, notes: Notes) -> Iterator[Any]:
    decoder, end = json.JSONDecoder(), 0
    while (gap := _BETWEEN.match(text, end)) and gap.end() < len(text):
        try:
            document, end = decoder.raw_decode(text, gap.end())
        except (ValueError, RecursionError) as error:
            if not end or "\n" in text[gap.end() :].rstrip():
                raise InputError(
                    f"{source} is not valid JSON ({error}). Correct it, or export it again."
                ) from None
            notes.add(f"Skipped the last line of {source} as cut short.")
            return
        yield document


def _arrays(node: Any, path: str, wanted: Collection[str]) -> Iterator[tuple[str, Any]]:
    """The `wanted` names show a first row of names, and what an object in a list is called."""
    prefix = path + "/" * bool(path)
    if (frame := _frame(node, wanted)) is not None:
        yield from ((prefix + str(name), column) for name, column in frame.items())
    elif isinstance(node, dict):
        for name, value in node.items():
            yield from _arrays(value, prefix + name, wanted)
    elif isinstance(node, list) and len(node) == 1:
        yield from _arrays(node[0], path, wanted)
    elif isinstance(node, list) and node and all(isinstance(item, dict) for item in node):
        for number, item in enumerate(node, start=1):
            names = [value for value in item.values() if isinstance(value, str) and value in wanted]
            yield from _arrays(item, f"{prefix}{names[0] if names else number}", wanted)
    elif isinstance(node, list) and node and all(isinstance(item, list) for item in node):
        yield path, pd.DataFrame(node).to_numpy()
    else:
        yield path, pd.Series(node) if isinstance(node, list) else np.array(node)


def _frame(node: Any, wanted: Collection[str]) -> pd.DataFrame | None:
    """The usual ways to write a table: records, names beside rows, or an object of objects."""
    if isinstance(node, list) and len(node) > 1:
        if all(isinstance(item, list) and item and isinstance(item[0], dict) for item in node):
            node = [record for records in node for record in records]
        if all(isinstance(item, dict) for item in node) and not _holds_series(node):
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
        if all(map(_ROW_KEY.match, node)) and not _holds_series(list(node.values())):
            return _spread(pd.DataFrame(list(node.values()), list(node))).reset_index()
    return None


def _holds_series(objects: list[dict[str, Any]]) -> bool:
    """Whether each object is a series or a run of its own, rather than one sample."""
    lengths = (len(value) for value in objects[-1].values() if isinstance(value, list))
    return max(lengths, default=0) > max(len(objects), 4)


def _spread(frame: pd.DataFrame) -> pd.DataFrame:
    """Objects within the records become columns such as a.b, and lists a1, a2, …"""
    parts = []
    for name, column in frame.items():
        kind = type(next(iter(column.dropna()), None))
        if kind not in (dict, list):
            parts.append(column)
            continue
        inner = pd.DataFrame([c if isinstance(c, kind) else kind() for c in column], frame.index)
        names = [f"{name}.{key}" if kind is dict else f"{name}{key + 1}" for key in inner]
        parts.append(_spread(inner.set_axis(names, axis="columns")))
    return pd.concat(parts, axis="columns") if parts else frame
