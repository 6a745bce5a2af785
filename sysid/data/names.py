"""Channel names."""

from collections import Counter
from collections.abc import Iterable, Sequence

from sysid.common.errors import InputError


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
