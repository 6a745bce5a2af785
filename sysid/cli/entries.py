"""Known entries and bounds by channel name: `A[T1,T2]=0` and `B[*,Q1]=0:inf`."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from sysid.common.errors import InputError
from sysid.data.names import folded, without_unit
from sysid.data.structure import Structure

_RULE = re.compile(r"\s*([AB])\s*(?:\[(.*)\])?\s*=([^=\]]*)", re.DOTALL)
_EXAMPLES = {"--known": "'A[T1,T2]=0' or 'B[*,Q1]=0'", "--bounds": "'A[T1,T1]=0:1' or 'B=0:inf'"}


def structure_of(
    known: Sequence[str],
    bounds: Sequence[str],
    *,
    stable: bool,
    states: Sequence[str],
    inputs: Sequence[str],
) -> Structure:
    """Bounds on one entry all hold. Two values for one contradict, unless it was set free."""
    columns = {"A": states, "B": inputs}
    values, lower, upper = (
        {matrix: np.full((len(states), len(names)), fill) for matrix, names in columns.items()}
        for fill in (np.nan, -np.inf, np.inf)
    )
    for rule, matrix, entries, text in _rules("--known", known, states, columns):
        value = math.nan if text == "free" else _number(text, "--known", rule)
        if math.isinf(value):
            raise _malformed("--known", rule)
        for i, j in np.argwhere(entries & (np.abs(values[matrix] - value) > 0)):
            raise InputError(
                f"The constraints contradict each other: {matrix}[{states[i]}, "
                f"{columns[matrix][j]}] is given as {values[matrix][i, j]:g} and as {value:g}. "
                "Drop one, or set the entry to 'free' in between."
            )
        values[matrix][entries] = value
    for rule, matrix, entries, text in _rules("--bounds", bounds, states, columns):
        low, colon, high = text.partition(":")
        if not colon:
            raise _malformed("--bounds", rule)
        for limits, tighter, end in ((lower, np.maximum, low), (upper, np.minimum, high)):
            if end.strip():
                limit = _number(end, "--bounds", rule)
                limits[matrix][entries] = tighter(limits[matrix][entries], limit)
    return Structure(
        A=values["A"] if known else None,
        B=values["B"] if known else None,
        A_bounds=(lower["A"], upper["A"]) if bounds else (None, None),
        B_bounds=(lower["B"], upper["B"]) if bounds else (None, None),
        stable=stable,
    )


def _rules(
    flag: str, rules: Sequence[str], states: Sequence[str], columns: dict[str, Sequence[str]]
) -> Iterator[tuple[str, str, np.ndarray, str]]:
    """Each rule with its matrix, a mask of its entries, and the text after the equals sign."""
    for rule in rules:
        if not (match := _RULE.fullmatch(rule)):
            raise _malformed(flag, rule)
        matrix, place = match[1], "*,*" if match[2] is None else match[2]
        names = columns[matrix]
        # A name may hold commas, so try each one as the separator.
        commas = [at for at, letter in enumerate(place) if letter == ","]
        masks = [
            np.outer(_pick(place[:at], states), _pick(place[at + 1 :], names)) for at in commas
        ]
        found = [mask for mask in masks if mask.any()]
        if len(found) != 1:
            raise InputError(
                f"{flag} {rule!r} names no single entry of {matrix}. Write {matrix}[ROW,COLUMN] "
                f"with a row from {list(states)} and a column from {list(names)}, each as a name, "
                "a position from 1, or * for all."
            )
        yield rule, matrix, found[0], match[3].strip()


def _pick(text: str, names: Sequence[str]) -> np.ndarray:
    """As for columns, an exact name wins, and then letter case and a unit are ignored."""
    text = text.strip()
    for matches in (
        [name == text for name in names],
        [str(position) == text for position in range(1, len(names) + 1)],
        [folded(name) == folded(text) for name in names],
        [without_unit(name) == folded(text) for name in names],
    ):
        if sum(matches) == 1:
            return np.array(matches)
    return np.full(len(names), text in ("*", ":"))


def _number(text: str, flag: str, rule: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise _malformed(flag, rule)
    return value


def _malformed(flag: str, rule: str) -> InputError:
    return InputError(f"{flag} takes a rule such as {_EXAMPLES[flag]}, not {rule!r}.")
