"""Tables that arrive row by row: text files and sheets."""

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, islice, zip_longest
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sysid.common.checks import Mask
from sysid.common.errors import InputError
from sysid.reading.cells import (
    SWITCHES,
    as_numbers,
    decimal_marks,
    is_missing,
    is_number,
    is_time,
    is_value,
    spellings,
)
from sysid.reading.formats.layout.header import extent, find_layout, is_comment
from sysid.reading.formats.layout.settings import step_setting
from sysid.reading.formats.layout.truncation import looks_cut
from sysid.reading.formats.text.bulk import Block
from sysid.reading.notes import Notes, quoted
from sysid.reading.options import Options, option
from sysid.reading.table import Cells, Chunk, Row, Table, Text, text_bytes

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
        rows: Iterable[Row | Block],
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
        written = dict(start)
        layout = find_layout(_with_plain_numbers(start), written, f"{source} {row_word}", options)
        super().__init__(source, layout.names, count, row_word)
        self._layout, self._rows, self._notes = layout, rows, notes
        self._least = len(self.names) if aligned else layout.least_cells
        self._open_ended, self._last_line = open_ended, 0
        self._gaps = [word for word in spellings(options.missing) if not is_number(word)]
        self._skip_empty = options.skip_empty_rows
        heading = [written[row[0]] for row in (layout.header, *layout.below) if row]
        self._headers = set(map(_squeezed, heading))
        self._leads = {cells[0] for cells in heading} | layout.settings
        samples = [row for row in start if row[0] >= layout.first_line]
        self._head = [c for _, c in samples if extent(c) and not self._is_remark(c)]
        self._head_columns = list(zip_longest(*self._head, fillvalue=""))
        self._double_spaced = len(self.names) > 1 and _is_double_spaced(samples)
        self.decimal_marks = frozenset(decimal_marks(c for row in self._head[:200] for c in row))
        self.units = {at: unit.strip("()[]- ") for at, unit in enumerate(layout.units)}
        titles = [row for row in start if row[0] < layout.first_line]
        if setting := step_setting(titles):
            self.step_setting = f"{self.place(setting[0])} gives {quoted(setting[1])}"

    def head(self, column: int) -> list[str]:
        return (
            list(self._head_columns[column])
            if column < len(self._head_columns)
            else [""] * len(self._head)
        )

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        self._note_layout()
        self._doubt_first_rows(columns)
        everything: Iterator[Any] = self._samples()
        for in_bulk, samples in groupby(everything, lambda item: isinstance(item, Block)):
            if in_bulk:
                yield from (self._block_chunk(block, columns) for block in samples)
                continue
            if self._open_ended:
                samples = self._without_cut_line(samples, columns)
            while rows := list(islice(samples, max(_CHUNK_CELLS // len(self.names), 200))):
                yield self._chunk(rows, columns)

    def _chunk(self, rows: list[Row], columns: Sequence[int]) -> Chunk:
        lines = np.array([line for line, _ in rows], dtype=np.int64)
        return lines, [self._column([cells[at] for _, cells in rows]) for at in columns]

    def _column(self, cells: list[str]) -> Cells:
        return pa.array(cells, pa.string())

    def _block_chunk(self, block: Block, columns: Sequence[int]) -> Chunk:
        """In one go, if every line of the block is a plain sample."""
        width = self._layout.usual_cells
        wanted = {0, *columns, *range(len(self.names), width)}
        found = None
        if not (self._skip_empty or self._double_spaced) and max(wanted) < width:
            marks = {at: mark for at, mark in self.plain.items() if columns.count(at) == 1}
            found = block.converted(width, sorted(wanted), marks, self._gaps)
        if found is None or self._odd_rows(found).any():
            return self._mended_chunk(block, columns)
        return block.first_line + np.arange(block.count), [found[at] for at in columns]

    def _mended_chunk(self, block: Block, columns: Sequence[int]) -> Chunk:
        """The few rows that may be no plain samples are judged one by one, and put back in."""
        split, ragged = block.split(self._layout.usual_cells)
        rows = np.delete(np.arange(block.count), ragged)
        cells = [split[at] if at < len(split) else pa.repeat("", len(rows)) for at in columns]
        lines, odd = block.first_line + rows, self._odd_rows(dict(enumerate(split)))
        skipped = self._double_spaced & (np.diff(block.edges)[rows] == 1)
        if self._skip_empty:
            skipped = np.all([_are_blank(column) for column in split], axis=0)
        if skipped.any():
            self._notes.count("Empty rows skipped", skipped.sum(), self.place(lines[skipped][0]))
        others = map(block.row, sorted([*ragged, *rows[odd & ~skipped].tolist()]))
        mended = [row for other in others for row in self._as_sample(other)]
        more_lines, more_cells = self._chunk(mended, columns)
        lines = np.concatenate([lines, more_lines])
        kept = np.flatnonzero(np.append(~odd & ~skipped, np.ones(len(mended), dtype=bool)))
        kept = kept[np.argsort(lines[kept], kind="stable")]
        return lines[kept], [
            pa.concat_arrays(both).take(kept) for both in zip(cells, more_cells, strict=True)
        ]

    def _odd_rows(self, columns: dict[int, pa.Array]) -> Mask:
        """Those that may be remarks, or have a cell too many."""
        surplus = [~_are_blank(cells) for at, cells in columns.items() if at >= len(self.names)]
        return np.any([self._may_be_remarks(columns[0]), *surplus], axis=0)

    def _may_be_remarks(self, first_cells: pa.Array) -> Mask:
        """Judged by first letters, and only where those allow it by whole cells."""
        if first_cells.type != pa.string():
            return np.zeros(len(first_cells), dtype=bool)
        edges, codes = text_bytes(first_cells)
        initials = (codes if len(codes) else np.zeros(1, np.uint8)).take(edges[:-1], mode="clip")
        starts = "".join(lead[:1] for lead in self._leads) + "#%/ \t\ufeff"
        odd = np.isin(initials, list(starts.encode()), kind="table") | (np.diff(edges) == 0)
        if odd.any():
            cells = first_cells if odd.all() else first_cells.filter(odd)
            distinct = pc.unique(cells)
            remarks = pc.is_in(
                pc.utf8_trim(distinct, " \t\ufeff"), pa.array(self._leads, pa.string())
            )
            if self._layout.has_comments:
                remarks = pc.or_(remarks, pc.match_substring_regex(distinct, r"^\s*(#|%|//)"))
            found = distinct.filter(remarks)
            odd[odd] = pc.is_in(cells, found).to_numpy(False) if len(found) else False
        return odd

    def _samples(self) -> Iterator[Row | Block]:
        """Rows of full width. What may be a footer is held back until a sample follows it."""
        width, first_line = len(self.names), self._layout.first_line
        held: list[Row] = []
        started, line = False, 0
        for row in self._rows:
            if isinstance(row, Block):
                yield from (sample for other in held for sample in self._as_sample(other))
                yield row
                held, started = [], True
                continue
            line, cells = row
            if started and len(cells) == width and cells[0][:1] in _NUMBER_STARTS and not held:
                yield row
            elif line < first_line or self._skips(row, started=started):
                continue
            elif not extent(cells) or self._may_be_footer(cells):
                held.append(row)
            else:
                yield from (sample for other in [*held, row] for sample in self._as_sample(other))
                held, started = [], True
        self._last_line = line
        footer = [row for row in held if extent(row[1])]
        if len(footer) > _MOST_FOOTER_LINES:
            yield from (sample for other in held for sample in self._as_sample(other))
        elif held:
            self._note_skipped(footer, "at the end, as no complete sample")
            empty = len(held) - len(footer)
            self._notes.count("Empty rows skipped", empty, self.place(held[0][0]))

    def _skips(self, row: Row, *, started: bool = True) -> bool:
        line, cells = row
        if extent(cells):
            what, skipped = "Comments and repeated headers skipped", self._is_remark(cells)
        else:
            bare = len(cells) < 2 and len(self.names) > 1
            what = "Empty rows skipped"
            skipped = self._skip_empty or (bare and (self._double_spaced or not started))
        if skipped:
            self._notes.count(what, 1, self.place(line))
        return skipped

    def _as_sample(self, row: Row) -> list[Row]:
        """The row at full width, or nothing if it is a remark or a message."""
        line, cells = row
        if self._skips(row):
            return []
        words = [cell for cell in map(str.strip, cells) if cell]
        if words and len(cells) < self._least and not any(map(_may_be_sample_cell, words)):
            # With no time column, such a line may stand where a reading failed.
            self._notes.count(
                "Lines of words among the samples skipped", 1, self.place(line), warn=True
            )
            return []
        return [self._full_width(row)]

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
        return cells[0].strip() in self._layout.settings or _squeezed(cells) in self._headers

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
        self._note_skipped(self._layout.below, "below the names, as units or settings")
        if (lost := self._layout.samples_above) >= _MOST_FOOTER_LINES:
            self._notes.warn(
                f"{lost:,} rows above {self.place(self._layout.first_line)} look like samples, and "
                "were skipped. To keep them, move the names to the top."
            )
        if self._layout.header is None:
            self._notes.add(f"No row of {self.source} was taken for column names.")

    def _doubt_first_rows(self, columns: Sequence[int]) -> None:
        """A setting that could not be told from a sample starts with a word that no sample has."""
        first, *later = [cell for cell in self.head(0) if not is_missing(cell)][:50] or [""]
        if len(later) < 4 or not first[0].isalpha() or first.lower() in SWITCHES or first in later:
            return
        among_values = 0 not in columns and all(map(is_value, later))
        labelled_alike = later[0] != later[-1] and len(set(later[len(later) // 2 :])) == 1
        if among_values or (labelled_alike and not any(map(is_time, self._head[0]))):
            self._notes.warn(
                f"The first sample of {self.source} starts with {quoted(first)}, unlike the rest. "
                "If that row or those after it are settings, put # before them."
            )

    def _note_skipped(self, rows: Sequence[Row], why: str) -> None:
        if rows:
            first, last = rows[0][0], rows[-1][0]
            span = f" {first}" if first == last else f"s {first}–{last}"
            self._notes.add(
                f"Skipped {self.source} {self.row_word}{span} {why}: {_shown(rows[0][1])}."
            )


def _with_plain_numbers(rows: Sequence[Row]) -> list[Row]:
    columns = zip_longest(*(cells for _, cells in rows), fillvalue="")
    plain = zip(rows, zip(*map(as_numbers, columns), strict=True), strict=False)
    return [(line, list(padded[: len(cells)])) for (line, cells), padded in plain]


def _is_double_spaced(rows: Sequence[Row]) -> bool:
    """A bare line after every row comes from doubled line ends, not from lost samples."""
    bare = "".join("-" if len(cells) < 2 and not extent(cells) else "x" for _, cells in rows)
    return re.fullmatch(r"-?(x-){2,}x?-*", bare) is not None


def _are_blank(cells: Text) -> Mask:
    return pc.equal(pc.utf8_trim_whitespace(cells), "").to_numpy(False)


def _may_be_sample_cell(cell: str) -> bool:
    return is_missing(cell) or (cell[0] in "+-." and is_value(cell)) or cell[0].isdigit()


def _squeezed(cells: Sequence[str]) -> str:
    return "".join("".join(cells).split()).lstrip("\ufeff")


def _shown(cells: Sequence[str]) -> str:
    return quoted(" | ".join(cell.strip() for cell in cells if cell.strip()), 40)
