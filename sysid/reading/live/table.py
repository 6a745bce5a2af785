"""A table whose header has come, and whose rows are still to come."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

from sysid.common.errors import InputError
from sysid.reading import lookup
from sysid.reading.cells import (
    SWITCHES,
    decimal_marks,
    is_missing,
    is_unquantified,
    is_value,
)
from sysid.reading.formats.layout.header import column_names, extent, is_comment
from sysid.reading.formats.layout.truncation import looks_cut
from sysid.reading.formats.text.dialect import Dialect, header_readings, settle_decimal_marks
from sysid.reading.notes import Notes, listed, quoted
from sysid.reading.options import Options, option
from sysid.reading.table import HEAD_ROWS, Chunk, Table

_RECENT_ROWS = 20


class LiveTable(Table):
    """Its `head` is the latest row, which is all that there is to judge a column by."""

    def __init__(self, source: str, names: list[str], dialect: Dialect) -> None:
        super().__init__(source, names, 0, "line")
        self._dialect = dialect
        self._recent: deque[list[str]] = deque(maxlen=_RECENT_ROWS)

    def head(self, column: int) -> list[str]:
        return [self._recent[-1][column]] if self._recent else []

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        raise NotImplementedError("The rows of a live table come one by one.")

    def columns(self, channels: Sequence[str], taken: Sequence[int] = ()) -> dict[str, int]:
        """Those of the channels that it has. A column goes to the name that fits it best."""
        matches = {name: match for name in channels if (match := self._match(name))}
        found: dict[str, int] = {}
        for name in sorted(matches, key=lambda name: matches[name].looseness):
            column = matches[name].columns[0]
            if column not in (*taken, *found.values()):
                found[name] = column
        return found

    def _match(self, channel: str) -> lookup.Match | None:
        if match := lookup.find(self, channel):
            return match
        # A column that states no unit is taken to be in the channel's.
        match = lookup.find(self, lookup.without_unit(channel))
        if match and not lookup.has_unit(self.names[match.columns[0]]):
            return match
        return None

    def sample(self, number: int, line: str, notes: Notes) -> list[str] | None:
        """A line's cells, or None for a comment, a repeated header, the units or a message."""
        cells = self._split(line)
        if is_comment(cells) or self._is_header(line):
            return None
        is_wordy = not any(map(_may_be_sample, filter(None, cells)))
        if is_wordy and not self._recent and any(cells):
            self.units = {at: unit.strip("()[]- ") for at, unit in enumerate(cells)}
            return None
        width = len(self.names)
        if is_wordy and 0 < extent(cells) <= len(cells) < extent(self.names):
            what = "Lines of words among the samples skipped"
            notes.count(what, 1, self.place(number), warn=True)
            return None
        if extent(cells) > width or len(cells) < extent(self.names):
            raise InputError(
                f"it has {len(cells)} cells, and the header {width}. Correct "
                f"the row, or check {option('delimiter')}."
            )
        cells = cells[:width] + [""] * (width - len(cells))
        if not line.endswith("\n"):
            self._check_whole(cells)
        self._recent.append(cells)
        if not self.decimal_marks:
            self.decimal_marks = frozenset(decimal_marks(cells))
            settle_decimal_marks(self, self._dialect, cells)
        return cells

    def _split(self, line: str) -> list[str]:
        cells = self._dialect.split(line)
        if self._dialect.spaced and len(cells) > len(self.names):
            cells = replace(self._dialect, joins_stamps=True).split(line)
        return [cell.strip() for cell in cells]

    def _is_header(self, line: str) -> bool:
        def squeezed(cells: list[str]) -> str:
            return "".join("".join(cells).split())

        cells = self._dialect.split(line.lstrip("\ufeff"))
        return squeezed(cells) == squeezed(self.names)

    def _check_whole(self, cells: list[str]) -> None:
        last = extent(cells) - 1
        if looks_cut(cells[last], [row[last] for row in self._recent]):
            raise InputError(
                f"it stops at {quoted(cells[last])}, which looks cut short. If "
                "it is whole, add a line end after it."
            )


def live_table(
    lines: Iterator[tuple[int, str]],
    source: str,
    sensors: Sequence[str],
    inputs: Sequence[str],
    options: Options,
) -> LiveTable:
    """Read past any titles to the header, which names every input and at least one sensor."""
    best: LiveTable | None = None
    most = 0.0
    for _, line in islice(lines, HEAD_ROWS):
        if not line.strip():
            continue
        readings = list(header_readings(line, options))
        for dialect, cells in readings:
            table = LiveTable(source, column_names(cells), dialect)
            found = table.columns([*sensors, *inputs])
            if found.keys() >= set(inputs) and not found.keys().isdisjoint(sensors):
                return table
            # Failing that, the reading with most channels and then most cells is reported.
            score = len(found) + len(cells) / (len(cells) + 1)
            if score > most:
                best, most = table, score
        if any(_are_samples(cells) for _, cells in readings):
            break  # No header will follow, and a pipe may never end.
    if best is None:
        raise InputError(f"{source} is empty. Send a line of column names, and then the rows.")
    lacking = [name for name in inputs if name not in best.columns(inputs)]
    wanted = f"inputs {lacking}" if lacking else f"sensors {list(sensors)}"
    raise InputError(
        f"The header has {listed(best.names)}, and lacks the fit's {wanted}. Add those."
    )


def _are_samples(cells: list[str]) -> bool:
    return sum(map(is_value, cells)) > max(1, len(cells) / 2)


def _may_be_sample(cell: str) -> bool:
    starts_as_number = re.match(r"[+\-−]?[.,]?\d(?!/[^\W\d])", cell)  # but not 1/s
    if starts_as_number or is_value(cell) or is_unquantified(cell):
        return True
    return cell.lower() in SWITCHES or (is_missing(cell) and cell != "-")
