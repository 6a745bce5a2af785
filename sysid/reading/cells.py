"""What a cell of text looks like: a number, a time, a mark for no measurement, or words."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

NOT_MEASURED = frozenset({"", "na", "n/a", "nan", "#n/a", "?", "null", "-", "."})
SWITCHES = {
    word: float(state)
    for pair in ("false/true", "off/on", "no/yes", "closed/open", "falsch/wahr", "faux/vrai")
    for state, word in enumerate(pair.split("/"))
}
UNSAVED = "=(a formula with no saved value)"  # stands for that cell of a workbook

# The common units, for where only its spelling tells a unit from a word.
UNIT = (
    r"°.?|%\w*|deg ?.|\w+/\w+|[mµu]?s|sec|min|h|[km]?[VAWg]|[CFK]|[cmk]?m|m?bar|[hk]?Pa|rpm|ppm|lx"
)

# Both are also read by Arrow, whose patterns cannot look ahead. The group is a number's start.
BOUND = "(?:[<>]=?|[≤≥＜＞])[ \xa0\u202f]*([-+−]?[.,]?[0-9])"
UNQUANTIFIED = (
    r"(?i:(?:<=?|≤) ?(?:L?LO[DQ]|[MQ]?DL|RL)|(?:>=?|≥) ?U?LOQ|[AB](?:LO?Q|QL)|BDL|BLO?D|N\.D\.?)"
    "|ND|nd"  # Nd is an element.
)

_EXPONENT = r"(?:[eEdD][+\-−]?\d+)?"
_PLAIN = re.compile(rf"[+\-−]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+){_EXPONENT}")
_GROUPED = re.compile(
    r"[+\-−]?[1-9]\d{0,2}([.,'’ \xa0\u202f\u2009])\d{3}(?:\1\d{3})*(?:([.,])\d+)?"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = (
    r"(?:(?:[a-z]{1,3}[-#])?\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|-?\d+ days?"
    r"|\d{4}[年년] ?\d\d?[月월] ?\d\d?[日일]"
    rf"|(?:[a-z]{{3,9}},? )?(?:\d{{1,4}}[-/. ]*{_MONTH}[-/ ,]*\d{{1,4}}|{_MONTH} +\d\d?,? \d{{4}}))"
)
CLOCK = (
    r"[+-]?\d+:\d\d?(?::\d\d?)?(?:[.,:]\d+|(?<=:\d\d:\d\d);\d{3})?"
    r"(?:[ \u202f]?[ap]\.?m\.?)?(?: ?z| ?[+-]\d\d(?::?\d\d)?)?"
)
YEARLESS = rf"\d\d?[-/.]\d\d?\.?|{_MONTH} +\d\d?|\d\d?[- ]{_MONTH}"
_QUANTITY = re.compile(  # A digit in a unit is a power, so the tag 10TI101 has none.
    r"(?:[<>≤≥]=? ?)?([+\-−]?[\d.,]*\d(?:[eE][+-]?\d+)?)\s?"
    r"((?:[^\W\d_]|[°%‰℃℉*])(?:[^\d:;,|\t]|[123](?!\d)){0,11})"
)
_BOUND, _UNQUANTIFIED = re.compile(BOUND), re.compile(UNQUANTIFIED)
_ONLY_NUMBERS = re.compile(r"[\d.,e+-]*")
_DATE = re.compile(DATE, re.IGNORECASE)
_CLOCK = re.compile(CLOCK, re.IGNORECASE)
_STAMP = re.compile(
    rf"(?:{DATE}|{YEARLESS})(?:,? +|[T_/-]){CLOCK}(?: (?-i:[A-Z]{{3,4}}))?"
    rf"|[a-z]{{3}} {_MONTH} +\d+ {CLOCK}(?: (?-i:[A-Z]{{3,4}}))? \d{{4}}",  # C's ctime
    re.IGNORECASE,
)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in NOT_MEASURED


def spellings(missing: Iterable[str]) -> set[str]:
    """The likely ways to write no measurement, for matching in bulk. `is_missing` knows all."""
    words = {*NOT_MEASURED, "NaN", *missing}
    return {form for word in words for form in (word, word.lower(), word.upper(), word.title())}


def is_number(cell: str) -> bool:
    """With either decimal mark, and with or without separators between the thousands."""
    if _PLAIN.fullmatch(cell):
        return True
    grouped = _GROUPED.fullmatch(cell)
    return grouped is not None and grouped[1] != grouped[2]


def is_array(cell: str) -> bool:
    """Like "1.5 2.5" or "[1, 2]"."""
    parts = [part for part in re.split(r"[\s,;|\[\](){}]+", cell) if part]
    return len(parts) > 1 and not is_number(cell) and all(map(is_number, parts))


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def is_clock(cell: str) -> bool:
    return _CLOCK.fullmatch(cell) is not None


def is_time(cell: str) -> bool:
    return is_date(cell) or is_clock(cell) or _STAMP.fullmatch(cell) is not None


def is_bound(cell: str) -> bool:
    """Like <1.0."""
    sign = _BOUND.match(cell)
    return sign is not None and is_number(cell[sign.start(1) :])


def is_unquantified(cell: str) -> bool:
    """Like BLQ: beyond a limit that the cell does not give."""
    return _UNQUANTIFIED.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or is_time(cell) or cell == UNSAVED or is_bound(cell)


def unit_of(cell: str) -> str:
    """The °C of "20.5 °C", or nothing if the cell is no number with a unit."""
    quantity = _QUANTITY.fullmatch(cell)
    return quantity[2] if quantity and is_number(quantity[1]) and not is_value(cell) else ""


def usual_unit(cells: Iterable[str]) -> str:
    """The commonest unit, if most of the cells that hold numbers have one."""
    units = Counter(unit for cell in cells if (unit := unit_of(cell)) or is_number(cell))
    bare = units.pop("", 0)
    unit, uses = max(units.items(), key=lambda item: item[1], default=("", 0))
    return unit if units.total() > bare and uses > max(1, units.total() / 4) else ""


def are_switches(cells: Sequence[str]) -> bool:
    """Whether words such as on and off outnumber the numbers."""
    return sum(cell.lower() in SWITCHES for cell in cells) > sum(map(is_number, cells))


def as_numbers(cells: Sequence[str]) -> list[str]:
    """A column's cells without their unit, and with 1 and 0 for on and off."""
    sample = cells[-60:]
    if _ONLY_NUMBERS.fullmatch("".join(sample)):
        return list(cells)
    if are_switches(sample):
        return [f"{SWITCHES[c.lower()]:g}" if c.lower() in SWITCHES else c for c in cells]
    if usual_unit(sample):
        return [cell.removesuffix(unit_of(cell)).rstrip() for cell in cells]
    return list(cells)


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
