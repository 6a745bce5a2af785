"""Captures of a serial port: a terminal's stamp before each line, and lines like `a:1.5, b:2`."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from sysid.data.names import without_unit
from sysid.reading.cells import CLOCK, DATE, SWITCHES, UNIT, is_missing, is_value
from sysid.reading.formats.arrays import frame_table
from sysid.reading.formats.layout.truncation import looks_cut
from sysid.reading.formats.text.dialect import Dialect
from sysid.reading.lookup import refuse_shared_names
from sysid.reading.notes import Notes
from sysid.reading.options import Options
from sysid.reading.table import Table

_TIME = rf"(?:{DATE}[ T])?{CLOCK}"
_STAMP = re.compile(rf"^(?:\[({_TIME})\]|({_TIME}) (-?>))[ \t]*(.*)", re.IGNORECASE | re.MULTILINE)
_LEADING_TIME = re.compile(rf"\s*({_TIME}|[\d.]+)[\s,;]+", re.IGNORECASE)
_PAIR = re.compile(
    rf"(?P<label>[^\W\d][^:=,;|\t]{{0,60}}?) *[:=]\s*"
    rf"(?P<value>(?:[+-]?\.?\d(?:[.,]?\d)*(?::\d\d)*(?:\.\d+)?(?:[eE][+-]?\d+)?)"
    rf"(?: ?(?:{UNIT})(?![^\s,;|])(?! *[:=])|[^\s,;|]*)|[^\s,;|]+)"
)
_LEADING_PAIR = re.compile(
    r">?[^\W\d][^:=,;|\t]{0,60}(?!(?<=[ T_#-]\d\d):\d\d\b|(?<= \d):\d\d[: ])"  # not a clock's colon
    r"[:=]\s*([+-]?\.?\d|\w+)"
)


def without_stamps(lines: Sequence[str]) -> list[str] | None:
    """What the device itself sent, if most of the lines have a stamp."""
    filled = [line for line in lines if line.strip()]
    if 2 * sum(_STAMP.match(line) is not None for line in filled) <= len(filled):
        return None
    return [_STAMP.sub(r"\4", line) for line in lines]


def stamps_as_cells(text: str, dialect: Dialect) -> str:
    """The stamp becomes a first cell, and an arrow after it a second, as between spaces."""

    def cells(line: re.Match[str]) -> str:
        stamp, arrow, sent = line[1] or line[2], line[3], line[4]
        words = (cell.strip() for cell in dialect.split(sent))
        if not any(is_value(word) or is_missing(word) for word in words):
            stamp = "stamp"  # This is the header, or else a message.
        elif dialect.delimiter in stamp:
            stamp = f'"{stamp}"'
        return dialect.delimiter.join(filter(None, [stamp, arrow, sent])) if sent else ""

    return _STAMP.sub(cells, text)


def is_labelled(lines: Sequence[str], options: Options) -> bool:
    """Whether most of the last lines are like `temp: 20.5`, with labels that come again."""
    last = [_time_and_rest(line) for line in lines if line.strip()][-60:]
    found = [match for _, rest in last if (match := _LEADING_PAIR.match(rest))]
    starts = [m for m in found if m[1][-1].isdigit() or m[1].lower() in {*SWITCHES, "nan"}]
    labels = [pair["label"] for match in starts for pair in _PAIR.finditer(match.string)]
    if 3 * len(starts) <= len(last) or 2 * len(set(labels)) > len(labels):
        return False
    if not {*map(without_unit, labels)}.isdisjoint(map(without_unit, options.names)):
        return True
    # Otherwise the columns may be chosen by number, from among the words of each line.
    worded = not options.names and re.search(r"[:=]\s", starts[-1].string)
    return not worded and not any(
        _LEADING_TIME.match(line) for line in lines[-60:] if not _STAMP.match(line)
    )


def labelled_table(lines: Iterable[str], source: str, options: Options, notes: Notes) -> Table:
    """A column for each label. A sample may take several lines, and ends when a label repeats."""
    samples: list[dict[str, str]] = []
    numbers = []
    for number, line in enumerate(lines, start=1):
        time, rest = _time_and_rest(line)
        found = _PAIR.findall(rest)
        pairs = dict(found)
        if len(pairs) < len(found):
            labels = [label for label, _ in found]
            refuse_shared_names(labels, options.names, f"{source} line {number}")
        if pairs and not line.endswith("\n"):
            label, value = [*pairs.items()][-1]
            if looks_cut(value, [sample[label] for sample in samples[-200:] if label in sample]):
                notes.add(f"Skipped {source} line {number} as cut short.")
                break
        if not pairs:
            # With no time, a message may stand where a reading failed.
            worded = any(map(str.isalpha, line))
            notes.count(
                "Lines of words skipped",
                worded,
                f"{source} line {number}",
                warn=bool(samples) and not time,
            )
        elif samples and pairs.keys().isdisjoint(samples[-1]):
            samples[-1] |= pairs
        else:
            samples.append(({"stamp": time} if time else {}) | pairs)
            numbers.append(number)
    table = frame_table(pd.DataFrame(samples, dtype="string"), source)
    table.row_word, table.lines = "line", np.array(numbers)
    return table


def _time_and_rest(line: str) -> tuple[str, str]:
    if stamped := _STAMP.match(line):
        return stamped[1] or stamped[2], stamped[4]
    time = _LEADING_TIME.match(line)
    return (time[1], line[time.end() :]) if time and is_value(time[1]) else ("", line.strip())
