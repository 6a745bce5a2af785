"""XML, as the objects and lists that JSON would have."""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from sysid.common.errors import InputError
from sysid.reading.lookup import is_time_name, without_unit

_OPENING = re.compile(r"\s*<(\?xml|!DOCTYPE|!--|[^\W\d][^<>]*>\s*<)")


def is_xml(lines: list[str]) -> bool:
    """A block of settings in XML may also stand above a table of another kind."""
    last = next(line for line in reversed(lines) if line.strip())
    return (
        _OPENING.match("".join(lines[:20])[:2000]) is not None
        and re.search("[<>=]", last) is not None
    )


def xml_tree(text: str, source: str, wanted: Collection[str]) -> Any:
    def refuse(name: str, *_: Any) -> None:
        raise InputError(
            f"{source} declares the entity {name!r}, and entities are never expanded. Write its "
            "text in its place, and delete the declaration."
        )

    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse
    parser.Parse(text.lstrip(), True)
    return _node(builder.close(), set(map(without_unit, wanted)))


def _node(element: Element, wanted: set[str]) -> Any:
    """Attributes and children by name, and a list where a name repeats."""
    if any(_local(name) == "nil" and value in ("true", "1") for name, value in element.items()):
        return None
    text = (element.text or "").strip()
    fields: dict[str, list[Any]] = {
        _local(name): [value] for name, value in element.items() if not name.startswith("xmlns")
    }
    uses = Counter(child.tag for child in element)
    for child in element:
        name, node = _local(child.tag), _node(child, wanted)
        if isinstance(node, dict) and "value" in node and not any(map(is_time_name, node)):
            # The other attributes only describe a cell, as in <v id="temp" unit="K">20</v>.
            titles = [value for value in child.attrib.values() if without_unit(value) in wanted]
            if not len(child) and (titles or uses[child.tag] == 1):
                name, node = (*titles, name)[0], node["value"]
        fields.setdefault(name, []).append(node)
    if not fields:
        return text or None
    if text:
        fields["value"] = [text]
    return {name: nodes[0] if len(nodes) == 1 else _alike(nodes) for name, nodes in fields.items()}


def _alike(nodes: list[Any]) -> list[Any]:
    """An empty element among records is a record with nothing measured."""
    has_records = any(isinstance(node, dict) for node in nodes)
    return [{} if node is None and has_records else node for node in nodes]


def _local(name: str) -> str:
    return name.rpartition(":")[2]
