"""What a cell of text looks like: a number, a time, a mark for no measurement, or words."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

NOT_MEASURED = frozenset({"", "na", "n/a", "nan", "#n/a", "?", "null", "-"})

_EXPONENT = r"(?:[eEdD][+\-−]?\d+)?"
_PLAIN = re.compile(rf"[+\-−]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+){_EXPONENT}")
_GROUPED = re.compile(
    r"[+\-−]?[1-9]\d{0,2}([.,'’ \xa0\u202f\u2009])\d{3}(?:\1\d{3})*(?:([.,])\d+)?"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = (
    r"(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d+ days?"
    rf"|(?:[a-z]{{3,9}},? )?(?:\d{{1,4}}[-/. ]*{_MONTH}[-/ ,]*\d{{1,4}}|{_MONTH} +\d\d?,? \d{{4}}))"
)
CLOCK = r"\d+:\d\d?(?::\d\d?)?(?:[.,:]\d+)?(?: ?[ap]\.?m\.?)?(?: ?z| ?[+-]\d\d(?::?\d\d)?)?"
_DATE = re.compile(DATE, re.IGNORECASE)
_CLOCK = re.compile(CLOCK, re.IGNORECASE)
_STAMP = re.compile(
    rf"{DATE}(?:,? +|[T_-]){CLOCK}(?: (?-i:[A-Z]{{3,4}}))?"
    rf"|[a-z]{{3}} {_MONTH} +\d+ {CLOCK} \d{{4}}",  # C's ctime
    re.IGNORECASE,
)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in NOT_MEASURED


def is_number(cell: str) -> bool:
    """With either decimal mark, and with or without separators between the thousands."""
    if _PLAIN.fullmatch(cell):
        return True
    grouped = _GROUPED.fullmatch(cell)
    return grouped is not None and grouped[1] != grouped[2]


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def is_clock(cell: str) -> bool:
    return _CLOCK.fullmatch(cell) is not None


def is_time(cell: str) -> bool:
    return is_date(cell) or is_clock(cell) or _STAMP.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or is_time(cell)


def begins_as_sample(cells: Sequence[str]) -> bool:
    return not cells or is_value(cells[0]) or is_missing(cells[0])


def thousands_mark(cell: str) -> str | None:
    """The separator between the thousands, if the number can be read as having one."""
    grouped = _GROUPED.fullmatch(cell)
    return grouped[1] if grouped else None


def is_doubtful(cell: str) -> bool:
    """Like 1,234 or 1.234, which is either about one or about a thousand."""
    return (
        cell[-4:-3] in (".", ",")
        and _PLAIN.fullmatch(cell) is not None
        and bool(thousands_mark(cell))
    )


def decimal_marks(cells: Iterable[str]) -> Counter[str]:
    """How many of the cells can be numbers only with a decimal point, or only with a comma."""
    marks: Counter[str] = Counter()
    for cell in cells:
        if ("." in cell or "," in cell) and is_number(cell) and not is_doubtful(cell):
            last = max(".,", key=cell.rfind)
            marks[last if cell.count(last) == 1 else {".": ",", ",": "."}[last]] += 1
    return marks
