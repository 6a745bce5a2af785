"""Finding the columns that the user means."""

import difflib
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from sysid.common.errors import InputError
from sysid.data.names import COMPARISONS, bare, without_unit
from sysid.reading.notes import listed
from sysid.reading.options import Column, option
from sysid.reading.table import Table

_RANGE = re.compile(r"([0-9]{1,4})-([0-9]{1,4})")
_NUMBER = re.compile(r"-?[0-9]{1,9}")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+|\d+")
_TIME_WORD = re.compile(
    r"\w*(time|stamp|zeit)|time(ms|sec|r)|epoch|elapsed|duration|clock|millis|micros|date|datum"
    r"|dauer|durée|temps|tiempo|tempo|tijd|tid|czas|čas|aika|zaman|время|час|\w*(时间|時間|時刻|시간)"
)
_VALUE_WORD = re.compile(
    r"(var|p)?val(ues?|eur|ore?)?|state|reading|(mess)?wert|waarde|值|значение"
)


def words_of(name: str) -> list[str]:
    """Those of "TimeSec" and of "time_sec" are time and sec."""
    return [word.casefold() for word in _WORD.findall(name)]


def is_time_name(name: str) -> bool:
    return name == "t" or any(map(_TIME_WORD.fullmatch, words_of(name)))


def is_value_name(name: str) -> bool:
    return any(map(_VALUE_WORD.fullmatch, words_of(name)))


def has_unit(name: str) -> bool:
    return bare(name) != name


class ChannelNotFoundError(InputError):
    """No column is the state or input that was asked for."""


@dataclass(frozen=True)
class Match:
    columns: list[int]
    looseness: int


def split_requests(requests: Sequence[Column], tables: Sequence[Table]) -> list[Column]:
    """Split "A,B" and "5-7" into single columns, except where a column has just that name."""
    return [part for request in requests for part in _split(request, tables)]


def _split(request: Column, tables: Sequence[Table]) -> Iterator[Column]:
    if isinstance(request, int):
        yield request
        return
    parts = request.split(",")
    while parts:
        joins = (",".join(parts[:count]).strip() for count in range(min(len(parts), 5), 0, -1))
        name = next((j for j in joins if any(_named(table, j) for table in tables)), None)
        text = parts[0].strip()
        if name is not None:
            yield name
        elif (span := _RANGE.fullmatch(text)) and int(span[1]) <= int(span[2]):
            yield from range(int(span[1]), int(span[2]) + 1)
        elif text:
            yield int(text) if _NUMBER.fullmatch(text) else text
        del parts[: name.count(",") + 1 if name else 1]


def find(table: Table, request: Column) -> Match | None:
    """One column, or all those of a matrix."""
    if isinstance(request, int) and 1 <= request <= len(table.names):
        return Match(table.parts.get(request - 1, [request - 1]), 0)
    match = _named(table, str(request))
    if match and len(match.columns) == 1:
        return Match(table.parts.get(match.columns[0], match.columns), match.looseness)
    if match and match.columns not in table.groups.values():
        raise InputError(
            f"{request!r} could be {' or '.join(map(table.label, match.columns[:6]))} of "
            f"{table.source}. Give the whole name, or the column's number."
        )
    return match


def columns_of(table: Table, requests: Sequence[Column]) -> list[int]:
    """Those that the table has, each once."""
    matches = (find(table, request) for request in split_requests(requests, [table]))
    return list(dict.fromkeys(column for match in matches if match for column in match.columns))


def not_found(request: Column, role: str, tables: Sequence[Table]) -> InputError:
    missing = (
        f"{' and '.join(t.source for t in tables[:3])} {'has' if len(tables) == 1 else 'have'}"
    )
    message = f"{missing} no column {request!r}, which {option(role)} asks for."
    names = [name for table in tables for name in table.names if name]
    error = ChannelNotFoundError if role in ("states", "inputs") else InputError
    if isinstance(request, int):
        message += f" Columns are numbered from 1 to {len(tables[0].names)}."
        if error is ChannelNotFoundError:
            message += f" If it is a tag in long form, give {option('long_form')}."
        return error(message)
    if close := difflib.get_close_matches(request, names, n=1):
        message += f" Did you mean {close[0]!r}?"
    if not request.isascii() and not "".join(names).isascii():
        message += f" If the names look garbled, give the code page in {option('encoding')}."
    if len(tables) > 1 and all(table.names == tables[0].names for table in tables):
        message += " If each file holds one point, give the file's name in place of a column's."
    return error(f"{message} {choices(tables)}")


def refuse_shared_names(names: Sequence[str], wanted: Collection[str], place: str) -> None:
    """For formats in which a later value would take the place of an earlier one of its name."""
    asked = set(map(without_unit, wanted))
    for name, uses in Counter(names).items():
        if uses > 1 and without_unit(name) in asked:
            raise InputError(f"{place} has {uses} values called {name!r}. Give each its own name.")


def choices(tables: Sequence[Table]) -> str:
    if names := dict.fromkeys(name for table in tables for name in table.names if name):
        return f"The columns are {listed(names)}."
    return (
        f"No header was found: give numbers from 1 to {len(tables[0].names)}, "
        f"or the line of the names in {option('header')}."
    )


def _named(table: Table, request: str) -> Match | None:
    if not request:
        return None
    units = table.units
    spellings = [(at, name) for at, name in enumerate(table.names) if name]
    spellings += [
        (at, f"{name} {bracketed}")
        for at, name in spellings
        if units.get(at)
        for bracketed in (f"({units[at]})", f"[{units[at]}]")
    ]
    for looseness, (of_column, of_request) in enumerate(COMPARISONS):
        key = of_request(request)
        if columns := sorted({at for at, name in spellings if of_column(name) == key}):
            return Match(columns, looseness)
        for name, members in table.groups.items():
            if of_column(name) == key:
                return Match(members, looseness)
    return None
