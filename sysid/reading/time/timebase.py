"""What the numbers of a parsed time column mean."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Literal

from sysid.data.clock import SECONDS, Stamp

DAY = 86400
EPOCH = datetime(1970, 1, 1)


@dataclass(frozen=True)
class Timebase:
    """Times count in `unit` from `origin`, which is kept apart so that microseconds survive."""

    kind: Literal["rows", "numbers", "clock times", "local dates", "dates with a zone"]
    unit: str | None = None
    shows: Literal["nothing", "number", "time of day", "date"] = "nothing"  # as much as is known
    origin: int = 0  # in seconds from 1970
    zone: tzinfo | None = None  # if there is one, times count in UTC
    # Local stamps count on the clock of the earliest, so a change of the clocks leaves no jump.
    letters: tuple[str, ...] = ()  # such as CST and CDT, and first those of the earliest stamp
    rule: str | None = None  # a zone whose change explained a jump

    def stamp(self, time: float) -> Stamp | None:
        if self.shows in ("nothing", "number"):
            return time if self.shows == "number" else None
        seconds = time * SECONDS[self.unit or "s"]
        try:
            stamp = EPOCH + timedelta(seconds=self.origin + round(seconds))
            # Day numbers are seldom written with enough digits for a fraction of a second.
            stamp += timedelta(seconds=0 if self.unit == "d" else seconds - round(seconds))
            stamp = stamp.replace(tzinfo=UTC).astimezone(self.zone) if self.zone else stamp
        except OverflowError:
            return None
        return stamp if self.shows == "date" else stamp.time()
