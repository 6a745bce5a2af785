"""Where the names, the units and the samples are among the first rows of a file or sheet."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, takewhile, zip_longest
from statistics import median_high

from sysid.common.errors import InputError
from sysid.common.files import unescaped
from sysid.data.names import without_unit
from sysid.reading.cells import UNIT, is_missing, is_unquantified, is_value
from sysid.reading.options import Options, option
from sysid.reading.table import Row

_FAULT = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!|#+$)|[+-]?inf(inity)?", re.I)
_COMMENT = re.compile(rf"(?!{_FAULT.pattern})(#|%|//)", re.IGNORECASE)
_NAME_PREFIX = re.compile(r"^(#+\s*|%+\s+|//\s*)")
_UNIT = re.compile(rf"[(\[].*[)\]]|%.*|seconds?|(?![CFm]$)(?:{UNIT})")
_REMARK = re.compile(r"comment|note|remark", re.IGNORECASE)
_LOOKAHEAD = 3


@dataclass(frozen=True)
class Layout:
    names: list[str]
    units: list[str]
    above: list[Row]  # titles and comments
    header: Row | None
    below: list[Row]  # units and other labels
    first_line: int  # of the samples
    samples_above: int  # how many of the rows above look like samples
    settings: set[str]  # the first cells of rows that may come again before each segment
    usual_cells: int
    least_cells: int  # a row with fewer is damaged, not just missing its empty last cells
    has_comments: bool  # False where every row starts with a label such as #1


def is_comment(cells: Sequence[str]) -> bool:
    return bool(cells) and _COMMENT.match(cells[0].lstrip()) is not None


def extent(cells: Sequence[str]) -> int:
    """The number of cells up to the last that holds something."""
    return next((at for at in range(len(cells), 0, -1) if cells[at - 1].strip()), 0)


def column_names(header: Sequence[str]) -> list[str]:
    """Each on one line, and without the mark of a header that is written as a comment."""
    first, *others = (cell.strip() for cell in header)
    cells = [_NAME_PREFIX.sub("", first), *others]
    return [" ".join(unescaped(cell).splitlines()) for cell in cells]


def typical_rows(rows: Sequence[Row]) -> list[list[str]]:
    """Rows that surely are samples: the later half of those that hold values."""
    valued = [cells for _, cells in rows if any(map(is_value, cells))]
    body = [cells for cells in valued if not is_comment(cells)] or valued
    return body[len(body) // 2 :][-100:] if len(body) > 4 else body[-3:]


def find_layout(
    rows: Sequence[Row], written: Mapping[int, list[str]], where: str, options: Options
) -> Layout:
    """`rows` have plain numbers for "20 °C" and "on", and `written` has each line's own cells.

    `where` is the start of a place, such as "log.csv line".
    """
    body = typical_rows(rows)
    if not body:
        raise InputError(
            f"{where.rpartition(' ')[0]} has no rows of numbers. If it should have, check "
            f"{option('delimiter')} and {option('encoding')}."
        )
    shape = _Shape(rows, body, options)
    filled = [row for row in rows if extent(row[1])]
    start = shape.first_sample(filled)
    header = _given_header(filled, where, options) or (
        None if options.header == 0 else shape.header(filled, start)
    )
    names: list[str] = []
    below: list[Row] = []
    if header is None:
        # A faulty first sample is an error to report, not a title to skip.
        while start > 0 and options.header != 0 and shape.is_faulty_sample(filled[start - 1][1]):
            start -= 1
        first_line = filled[start][0]
    else:
        names = column_names(written[header[0]])
        following = filled[filled.index(header) + 1 :]
        below = shape.settings(following)
        below += takewhile(lambda row: shape.is_label_row(row[1]), following[len(below) :])
        if below and extent(below[0][1]) > shape.width and is_value(below[0][1][shape.filled]):
            names = names[: shape.filled]  # Settings stand beside the names and units.
        _check_fit(names, rows, body, f"{where} {header[0]}")
        first_line = [header, *below][-1][0] + 1
    lengths = sorted(map(len, body))
    # Without names, rows that leave off their empty cells must not set the width.
    width = max(len(names), lengths[len(body) // 2 if names else (len(body) - 1) * 9 // 10])
    used = max(extent(names), (median_high if names else max)(map(extent, body)))
    units = max((cells for _, cells in below), key=_unit_count, default=[])
    above = [row for row in filled if row[0] < (header[0] if header else first_line)]
    return Layout(
        names=names + [""] * (width - len(names)),
        units=units,
        above=above,
        header=header,
        below=below,
        first_line=first_line,
        samples_above=sum(shape.is_sample(cells) and is_value(cells[0]) for _, cells in above),
        settings={cells[0] for _, cells in above + below if header and shape.is_setting(cells)},
        usual_cells=lengths[len(body) // 2],
        least_cells=min(lengths[(len(lengths) + 8) // 10 if len(lengths) > 2 else -1], used),
        has_comments=shape.has_comments,
    )


class _Shape:
    """Judges other rows by the columns that hold values in the typical ones."""

    def __init__(self, rows: Sequence[Row], body: list[list[str]], options: Options) -> None:
        self._dash_is_missing = sum("-" in cells for _, cells in rows) > 1
        self._missing = {word.lower() for word in options.missing}
        self._wanted = {without_unit(name) for name in options.names}
        self._shortest = min(map(len, body))
        self._extent = median_high(map(extent, body))
        self.has_comments = not is_comment(body[0])
        self.width, self.filled = max(map(len, body)), max(map(extent, body))
        aside = _side_panels(rows, body)
        self._numeric = [
            at
            for at in range(self.width)
            if at not in aside
            and 2 * sum(self._is_word(row[at]) for row in body if at < len(row)) <= len(body)
        ]

    def is_sample(self, cells: list[str]) -> bool:
        values, words = self._tally(cells)
        return (
            bool(values) and not words and len(cells) >= self._shortest and not self._remark(cells)
        )

    def first_sample(self, rows: Sequence[Row]) -> int:
        """The first faultless row that no header follows closely."""
        for at, (_, cells) in enumerate(rows):
            if self.is_sample(cells):
                following = [row for _, row in rows[at + 1 : at + 1 + _LOOKAHEAD]]
                earlier = [row for _, row in rows[:at]]
                if not any(self._is_wordy(row) and row not in earlier for row in following):
                    return at
        return len(rows) - 1

    def is_setting(self, cells: list[str]) -> bool:
        """Like `Port;851`: a word where samples start with a value, or with nothing."""
        return self._numeric[:1] == [0] and self._is_word(cells[0]) and not _FAULT.match(cells[0])

    def settings(self, rows: Sequence[Row]) -> list[Row]:
        """Those of `rows` that are settings above the samples. One alone may be a faulty sample."""
        found = list(takewhile(lambda row: self.is_setting(row[1]), rows))
        if not found or len(found) == len(rows):
            return []
        (line, last), keys = found[-1], {cells[0] for _, cells in found}
        set_apart = rows[len(found)][0] > line + 1 and rows[-1][0] - line < 2 * (
            len(rows) - len(found)
        )
        paired = last[2:3] == last[:1] and any(map(is_value, last))
        return found if len(keys) > 1 or set_apart or paired else []

    def header(self, rows: Sequence[Row], start: int) -> Row | None:
        """The row with most of the names asked for; else the one that looks most like names."""
        # Later rows come first, so that they win ties against titles.
        for candidates in (rows[:start][::-1], rows[start:100]):
            best = max(candidates, key=lambda row: self._names_found(row[1]), default=None)
            if best and self._names_found(best[1]) and 2 * extent(best[1]) >= self._extent:
                return best
        fitting = [
            row
            for row in rows[:start][::-1]
            if len(row[1]) >= self._extent
            and (self._is_wordy(row[1]) or self._is_numbered(row[1]) or self._is_remark_of(row[1]))
        ]
        return max(
            fitting,
            key=lambda row: (not self._remark(row[1]), _name_count(row[1])),
            default=None,
        )

    def is_label_row(self, cells: list[str]) -> bool:
        """Units or the like, where a 1 may stand for no unit. Comments count too."""
        if set(cells) - {""} == {"-"}:
            return not self._dash_is_missing
        numbers = [cell for cell in cells[: self.filled] if is_value(cell)]
        unitless = set(numbers) <= {"1"} and not is_value(cells[0])
        return self._remark(cells) or (self._tally(cells)[1] > len(numbers) and unitless)

    def is_faulty_sample(self, cells: list[str]) -> bool:
        values, words = self._tally(cells)
        if self._remark(cells) or len(cells) < self._shortest:
            return False
        valued_first = is_value(cells[0]) or _FAULT.fullmatch(cells[0]) is not None
        mostly_values = values > words and 2 * values >= self._extent
        return not words or mostly_values or (valued_first and values + 1 >= words)

    def _is_word(self, cell: str) -> bool:
        blank = is_missing(cell) or cell.lower() in self._missing
        return not (blank or is_value(cell) or is_unquantified(cell))

    def _tally(self, cells: list[str]) -> tuple[int, int]:
        """How many values and how many words stand where samples have values."""
        chosen = [cells[at] for at in self._numeric if at < len(cells)]
        return sum(map(is_value, chosen)), sum(map(self._is_word, chosen))

    def _remark(self, cells: list[str]) -> bool:
        return self.has_comments and is_comment(cells)

    def _is_wordy(self, cells: list[str]) -> bool:
        values, words = self._tally(cells)
        named = sum(at < self._extent for at in self._numeric)
        timed = is_value(cells[0])
        return words > values and 2 * words >= named and not (timed or self._remark(cells))

    def _is_numbered(self, cells: list[str]) -> bool:
        """Like `time,101,102`, where channels go by number."""
        numbers = cells[1 : extent(cells)]
        distinct = len(set(numbers)) == len(numbers) >= max(2, self._extent - 1)
        return self._is_word(cells[0]) and distinct and all(map(str.isdigit, numbers))

    def _is_remark_of(self, cells: list[str]) -> bool:
        """A comment with one name for each column, as NumPy's `savetxt` writes a header."""
        fits = extent(cells) in (self._extent, self._shortest)
        return self._remark(cells) and fits and not self._tally(cells)[0]

    def _names_found(self, cells: list[str]) -> int:
        """In long form, the names asked for stand in the samples, beside a time."""
        if not self._wanted:
            return 0
        labels = [at for at in range(self.width) if at not in self._numeric]
        named = (
            c for at, c in enumerate(cells) if at not in labels or not any(map(is_value, cells))
        )
        return len(self._wanted & {without_unit(unescaped(cell)) for cell in named})


def _side_panels(rows: Sequence[Row], body: list[list[str]]) -> set[int]:
    """Columns of settings beside the first samples, set apart from them by an empty column."""
    columns = list(zip_longest(*(cells for _, cells in rows), fillvalue=""))
    parts = [
        list(part)
        for filled, part in groupby(range(len(columns)), lambda at: any(columns[at]))
        if filled
    ]
    return {
        at
        for part in parts
        if len(parts) > 1 and not any(map(is_value, columns[part[0]]))
        if not any(body[-1][part[0] : part[-1] + 1])
        for at in part
    }


def _given_header(rows: Sequence[Row], where: str, options: Options) -> Row | None:
    header = next((row for row in rows if row[0] == options.header), None)
    if options.header and header is None:
        raise InputError(
            f"{where} {options.header} is empty or too far down to hold the column names. "
            f"Correct {option('header')}."
        )
    return header


def _check_fit(names: list[str], rows: Sequence[Row], body: list[list[str]], where: str) -> None:
    """A header of another width than the samples would put names on the wrong columns."""
    needed, widest = median_high(map(extent, body)), max(map(len, body))
    surplus = [name for name in names[widest:] if name and not _REMARK.search(name)]
    if surplus and any(len(cells) >= extent(names) and is_value(cells[0]) for _, cells in rows):
        surplus = []
    if len(names) < needed or surplus:
        cause = (
            f"A name or a number may hold the separator: check {option('delimiter')} and "
            f"{option('decimal')}"
        )
        empty = [at for at in range(needed) if not any(cells[at : at + 1] > [""] for cells in body)]
        if empty and len(names) + len(empty) >= needed > len(names):
            cause = f"Column {empty[0] + 1} is empty in every row and may lack a name: add one"
        raise InputError(
            f"{where} has {extent(names)} names, but the rows below it have {needed} cells. "
            f"{cause}, or give {option('header', 0)} and choose columns by number."
        )


def _unit_count(cells: list[str]) -> int:
    return sum(_UNIT.fullmatch(cell) is not None for cell in cells)


def _name_count(cells: list[str]) -> int:
    return len({cell for cell in cells if cell and not _UNIT.fullmatch(cell)})
