"""XML, as the objects and lists that JSON would have."""

import re
from collections.abc import Collection
from typing import Any

from sysid.common.errors import InputError
from sysid.data.names import without_unit
from sysid.reading.lookup import is_time_name

_OPENING = re.compile(r"\s*<(\?xml|!DOCTYPE|!--|[^\W\d][^<>]*>\s*<)")
_ENTITY = re.compile(r"&(?!(?:amp|lt|gt|quot|apos);)([^\W\d][\w.-]*);")
_TEXT = "#text"


def is_xml(lines: list[str]) -> bool:
    """A block of settings in XML may also stand above a table of another kind."""
    last = next(line for line in reversed(lines) if line.strip())
    return (
        _OPENING.match("".join(lines[:20])[:2000]) is not None
        and re.search("[<>=]", last) is not None
    )


def xml_tree(text: str, source: str, wanted: Collection[str]) -> Any:
    import xmltodict

    # The parser would drop, without a word, an entity that is declared in another file.
    if "<!DOCTYPE" in text and (entity := _ENTITY.search(text)):
        raise InputError(
            f"{source} declares the entity {entity[1]!r}, and entities are never expanded. Write "
            "its text in its place, and delete the declaration."
        )
    (root,) = xmltodict.parse(text.lstrip(), cdata_key=_TEXT).values()
    return _node(root, set(map(without_unit, wanted)))


def _node(element: Any, wanted: set[str]) -> Any:
    """Attributes (@name) and children by their plain names, and a list where a name repeats."""
    if not isinstance(element, dict):
        return element
    fields: dict[str, list[Any]] = {}
    for key, content in element.items():
        if key.startswith("@xmlns"):
            continue
        if key.startswith("@") and _local(key) == "nil" and content in ("true", "1"):
            return None
        children = content if isinstance(content, list) else [content]
        for child in children:
            name, node = _local(key), _node(child, wanted)
            if _is_cell(child, node):
                labels = [label for mark, label in child.items() if mark.startswith("@")]
                titles = [label for label in labels if without_unit(label) in wanted]
                if titles or len(children) == 1:
                    name, node = (*titles, name)[0], node["value"]
            fields.setdefault(name, []).append(node)
    if fields.keys() <= {"value"} and _TEXT in element:
        return element[_TEXT]
    if not fields:
        return None
    return {name: nodes[0] if len(nodes) == 1 else _alike(nodes) for name, nodes in fields.items()}


def _is_cell(element: Any, node: Any) -> bool:
    """Whether its attributes only describe a value, as in <v id="temp" unit="K">20</v>."""
    if not isinstance(node, dict) or "value" not in node or any(map(is_time_name, node)):
        return False
    return all(key == _TEXT or key.startswith("@") for key in element)


def _alike(nodes: list[Any]) -> list[Any]:
    """An empty element among records is a record with nothing measured."""
    has_records = any(isinstance(node, dict) for node in nodes)
    return [{} if node is None and has_records else node for node in nodes]


def _local(name: str) -> str:
    return "value" if name == _TEXT else name.removeprefix("@").rpartition(":")[2]
