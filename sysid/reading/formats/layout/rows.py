"""Tables that arrive row by row: text files and sheets."""

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from sysid.common.errors import InputError
from sysid.reading.cells import decimal_marks, is_missing, is_value
from sysid.reading.formats.layout.header import extent, find_layout, is_comment
from sysid.reading.formats.layout.truncation import looks_cut
from sysid.reading.formats.text.dialect import Row
from sysid.reading.notes import Notes, quoted
from sysid.reading.options import Options, option
from sysid.reading.table import Cells, Chunk, Table

_CHUNK_CELLS = 100_000
_MOST_FOOTER_LINES = 10
_RECENT_ROWS = 200
_NUMBER_STARTS = frozenset("0123456789-+.")
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|(min|max)(imum)?|std|count):?",
    re.IGNORECASE,
)


class RowTable(Table):
    """`start` holds the first rows again, to find the layout from; `rows` is read only once."""

    def __init__(
        self,
        source: str,
        start: Sequence[Row],
        rows: Iterable[Row],
        options: Options,
        notes: Notes,
        *,
        count: int,
        row_word: str,
        aligned: bool = False,
        open_ended: bool = False,
    ) -> None:
        """In an `aligned` table, runs of spaces separate the cells, so none can be left empty.

        In an `open_ended` one, nothing follows the last cell to show that it is whole.
        """
        start = [(line, [cell.strip() for cell in cells]) for line, cells in start]
        layout = find_layout(start, f"{source} {row_word}", options)
        super().__init__(source, layout.names, count, row_word, layout.units)
        self._layout, self._rows, self._notes = layout, rows, notes
        self._least = len(self.names) if aligned else layout.least_cells
        self._open_ended, self._last_line = open_ended, 0
        self._skip_empty = options.skip_empty_rows
        self._headers = {_squeezed(row[1]) for row in (layout.header, *layout.below) if row}
        samples = [row for row in start if row[0] >= layout.first_line]
        self._head = [c for _, c in samples if extent(c) and not self._is_remark(c)]
        self._double_spaced = len(self.names) > 1 and _is_double_spaced(samples)
        self.decimal_marks = frozenset(decimal_marks(c for row in self._head[:200] for c in row))

    def head(self, column: int) -> Cells:
        return [cells[column] if column < len(cells) else "" for cells in self._head]

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        self._note_layout()
        samples = self._samples()
        if self._open_ended:
            samples = self._without_cut_line(samples, columns)
        while chunk := list(islice(samples, max(_CHUNK_CELLS // len(self.names), 200))):
            lines = np.array([line for line, _ in chunk])
            yield lines, [self._column([cells[at] for _, cells in chunk]) for at in columns]

    def _column(self, cells: list[str]) -> Cells:
        return cells

    def _samples(self) -> Iterator[Row]:
        """Rows of full width. What may be a footer is held back until a sample follows it."""
        width, first_line = len(self.names), self._layout.first_line
        held: list[Row] = []
        started, line = False, 0
        for row in self._rows:
            line, cells = row
            if started and len(cells) == width and cells[0][:1] in _NUMBER_STARTS and not held:
                yield row
            elif line < first_line:
                continue
            elif not extent(cells):
                bare = len(cells) < 2 and width > 1
                if self._skip_empty or (bare and (self._double_spaced or not started)):
                    self._notes.count("Empty rows skipped", 1, self.place(line))
                else:
                    held.append(row)
            elif self._is_remark(cells):
                self._notes.count("Comments and repeated headers skipped", 1, self.place(line))
            elif self._may_be_footer(cells):
                held.append(row)
            else:
                yield from map(self._full_width, [*held, row])
                held, started = [], True
        self._last_line = line
        footer = [row for row in held if extent(row[1])]
        if len(footer) > _MOST_FOOTER_LINES:
            yield from map(self._full_width, held)
        elif held:
            self._note_skipped(footer, "at the end, as no complete sample")
            empty = len(held) - len(footer)
            self._notes.count("Empty rows skipped", empty, self.place(held[0][0]))

    def _without_cut_line(self, samples: Iterator[Row], columns: Sequence[int]) -> Iterator[Row]:
        recent = deque(islice(samples, 1), maxlen=_RECENT_ROWS)
        for row in samples:
            yield recent[-1]
            recent.append(row)
        if not recent:
            return
        line, cells = recent[-1]
        at = extent(cells) - 1
        *above, cell = (row[at].strip() for _, row in recent)
        if line == self._last_line and at in columns and looks_cut(cell, above):
            self._notes.add(
                f"Skipped {self.place(line)} as cut short: the file stops at {quoted(cell)}, which "
                "is shorter than the cells above it. If it is whole, add a line end after it."
            )
        else:
            yield line, cells

    def _is_remark(self, cells: list[str]) -> bool:
        if self._layout.has_comments and is_comment(cells):
            return True
        return _squeezed(cells) in self._headers

    def _may_be_footer(self, cells: list[str]) -> bool:
        filled = [cell.strip() for cell in cells if not is_missing(cell)]
        if len(cells) < self._least:
            return True
        if not filled or is_value(filled[0]) or len(self.names) == 1:
            return False
        return len(filled) == 1 or _SUMMARY.fullmatch(filled[0]) is not None

    def _full_width(self, row: Row) -> Row:
        line, cells = row
        width, used = len(self.names), extent(cells)
        expected = max(self._least, extent(self.names))
        if (len(cells) > width and used > expected) or (used and len(cells) < self._least):
            raise InputError(
                f"{self.place(line)} has {max(used, min(len(cells), width))} cells where other "
                f"rows have {expected}, so its values cannot be put "
                f"in columns: {_shown(cells)}. Correct the row (NA for no value, # before a "
                f"remark), or check {option('delimiter')}."
            )
        if used and len(cells) < extent(self.names):
            self._notes.count("Short rows, taken to end in empty cells", 1, self.place(line))
        return line, cells + [""] * (width - len(cells))

    def _note_layout(self) -> None:
        self._note_skipped(self._layout.above, "above the table")
        self._note_skipped(self._layout.below, "below the names, as units or labels")
        if self._layout.header is None:
            self._notes.add(f"No row of {self.source} was taken for column names.")

    def _note_skipped(self, rows: Sequence[Row], why: str) -> None:
        if rows:
            first, last = rows[0][0], rows[-1][0]
            span = f" {first}" if first == last else f"s {first}–{last}"
            self._notes.add(
                f"Skipped {self.source} {self.row_word}{span} {why}: {_shown(rows[0][1])}."
            )


def _is_double_spaced(rows: Sequence[Row]) -> bool:
    """A bare line after every row comes from doubled line ends, not from lost samples."""
    bare = "".join("-" if len(cells) < 2 and not extent(cells) else "x" for _, cells in rows)
    return re.fullmatch(r"-?(x-){2,}x?-*", bare) is not None


def _squeezed(cells: Sequence[str]) -> str:
    return "".join("".join(cells).split()).lstrip("\ufeff")


def _shown(cells: Sequence[str]) -> str:
    return quoted(" | ".join(cell.strip() for cell in cells if cell.strip()), 40)
