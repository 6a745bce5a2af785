"""The step, where an instrument writes it above the samples in place of a time column."""

import re
from collections.abc import Sequence

from sysid.reading.table import Row

_STEP = re.compile(
    r"\b(dt|delta[ _]?[xt]|x?[ _]?increment|interval|time[ _]?step|abtast(zeit|rate)"
    r"|(sampl\w*?|scan|log\w*?)[ _]?(time|period|interval|rate|freq\w*))\b",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"(?<!\w)[+.]?\d")


def step_setting(titles: Sequence[Row]) -> tuple[int, str] | None:
    """The line and the text of such a setting. Its number is in its cell, beside it or below."""
    for (line, cells), (_, below) in zip(titles, [*titles[1:], (0, [])], strict=False):
        for at, cell in enumerate(cells):
            if not _STEP.search(cell):
                continue
            for value in ("", *cells[at + 1 : at + 2], *below[at : at + 1]):
                if _NUMBER.match(value) or (not value and _NUMBER.search(cell)):
                    return line, f"{cell} {value}".rstrip()
    return None
