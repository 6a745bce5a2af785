"""Calendar dates, and whether the day or the month comes first."""

import re
import warnings
from functools import lru_cache

import numpy as np
import pandas as pd

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.reading.cells import YEARLESS, is_date
from sysid.reading.notes import Notes, quoted
from sysid.reading.options import DATE_ORDERS, Options, option

_THREE_NUMBERS = re.compile(
    r"(?:[a-z]{1,3}[-#])?(\d{1,4})[-/.年년] ?(\d{1,2})[-/.月월] ?(\d{1,4})[.日일]?", re.IGNORECASE
)
_FORMATS = {"day-first": "%d-%m-%Y", "month-first": "%m-%d-%Y", "year-first": "%Y-%m-%d"}
_DOTTED = re.compile(r"\d\d?\. ?\d\d?\. ?\d+\.?")
_YEARLESS = re.compile(YEARLESS, re.IGNORECASE)


class Calendar:
    """The dates of one table. They are read last, since any of them may show the order of all."""

    def __init__(self, options: Options, notes: Notes, *, exact: bool) -> None:
        """Unless the dates must be `exact`, readings that agree on the intervals will do."""
        self._options, self._notes, self._exact = options, notes, exact
        self.codes: dict[str, int] = {}
        self.places: list[str] = []  # where each date first stands
        self.order: str | None = None  # once the dates have ruled out every other

    def days(self, *, round_the_clock: bool) -> tuple[Array, bool]:
        """Days since 1970 by code, and whether the dates are known or only their intervals."""
        texts = [" ".join(text.split()).rstrip("T_/-, ") for text in self.codes]
        readings = self._readings(texts)
        if round_the_clock and len(set(texts)) > 1:
            # Samples on both sides of midnight are a day apart, and not a month.
            unbroken = {o: d for o, d in readings.items() if np.all(np.diff(np.unique(d)) == 1)}
            readings = unbroken or readings
        order, chosen = next(iter(readings.items()))
        if len(readings) == 1:
            self.order = order
        rivals = {o: days for o, days in readings.items() if not np.array_equal(days, chosen)}
        for rival, other in rivals.items():
            if self._exact or not np.array_equal(np.diff(chosen), np.diff(other)):
                row = int(np.argmax(chosen != other))
                raise InputError(
                    f"{self.places[row]} holds {quoted(texts[row])}, and no date in the column "
                    f"shows whether the day or the month comes first. Give "
                    f"{option('dates', order)} or {option('dates', rival)}."
                )
        if rivals and not _DOTTED.fullmatch(texts[0]):  # Nobody puts the month first with dots.
            self._notes.add(
                f"The date {texts[0]} can be read in two ways, so only the time of day was kept. "
                f"To keep the date, give {option('dates')}."
            )
            return chosen, False
        if (rivals or len(readings) == 1) and not self._options.dates:
            self._notes.add(f"Dates such as {texts[0]} were read {order}.")
        return chosen, not _YEARLESS.fullmatch(texts[0])

    def _readings(self, texts: list[str]) -> dict[str, Array]:
        """The days for each order in which all the texts are dates."""
        given = self._options.dates
        yearless = _YEARLESS.fullmatch(texts[0]) is not None
        orders = DATE_ORDERS[:2] if yearless else DATE_ORDERS
        dates = {}
        for order in [given] if given else orders:
            dates[order] = _dates(tuple(texts), order, 2001 if yearless else None)
            if yearless and dates[order].hasnans:  # 29 February
                dates[order] = _dates(tuple(texts), order, 2000)
        valid = {order: found for order, found in dates.items() if not found.hasnans}
        if not valid:
            row = max(int(found.isna().argmax()) for found in dates.values())
            like = f"a {given} date" if given else "a date like the ones before it"
            raise InputError(
                f"{self.places[row]} holds {quoted(texts[row])}, which is not "
                f"{like if row else 'a time'}. Correct it, choose another column with "
                f"{option('time')}, or set {option('dates')}."
            )
        # With two-digit years, 24-03-14 and 24-03-15 are a day apart rather than a year.
        years = {order: found.year.nunique() for order, found in valid.items()}
        readings = {}
        for order, found in valid.items():
            if years[order] == min(years.values()):
                days = found.to_numpy().astype("datetime64[D]").astype(float)
                year = 366 if found[0].year == 2000 else 365
                readings[order] = np.unwrap(days, 330, period=year) if yearless else days
        return readings


@lru_cache(maxsize=8)  # A live table asks again for each row.
def _dates(texts: tuple[str, ...], order: str, year: int | None) -> pd.DatetimeIndex:
    """NaT for what is no date in that order. `year` is for dates that have none."""
    spelt = pd.DataFrame(
        [_with_format(text, order, year) for text in texts], columns=["text", "format"]
    )
    dates = np.full(len(texts), np.datetime64("NaT", "s"))
    with warnings.catch_warnings(action="ignore"):
        for pattern, alike in spelt.groupby("format"):
            dates[alike.index] = pd.to_datetime(alike["text"], format=pattern, errors="coerce")
    return pd.DatetimeIndex(dates)


def _with_format(text: str, order: str, year: int | None) -> tuple[str, str | None]:
    """The date in a plain spelling, and its format. That is None if it is no date."""
    if year:
        if not _YEARLESS.fullmatch(text):
            return text, None
        separator = " " if re.search("[a-z]", text, re.IGNORECASE) else "/"
        text = f"{text.rstrip('.')}{separator}{year}"
        order = "month-first" if order == "year-first" else order
    if numbers := _THREE_NUMBERS.fullmatch(text):
        first, second, third = (number.zfill(2) for number in numbers.groups())
        pattern = _FORMATS["year-first" if len(first) == 4 else order]
        if 4 not in (len(first), len(third)):
            pattern = pattern.replace("%Y", "%y")
        return f"{first}-{second}-{third}", pattern
    if is_date(text) or re.fullmatch(r"\d{4}-\d\d|\d{8}", text):
        return text, "mixed"  # A month's name, or the year's place, fixes the order.
    return text, None
