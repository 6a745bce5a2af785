"""How the lines of a text file split into cells."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from sysid.common.errors import InputError
from sysid.reading.cells import (
    CLOCK,
    DATE,
    SWITCHES,
    UNIT,
    begins_as_sample,
    is_missing,
    is_value,
    thousands_mark,
    unit_of,
)
from sysid.reading.options import Options
from sysid.reading.table import Row, Table

_DELIMITERS = ("\t", ";", "|", ",")
_SPACES = " "
_ONE_COLUMN = "\x1f"
_EXCEL_HINT = re.compile(r'"?sep=(.)"?', re.IGNORECASE)
_WORD = re.compile(r'"[^"]*"|\S+')
_STAMP_OR_WORD = re.compile(
    rf'"[^"]*"|(?:{DATE} +)?{CLOCK}(?!\S)|\S*\d (?-i:{UNIT})(?!\S)|\S+', re.IGNORECASE
)
# Ways to split a header whose names hold spaces: at wide gaps, or keeping units with their names.
_NAME_PATTERNS = (
    re.compile(r'"[^"]*"|\S+(?: \S+)*'),
    re.compile(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?'),
    _WORD,
)
# The space in "< 0.5" separates nothing. A > that leads a line or follows a stamp is a prompt.
_LONE_SIGN = re.compile(r"((?<!\S)(?:[<≤≥]|[<>]=|[^\s:]+\s+>)) (?=[-+.]?\d)")
_COMMENT_MARK = re.compile(r"\s*[#%]+")


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    joins_stamps: bool = False  # between runs of spaces, a stamp or 20 °C is one cell

    @property
    def spaced(self) -> bool:
        return self.delimiter == _SPACES

    def split(self, line: str) -> list[str]:
        if not self.spaced:
            try:
                return next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True), [])
            except csv.Error:
                return [line]
        if "<" in line or ">" in line or not line.isascii():
            line = _LONE_SIGN.sub(r"\1", line)
        if not self.joins_stamps and '"' not in line:
            return line.split()
        return _words(_STAMP_OR_WORD if self.joins_stamps else _WORD, line)

    def rows(self, lines: Iterable[str], source: str, first: int = 1) -> Iterator[Row]:
        """Every row with its line number, counting from `first`."""
        if self.spaced:
            yield from enumerate(map(self.split, lines), start=first)
            return
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        line = first
        try:
            for cells in reader:
                if first + reader.line_num > line + 1 and self._swallowed_rows(cells):
                    raise csv.Error
                yield line, cells
                line = first + reader.line_num
        except csv.Error:
            raise InputError(
                f'{source} line {line} opens a quotation mark (") that does not close, or has a '
                "cell too long for a log. Correct that line."
            ) from None

    def _swallowed_rows(self, cells: list[str]) -> bool:
        """Whether a cell of several lines is really the rows that follow a stray quote."""
        return any(
            len(parts := line.split(self.delimiter)) >= max(len(cells), 2)
            and any(map(is_value, parts))
            for cell in cells
            for line in cell.split("\n")[1:]
        )


def find_dialect(lines: Sequence[str], options: Options) -> Dialect:
    sample = [line.rstrip("\n") for line in lines if line.strip()][-60:]
    hint = _EXCEL_HINT.fullmatch(lines[0].rstrip("\n"))
    titles = [line for line in lines if not begins_as_sample(line.split())]
    delimiter = options.delimiter or (hint and hint[1]) or _best_delimiter(sample, titles, options)
    plain = Dialect(delimiter)
    if not plain.spaced or not sample:
        return plain
    joining = Dialect(delimiter, joins_stamps=True)
    for pattern in _NAME_PATTERNS:
        widths = {len(_words(pattern, _COMMENT_MARK.sub("", title, 1))) for title in titles}
        for dialect in (plain, joining):
            if len(dialect.split(sample[len(sample) * 3 // 4])) in widths:
                return dialect
    return plain


def header_readings(line: str, options: Options) -> Iterator[tuple[Dialect, list[str]]]:
    """The ways to split a header with no rows to judge by, its most frequent delimiter first."""
    marks = sorted(_DELIMITERS, key=line.count, reverse=True)
    for delimiter in [options.delimiter] if options.delimiter else [*marks, _SPACES]:
        dialect = Dialect(delimiter)
        if not dialect.spaced:
            yield dialect, dialect.split(line)
            continue
        for pattern in _NAME_PATTERNS:
            if names := _words(pattern, line.lstrip("#% ")):
                yield dialect, names


def settle_decimal_marks(table: Table, dialect: Dialect, cells: Iterable[str]) -> None:
    """Add what the delimiter shows to the marks that the table's `cells` are seen to use."""
    table.sure_marks = table.decimal_marks
    if dialect.delimiter == ",":
        table.sure_marks |= {"."}
    if dialect.delimiter == ";" and not table.decimal_marks:
        # Semicolons separate cells just where the comma is the decimal mark.
        table.decimal_marks = frozenset("," for cell in cells if "," in cell and is_value(cell))


def spaced_names(line: str, width: int) -> list[str] | None:
    """A line of a space-separated file as `width` names, if there is a way to split it so."""
    mark = _COMMENT_MARK.match(line)
    for pattern in _NAME_PATTERNS:
        names = _words(pattern, line[mark.end() :] if mark else line)
        if len(names) == width:
            return ["# " + names[0], *names[1:]] if mark else names
    return None


def _words(pattern: re.Pattern[str], line: str) -> list[str]:
    return [word.strip('"') for word in pattern.findall(line)]


def _best_delimiter(sample: Sequence[str], titles: Sequence[str], options: Options) -> str:
    """The one that leaves the most text standing as numbers and times."""
    # In order of preference, since a comma or a space may also stand inside a value.
    candidates = sorted([*_DELIMITERS, _SPACES], key=lambda mark: mark == options.decimal)
    scores = {candidate: _score(sample, candidate) for candidate in candidates}
    best = max(scores, key=scores.__getitem__)
    if best == _SPACES:  # Numbers inside a column of remarks can outweigh the samples.
        marks = (mark for mark in candidates if mark != options.decimal and scores[mark])
        best = next((mark for mark in marks if _splits_alike(sample, titles, mark)), best)
    splits_names = best != _SPACES and scores[best] and any(best in title for title in titles)
    if splits_names and best != options.decimal:
        return best
    # Lines such as 1,5 are two columns unless the comma is known to be the decimal mark.
    handicap = 1 if options.decimal == "," else 0.9
    return _ONE_COLUMN if handicap * _score(sample, _ONE_COLUMN) >= scores[best] else best


def _splits_alike(sample: Sequence[str], titles: Sequence[str], delimiter: str) -> bool:
    """Whether the last line of words and the samples have one number of cells."""
    split = Dialect(delimiter).split
    later = sample[len(sample) // 2 :]
    wordy = [line for line in titles if line not in later and not any(map(is_value, split(line)))]
    return bool(wordy) and len({len(split(line)) for line in (wordy[-1], *later)}) == 1


def _score(lines: Sequence[str], delimiter: str) -> int:
    def counts(cell: str) -> bool:
        # "0,5 101,3" is two numbers with decimal commas, not 0, 5101 and 3.
        split_wrongly = delimiter == "," and thousands_mark(cell) == " "
        worded = cell.lower() in SWITCHES or (unit_of(cell) and delimiter != _ONE_COLUMN)
        return is_missing(cell) or bool(worded) or (is_value(cell) and not split_wrongly)

    rows = [Dialect(delimiter).split(line) for line in lines]
    if delimiter != _ONE_COLUMN:
        rows = [row for row in rows if len(row) > 1]
    return sum(len(cell) + 1 for row in rows for cell in map(str.strip, row) if counts(cell))
