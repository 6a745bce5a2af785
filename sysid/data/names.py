"""Channel names, and how a label is matched to one."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any

from sysid.common.errors import InputError

Comparison = tuple[Callable[[str], str], Callable[[str], str]]

_UNIT_SUFFIX = re.compile(r"(?<=\S)\s*(\([^()]*\)|\[[^\[\]]*\]|\s/\s*\S+)$")


def channel_names(kind: str, names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    """The given names of `count` states or inputs, or else x1, x2, … and u1, u2, …"""
    if names is None:
        letter = {"state": "x", "input": "u", "sensor": "y"}[kind]
        return tuple(f"{letter}{number}" for number in range(1, count + 1))
    given = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(given) != count:
        raise InputError(f"There are {count} {kind}s but {len(given)} names; give one name each.")
    if repeated := [name for name, uses in Counter(given).items() if uses > 1]:
        raise InputError(f"The {kind} name {repeated[0]!r} is used twice; make the names differ.")
    return given


def listed(names: Iterable[str]) -> str:
    quoted = [repr(name) for name in names]
    return ", ".join(quoted if len(quoted) <= 8 else [*quoted[:6], f"and {len(quoted) - 6} more"])


def are_default(names: Sequence[str]) -> bool:
    """Whether they are those of arrays that came without names."""
    return any(tuple(names) == channel_names(kind, None, len(names)) for kind in ("state", "input"))


def folded(name: str) -> str:
    """A name without its letter case, odd spaces and comment mark."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    return " ".join(plain.split()).lstrip("#% ") or plain


def _unaccented(name: str) -> str:
    letters = unicodedata.normalize("NFD", folded(name))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def bare(name: str) -> str:
    """A name without its unit, and otherwise as it is."""
    return _UNIT_SUFFIX.sub("", name.replace("（", "(").replace("）", ")"))


def _first_words(name: str) -> str:
    """Temp, of "Temp, °C (serial 5)" or "Temp [C](Hourly)"."""
    return _unaccented(re.split(r"(?<=\w)(?:, | ?[(\[])", name)[0])


def _run_together(name: str) -> str:
    return re.sub("[ _]", "", _unaccented(name))


@lru_cache(maxsize=4096)
def without_unit(name: str) -> str:
    """The loosest form of a name."""
    return _unaccented(bare(name))


# How a column's label and the name asked for are compared, from the strictest way to the loosest.
# A unit in the request is never dropped: T (K) is not T (°C).
COMPARISONS: tuple[Comparison, ...] = (
    (str, str),
    (bare, str),
    (folded, folded),
    (_unaccented, _unaccented),
    (without_unit, _unaccented),
    (lambda name: _run_together(bare(name)), _run_together),
    (lambda name: name.rpartition(".")[2], str),  # the field of a MATLAB struct
    (_first_words, _unaccented),
)
# A fit's channel keeps the unit of the column that it was read from, and a label may leave it out.
_WITH_A_FITS_NAME: tuple[Comparison, ...] = (*COMPARISONS, (_unaccented, without_unit))


def places_of(names: Sequence[str], labels: Sequence[str]) -> dict[str, int]:
    """The place of the label that stands for each of the names, where one does."""
    places: dict[str, int] = {}
    for of_label, of_name in _WITH_A_FITS_NAME:
        for name in (name for name in names if name not in places):
            spare = [k for k in range(len(labels)) if k not in places.values()]
            matches = [k for k in spare if of_label(labels[k]) == of_name(name)]
            if len(matches) > 1:
                both = " or ".join(repr(labels[k]) for k in matches[:2])
                raise InputError(f"{name!r} could be {both}. Rename one of them.")
            if matches:
                places[name] = matches[0]
    return places


def in_order(what: str, table: Any, names: Sequence[str]) -> Any:
    """The columns of a data frame that stand for these channels. Only a table with no labels, or
    one for channels with no names, is taken by position."""
    labels = [str(label) for label in getattr(table, "columns", [])]
    if not any(isinstance(label, str) for label in getattr(table, "columns", [])):
        return table
    places = places_of(names, labels)
    if not places and names and are_default(names):
        return table
    if missing := [name for name in names if name not in places]:
        raise InputError(
            f"{what} has the columns {labels}, and none of them is {listed(missing)}. Name them "
            f"{list(names)}, or give an array in that order."
        )
    return table[[table.columns[places[name]] for name in names]]
