"""Stamps as text, in any spelling and a million at a time.

Cells that differ only in their digits have the same shape, and so have their hours, minutes and
seconds in the same places. A pattern is matched once for each shape, and the digits are then read
from all its cells at once. What surrounds the clock is the date, of which a log has few.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sysid.common.checks import Array
from sysid.reading.cells import is_missing
from sysid.reading.table import Text, grouped, text_bytes

_TO_SHAPE = bytes.maketrans(b"123456789", b"0" * 9)
_CLOCK = re.compile(
    rb"(?P<hour>0{1,9}):(?P<minute>00?)(?::(?P<second>00?))?(?:[.,:;](?P<fraction>0{1,15})0*)?"
    rb"(?:\s|\xe2\x80\xaf)*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<utc>z\b|utc|gmt)?"
    rb"(?:(?P<side>[+-])(?P<zone_hour>00?):?(?P<zone_minute>00)?)?"
    rb"(?:\s*(?P<letters>(?-i:[A-Z]{3,4}))(?=\s*$| 0000\s*$))?",
    re.IGNORECASE,
)
_DURATION = re.compile(
    rb"\s*(?P<sign>[+-]|\xe2\x88\x92)?(?:(?P<days>0{1,6})(?:\.| days?,?\s*\+?))?\s*"
)

Characters = NDArray[np.uint8]  # a row for each cell of one shape


class NoTimeError(Exception):
    def __init__(self, row: int) -> None:
        self.row = row


@dataclass
class StampParser:
    date_code: Callable[[str, int], int]  # numbers a date, given its text and its first row
    hours_and_minutes: bool = False  # some clock had two fields, which were read so
    durations: bool = False  # some had a sign or a number of days
    # Zone letters that stand with no offset, and their rows in the latest call.
    lettered: list[tuple[str, NDArray[np.int64]]] = field(default_factory=list)

    def __call__(self, text: Text) -> Array:
        """Three rows: the date's code, the seconds and the zone's offset, or else NaN."""
        self.lettered = []
        edges, codes = text_bytes(text)
        parts = np.full((3, len(text)), np.nan)
        for shape, rows in _shapes(edges, codes.tobytes().translate(_TO_SHAPE)):
            alike = len(rows) == len(text)
            if not is_missing(shape.decode()):
                cells = (codes if alike else text_bytes(text.take(rows))[1]).reshape(len(rows), -1)
                for part, values in zip(parts, self._parts(shape, cells, rows), strict=True):
                    part[slice(None) if alike else rows] = values
        return parts

    def _parts(
        self, shape: bytes, cells: Characters, rows: NDArray[np.int64]
    ) -> list[Array | float]:
        clock = _CLOCK.search(shape)
        start, end = clock.span() if clock else (len(shape), len(shape))
        duration = None if shape[end:].strip() else _DURATION.fullmatch(shape[:start])
        if clock is None:
            if duration and duration["days"]:
                return [np.nan, self._elapsed(duration, cells, 0.0), np.nan]
            return [self._dates(cells, rows), 0.0, np.nan]
        hours, minutes, seconds = (_field(clock, f, cells) for f in ("hour", "minute", "second"))
        wrong = (minutes > 59) | (seconds > 60) | ((hours > 24) & (not duration))
        if duration and not clock["second"]:
            if clock["fraction"]:
                hours, minutes, seconds, wrong = 0 * hours, hours, minutes, minutes > 60
            else:
                self.hours_and_minutes = True
        if clock["half"]:
            wrong |= hours > 12
            hours = hours % 12
            if clock["half"] in b"pP":
                hours += 12
        if clock["side"]:
            wrong |= (_field(clock, "zone_hour", cells) > 18) | (
                _field(clock, "zone_minute", cells) > 59
            )
        if wrong.any():
            raise NoTimeError(rows[wrong.argmax()])
        elapsed = (3600 * hours + 60 * minutes + seconds).astype(float)
        if clock["fraction"]:
            elapsed += _field(clock, "fraction", cells) / 10.0 ** len(clock["fraction"])
        offset: Array | float = 0.0 if clock["utc"] else np.nan
        if clock["side"]:
            size = 3600.0 * _field(clock, "zone_hour", cells)
            size += 60 * _field(clock, "zone_minute", cells)
            offset = -size if clock["side"] == b"-" else size
        elif clock["letters"] and not clock["utc"]:
            self.lettered.append((clock["letters"].decode(), rows))
        if duration:
            return [np.nan, self._elapsed(duration, cells, elapsed), offset]
        dates = np.hstack([cells[:, :start], cells[:, end:]]) if shape[end:] else cells[:, :start]
        return [self._dates(dates, rows), elapsed, offset]

    def _elapsed(self, duration: re.Match[bytes], cells: Characters, clock: Array | float) -> Array:
        """-0:00:05 is negative throughout, and "-1 days +23:59:55" only in its days."""
        self.durations |= bool(duration["sign"] or duration["days"])
        sign = 1 if duration["sign"] in (None, b"+") else -1
        days = 86400.0 * _field(duration, "days", cells)
        return sign * days + (clock if b"day" in duration[0] else sign * clock)

    def _dates(self, cells: Characters, rows: NDArray[np.int64]) -> Array:
        dates = cells.view(f"S{cells.shape[1]}")[:, 0]
        changes = np.flatnonzero(np.append(True, dates[1:] != dates[:-1]))
        codes = [self.date_code(dates[at].decode(), rows[at]) for at in changes]
        return np.repeat(np.array(codes, dtype=float), np.diff(changes, append=len(dates)))


def _shapes(edges: NDArray[np.int32], content: bytes) -> Iterable[tuple[bytes, NDArray[np.int64]]]:
    """Each shape, and the rows that have it."""
    count = len(edges) - 1
    if count and content == content[: edges[1]] * count and np.ptp(np.diff(edges)) == 0:
        return [(content[: edges[1]], np.arange(count))]
    buffers = [None, pa.py_buffer(edges), pa.py_buffer(content)]
    shapes = pa.Array.from_buffers(pa.binary(), count, buffers).dictionary_encode()
    return zip(shapes.dictionary.to_pylist(), grouped(shapes.indices.to_numpy()), strict=True)


def _field(match: re.Match[bytes], name: str, cells: Characters) -> NDArray[np.integer]:
    """The number that each cell has in the place of a group, or 0 if the shape lacks it."""
    start, end = match.span(name)
    number: NDArray[np.integer] = np.zeros(
        len(cells), dtype=np.int32 if end - start < 6 else np.int64
    )
    for at in range(start, end):
        number *= 10
        number += cells[:, at]
    number -= ord("0") * int("1" * (end - start) or 0)  # The digits were added as characters.
    return number
