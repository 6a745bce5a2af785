"""Calendar dates, and whether the day or the month comes first."""

import datetime
import re
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.reading.cells import YEARLESS, is_date
from sysid.reading.notes import Notes, quoted
from sysid.reading.options import DATE_ORDERS, Options, option
from sysid.reading.time.timebase import EPOCH

_THREE_NUMBERS = re.compile(
    r"(?:[a-z]{1,3}[-#])?(\d{1,4})[-/.年년] ?(\d{1,2})[-/.月월] ?(\d{1,4})[.日일]?", re.IGNORECASE
)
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
        dates = {}
        for order in [given] if given else DATE_ORDERS[: 2 if yearless else None]:
            dates[order] = [_date(text, order, 2001 if yearless else None) for text in texts]
            if yearless and not all(dates[order]):  # 29 February
                dates[order] = [_date(text, order, 2000) for text in texts]
        valid = {o: [date for date in found if date] for o, found in dates.items() if all(found)}
        if not valid:
            row = max(found.index(None) for found in dates.values())
            like = f"a {given} date" if given else "a date like the ones before it"
            raise InputError(
                f"{self.places[row]} holds {quoted(texts[row])}, which is not "
                f"{like if row else 'a time'}. Correct it, choose another column with "
                f"{option('time')}, or set {option('dates')}."
            )
        # With two-digit years, 24-03-14 and 24-03-15 are a day apart rather than a year.
        years = {order: len({date.year for date in found}) for order, found in valid.items()}
        readings = {}
        for order, found in valid.items():
            if years[order] == min(years.values()):
                days = np.array([(date - EPOCH.date()).days for date in found], dtype=float)
                year = 366 if found[0].year == 2000 else 365
                readings[order] = np.unwrap(days, 330, period=year) if yearless else days
        return readings


def _date(text: str, order: str, year: int | None) -> datetime.date | None:
    """`year` is for dates that have none."""
    if year and _YEARLESS.fullmatch(text):
        numeric = not re.search("[a-z]", text, re.IGNORECASE)
        text = f"{text.rstrip('.')}{'/' if numeric else ' '}{year}"
        order = "month-first" if order == "year-first" else order
    elif year:
        return None
    with suppress(ValueError, OverflowError):
        if numbers := _THREE_NUMBERS.fullmatch(text):
            a, b, c = numbers.groups()
            by_order = {"day-first": (c, b, a), "month-first": (c, a, b), "year-first": (a, b, c)}
            digits, month, day = by_order["year-first" if len(a) == 4 else order]
            century = 0 if len(digits) == 4 else 2000 if int(digits) < 69 else 1900
            return datetime.date(century + int(digits), int(month), int(day))
        if is_date(text) or re.fullmatch(r"\d{4}-\d\d|\d{8}", text):
            with warnings.catch_warnings(action="ignore"):
                return pd.Timestamp(text).date()
    return None
