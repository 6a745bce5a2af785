"""Calendar dates, and whether the day or the month comes first."""

import datetime
import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.reading.cells import is_date
from sysid.reading.notes import Notes, quoted
from sysid.reading.options import DATE_ORDERS, Options, option

_EPOCH = datetime.date(1970, 1, 1)
_THREE_NUMBERS = re.compile(r"(\d{1,4})[-/.] ?(\d{1,2})[-/.] ?(\d{1,4})\.?")
_ELAPSED_DAYS = re.compile(r"(\d{1,5}) days?")


def day_numbers(
    texts: Sequence[str], places: Sequence[str], options: Options, notes: Notes, *, exact: bool
) -> Array:
    """Days since 1970. Unless they must be `exact`, readings that agree on intervals are equal."""
    texts = [" ".join(text.split()).rstrip("T_-, ") for text in texts]
    orders = [options.dates] if options.dates else DATE_ORDERS
    readings = {order: [_date(text, order) for text in texts] for order in orders}
    valid = {o: [d for d in dates if d] for o, dates in readings.items() if all(dates)}
    if not valid:
        row = max(dates.index(None) for dates in readings.values())
        like = f"a {options.dates} date" if options.dates else "a date like the ones before it"
        raise InputError(
            f"{places[row]} holds {quoted(texts[row])}, which is not {like if row else 'a time'}. "
            f"Correct it, choose another column with {option('time')}, or set {option('dates')}."
        )
    # With two-digit years, 24-03-14 and 24-03-15 are a day apart rather than a year.
    years = {order: len({date.year for date in dates}) for order, dates in valid.items()}
    days = {
        order: np.array([(date - _EPOCH).days for date in dates], dtype=float)
        for order, dates in valid.items()
        if years[order] == min(years.values())
    }
    order, chosen = next(iter(days.items()))
    for rival, other in days.items():
        if not np.array_equal(*((chosen, other) if exact else (np.diff(chosen), np.diff(other)))):
            row = int(np.argmax(chosen != other))
            raise InputError(
                f"{places[row]} holds {quoted(texts[row])}, and no date in the column shows "
                f"whether the day or the month comes first. Give {option('dates', order)} or "
                f"{option('dates', rival)}."
            )
    if len(days) == 1 and not options.dates:
        notes.add(f"Dates such as {texts[0]} were read {order}.")
    return chosen


def _date(text: str, order: str) -> datetime.date | None:
    try:
        if elapsed := _ELAPSED_DAYS.fullmatch(text):
            return _EPOCH + datetime.timedelta(int(elapsed[1]))
        if numbers := _THREE_NUMBERS.fullmatch(text):
            a, b, c = numbers.groups()
            by_order = {"day-first": (c, b, a), "month-first": (c, a, b), "year-first": (a, b, c)}
            year, month, day = by_order["year-first" if len(a) == 4 else order]
            century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
            return datetime.date(century + int(year), int(month), int(day))
        if is_date(text) or re.fullmatch(r"\d{4}-\d\d|\d{8}", text):
            with warnings.catch_warnings(action="ignore"):
                return pd.Timestamp(text).date()
    except (ValueError, OverflowError):
        pass
    return None
