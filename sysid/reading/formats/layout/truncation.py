"""Whether a file stops in the middle of a cell. Many whole files lack a last line end too."""

import re

import numpy as np

from sysid.reading.cells import is_missing, is_number, is_time

_ENOUGH_CELLS = 4
_REACH = 5  # times the largest recent change
_FRACTION = re.compile(r"[.,]\d*([eEdD].*)?$")


def looks_cut(cell: str, above: list[str]) -> bool:
    """Judged by the cells `above` it in its column."""
    above = [other for other in above if not is_missing(other)]
    if is_missing(cell) or len(above) < _ENOUGH_CELLS:
        return False
    if all(map(is_time, above)):
        return {len(other) for other in above} == {len(above[0])} and len(cell) < len(above[0])
    if not all(map(is_number, above)):
        return False
    if not is_number(cell):
        return is_number(cell + "0")
    return _lacks_decimals(cell, above) or _lacks_digits(cell, above)


def _lacks_decimals(cell: str, above: list[str]) -> bool:
    """Like 139.80, 139.90, 140.0. A last zero shows that the writer pads its numbers."""
    *fractions, own = (m[0] if (m := _FRACTION.search(c)) else "" for c in [*above, cell])
    padded = any(re.search(r"0$|[eEdD]", fraction) for fraction in fractions)
    return padded and len(set(map(len, fractions))) == 1 and len(own) < len(fractions[0])


def _lacks_digits(cell: str, above: list[str]) -> bool:
    """Like 139.8, 139.9, 14: a leap that more digits would undo."""
    rest = above[-1][len(cell) :]
    endings = [rest, re.sub(r"\d", "0", rest), re.sub(r"\d", "9", rest)]
    values = np.array([_value(other) for other in above])
    with np.errstate(over="ignore", invalid="ignore"):
        reach = _REACH * np.abs(np.diff(values)).max()
        leaps = np.abs([_value(cell + ending) - values[-1] for ending in ["", *endings]])
    return bool(leaps[0] > reach and np.any(leaps[1:] <= reach))


def _value(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan
