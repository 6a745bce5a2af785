"""The letters after a stamp, such as CST and CDT.

They tell summer from winter reliably, but not one country from another: CST is Chicago's and
China's. So they correct the intervals, and a stamp stays local unless `timezone` is given.
"""

from collections.abc import Collection
from datetime import datetime
from zoneinfo import ZoneInfo

_HOUR = 3600.0
# The letters of standard time, those of summer time, and the former's hours ahead of UTC.
_PAIRS = (
    ("HST", "HDT", -10),
    ("AKST", "AKDT", -9),
    ("PST", "PDT", -8),
    ("MST", "MDT", -7),
    ("CST", "CDT", -6),
    ("EST", "EDT", -5),
    ("AST", "ADT", -4),
    ("CLT", "CLST", -4),
    ("NST", "NDT", -3.5),
    ("GMT", "BST", 0),
    ("GMT", "IST", 0),
    ("WET", "WEST", 0),
    ("CET", "CEST", 1),
    ("MET", "MEST", 1),
    ("MEZ", "MESZ", 1),
    ("EET", "EEST", 2),
    ("IST", "IDT", 2),
    ("MSK", "MSD", 3),
    ("AWST", "AWDT", 8),
    ("JST", "JDT", 9),
    ("ACST", "ACDT", 9.5),
    ("AEST", "AEDT", 10),
    ("NZST", "NZDT", 12),
)
KNOWN_LETTERS = frozenset(letters for pair in _PAIRS for letters in pair[:2])


def pair_offsets(letters: Collection[str]) -> dict[str, float] | None:
    """Seconds ahead of UTC, if the letters are those of one zone's winter and summer."""
    for standard, summer, hours in _PAIRS:
        if set(letters) <= {standard, summer}:
            return {standard: hours * _HOUR, summer: (hours + 1) * _HOUR}
    return None


def offset_in(zone: str, letters: str, year: int) -> float | None:
    """Seconds ahead of UTC, as `zone` uses the letters or else as most do. None if not known."""
    for month in (1, 7):
        moment = datetime(year, month, 15, tzinfo=ZoneInfo(zone))
        offset = moment.utcoffset()
        if moment.tzname() == letters and offset is not None:
            return offset.total_seconds()
    offsets = pair_offsets([letters])
    if offsets is None or letters == "IST":  # India, Ireland and Israel all use that.
        return None
    return offsets[letters]
