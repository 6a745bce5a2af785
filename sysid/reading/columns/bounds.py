"""Cells that say only on which side of a limit a sample lies: `<1.0`, `≥400`, `BLQ`."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sysid.common.checks import Array
from sysid.reading.cells import BOUND, UNQUANTIFIED
from sysid.reading.notes import Notes
from sysid.reading.options import option
from sysid.reading.table import Integers, Table, Text


class Bounds:
    """Takes the signs and words out of one column, chunk by chunk, and remembers their lines."""

    def __init__(self) -> None:
        self._found: list[tuple[Integers, Array]] = []

    def stripped(self, text: Text, lines: Integers, missing: Collection[str]) -> Text:
        """Such a cell becomes its number, or null if it has none."""
        rows = _matching(text, rf"^(?:{BOUND}|(?:{UNQUANTIFIED})$)")
        if rows.any():
            rows &= ~pc.is_in(pc.utf8_lower(text), pa.array(missing)).to_numpy(False)
        if not rows.any():
            return text
        cells = text.filter(rows)
        self._found.append((lines[rows], np.where(_matching(cells, "^[>≥＞Aa]"), 1.0, -1.0)))
        numbers = pc.replace_substring_regex(cells, f"^{BOUND}", r"\1")
        numbers = pc.if_else(_matching(cells, f"^{BOUND}"), numbers, None)
        return pc.replace_with_mask(text, pa.array(rows), numbers)

    def sides(self, lines: Integers) -> Array | None:
        """−1 below a limit, 1 above one, and otherwise 0, for each of all the column's lines."""
        if not self._found:
            return None
        sides = np.zeros(len(lines))
        for own, found in self._found:
            sides[np.searchsorted(lines, own)] = found
        return sides


def put_at_limits(
    values: Array,
    sides: Array,
    limits: tuple[float | None, float | None],
    place: tuple[Table, Integers],
    name: str,
    notes: Notes,
) -> None:
    """A cell that gave no number takes the stated limit, and is not measured if there is none."""
    table, lines = place
    for side, limit, where, form in zip(
        (-1, 1), limits, ("below", "above"), ("LOW:", ":HIGH"), strict=True
    ):
        bare = (sides == side) & np.isnan(values)
        if limit is not None:
            values[bare] = limit
            continue
        sides[bare] = 0
        what = (
            f"Cells of {name!r} that lie {where} a limit but give no number, taken as not measured "
            f"(which biases a fit: state it in {option('limits', f'{name}={form}')})"
        )
        notes.count(what, bare.sum(), table.place(lines[bare.argmax()]), warn=True)
    what = f"Samples of {name!r} that are known only to lie beyond a limit"
    notes.count(what, np.count_nonzero(sides), table.place(lines[np.abs(sides).argmax()]))


def _matching(text: Text, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(text, pattern).fill_null(False).to_numpy(False, True)
