"""JSON and JSON Lines."""

import json
import re
from collections.abc import Collection, Iterator
from typing import Any

from sysid.common.errors import InputError
from sysid.reading.lookup import refuse_shared_names
from sysid.reading.notes import Notes

_OPENING = re.compile(r'\s*(\{\s*["}]|\[\s*([\[\]{"]|-?[\d.eE+-]+\s*,))')
# JSON can escape half of a character, which no text holds. Whole ones are matched so as to be kept.
_HALF_CHARACTER = re.compile(r"(\\\\|\\ud[89ab]\w\w\\ud[c-f]\w\w)|\\ud[89a-f]\w\w", re.IGNORECASE)
_BETWEEN = re.compile(r"[\s,\0]*")


def is_json(lines: list[str]) -> bool:
    """A line of settings in JSON may also stand above a table of another kind."""
    last = next(line for line in reversed(lines) if line.strip())
    whole_first_line = lines[0].rstrip().endswith(("}", "]"))
    table_follows = whole_first_line and not last.lstrip().startswith(("{", "[", "]", '"', "}"))
    return _OPENING.match("".join(lines[:10])[:200]) is not None and not table_follows


def json_tree(text: str, source: str, wanted: Collection[str], notes: Notes) -> Any:
    text = _HALF_CHARACTER.sub(lambda found: found[1] or r"\ufffd", text)
    documents = list(_documents(text, source, wanted, notes))
    return documents[0] if len(documents) == 1 else documents


def _documents(text: str, source: str, wanted: Collection[str], notes: Notes) -> Iterator[Any]:
    def as_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members = dict(pairs)
        if len(members) < len(pairs):  # JSON allows that, and Python keeps the last.
            refuse_shared_names([name for name, _ in pairs], wanted, source)
        return members

    decoder, end = json.JSONDecoder(object_pairs_hook=as_object), 0
    while (gap := _BETWEEN.match(text, end)) and gap.end() < len(text):
        try:
            document, end = decoder.raw_decode(text, gap.end())
        except InputError:
            raise
        except (ValueError, RecursionError) as error:
            if not end or "\n" in text[gap.end() :].rstrip():
                raise InputError(
                    f"{source} is not valid JSON ({error}). Correct it, or export it again."
                ) from None
            notes.add(f"Skipped the last line of {source} as cut short.")
            return
        yield document
