"""The reading options, checked once."""

import codecs
import re
import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from sysid.common.checks import one_of, positive_number, whole_number
from sysid.common.errors import InputError
from sysid.data.clock import checked_duration
from sysid.data.sampling import checked_limits

Column = str | int
Columns = Column | Iterable[Column]

DATE_ORDERS = ("day-first", "month-first", "year-first")
FILLS = ("hold", "backward", "zero", "interpolate", "estimate", "split")
_FILL_END = re.compile("|".join(rf"(?<=\b{fill}),\s*" for fill in FILLS))
_NUMBER_END = re.compile(r"(?<=[\d.:]),\s*(?=.*=)")
_NAME_END = re.compile(r",(?=\S.*=)")
_FORMS = {
    "unwrap": "a column and its period, as in unwrap={'heading': 360} (--unwrap heading=360)",
    "accuracy": "a state and a column, as in accuracy={'c': 'c_sd'} (--accuracy c=c_sd)",
    "limits": "a state and LOW:HIGH, as in limits={'c': (1.0, None)} (--limits c=1:)",
}
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def option(name: str, value: object = None) -> str:
    """An option as both Python and the command line spell it, for messages."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return f"{name} ({flag})"
    typed = flag if value is True else f"{flag} {shlex.quote(str(value))}"
    return f"{name}={value!r} ({typed})"


@dataclass(frozen=True)
class Options:
    """The keywords of `read_logs`, which documents them."""

    states: tuple[Column, ...]
    inputs: tuple[Column, ...]
    time: tuple[Column, ...]
    ignore_time: bool
    dt: float | None
    dt_unit: str | None
    long_form: tuple[Column, ...]
    run: tuple[Column, ...]
    max_gap: float | None
    max_gap_unit: str | None
    missing: tuple[str, ...]
    # An input, or None for all the others, and its fill.
    fills: tuple[tuple[Column | None, str], ...]
    drop_repeats: tuple[Column, ...]
    periods: tuple[tuple[Column, float], ...]
    accuracy: tuple[tuple[Column, Column], ...]  # a state, and the column of its accuracy
    limits: tuple[tuple[Column, Any], ...]
    exact_times: bool
    skip_empty_rows: bool
    dates: str | None
    timezone: str | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header: int | None
    sheet: Column | None
    model_dt: float | None = None  # no keyword: the step of a model that the log is to test

    @property
    def names(self) -> list[str]:
        """Whatever may be a column's name, which helps to find the header or the sheet."""
        others = self.time + self.run + self.long_form + self.accuracy_columns
        return _names(self.states + self.inputs + others)

    @property
    def accuracy_columns(self) -> tuple[Column, ...]:
        return tuple(column for _, column in self.accuracy)

    @property
    def channel_names(self) -> list[str]:
        return _names(self.states + self.inputs)


def _names(columns: Iterable[Column]) -> list[str]:
    texts = [column for column in columns if isinstance(column, str)]
    parts = {part.strip() for text in texts for part in (text, *text.split(","))}
    return sorted(part for part in parts if part and not part.replace("-", "").isdigit())


def checked_options(**given: Any) -> Options:
    states, time = _columns("states", given["states"]), _columns("time", given["time"])
    ignore_time = time == ("none",)
    repeats = given["drop_repeats"]
    checks: dict[str, Callable[[str, Any], Any]] = {
        "dates": _dates,
        "timezone": _timezone,
        "encoding": _encoding,
        "delimiter": _delimiter,
        "decimal": lambda name, value: one_of(name, value, (".", ",")),
        "header": lambda name, value: whole_number(name, value, least=0),
        "sheet": _column,
    }
    optional: dict[str, Any] = {
        name: None if given[name] is None else check(option(name), given[name])
        for name, check in checks.items()
    }
    for name in ("dt", "max_gap"):
        duration = (
            (None, None) if given[name] is None else checked_duration(option(name), given[name])
        )
        optional[name], optional[f"{name}_unit"] = duration
    fills = list(_fills(given["fill_inputs"]))
    if _switch("hold_inputs", given["hold_inputs"]):
        fills.insert(0, (None, "hold"))
    return Options(
        states=states,
        inputs=_columns("inputs", given["inputs"]),
        time=() if ignore_time else time,
        ignore_time=ignore_time,
        run=_columns("run", given["run"]),
        missing=tuple(str(value).strip() for value in _several(given["missing"])),
        long_form=_columns("long_form", given["long_form"]),
        fills=tuple(fills),
        drop_repeats=states if repeats is True else _columns("drop_repeats", repeats),
        periods=tuple(_periods(given["unwrap"])),
        accuracy=tuple(
            (state, _column(option("accuracy"), column))
            for state, column in _named_rules("accuracy", given["accuracy"], _NAME_END)
        ),
        limits=tuple(_limits(given["limits"])),
        exact_times=_switch("exact_times", given["exact_times"]),
        skip_empty_rows=_switch("skip_empty_rows", given["skip_empty_rows"]),
        **optional,
    )


def _several(value: Any) -> tuple[Any, ...]:
    if value is None or value is False:
        return ()
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


def _columns(name: str, value: Any) -> tuple[Column, ...]:
    return tuple(_column(option(name), item) for item in _several(value))


def _column(name: str, value: Any) -> Column:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, Integral) and not isinstance(value, bool):
        return int(value)
    raise InputError(f"{name} takes names, or numbers from 1, not {value!r}.")


def _switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{option(name)} must be True or False, not {value!r}.")
    return value


def _rules(name: str, value: Any, end: re.Pattern[str]) -> list[tuple[Column | None, Any]]:
    """From "zero", {"dose": "zero"} or, as on the command line, ["dose=zero", "hold"]."""
    if isinstance(value, Mapping):
        pairs = list(value.items())
    else:
        rules = (rule for text in _several(value) for rule in end.split(str(text)))
        pairs = [(column or None, how) for column, _, how in (r.rpartition("=") for r in rules)]
    return [(None if column is None else _column(name, column), how) for column, how in pairs]


def _named_rules(keyword: str, value: Any, end: re.Pattern[str]) -> Iterator[tuple[Column, Any]]:
    for column, how in _rules(option(keyword), value, end):
        if column is None:
            raise InputError(f"{option(keyword)} takes {_FORMS[keyword]}, not {how!r} alone.")
        yield column, how


def _limits(value: Any) -> Iterator[tuple[Column, Any]]:
    for column, pair in _named_rules("limits", value, _NUMBER_END):
        if isinstance(pair, str):
            try:
                low, high = (float(end) if end.strip() else None for end in pair.split(":"))
            except ValueError:
                raise InputError(
                    f"{option('limits')} takes {_FORMS['limits']}, not {pair!r}."
                ) from None
            pair = low, high
        yield column, checked_limits({str(column): pair}, [str(column)])[str(column)]


def _fills(value: Any) -> Iterator[tuple[Column | None, str]]:
    name = option("fill_inputs")
    for column, fill in _rules(name, value, _FILL_END):
        yield column, one_of(name, fill, FILLS)


def _periods(value: Any) -> Iterator[tuple[Column, float]]:
    name = option("unwrap")
    for column, period in _named_rules("unwrap", value, _NUMBER_END):
        with suppress(ValueError):
            period = float(period) if isinstance(period, str) else period
        yield column, positive_number(f"The period of {column!r} in {name}", period)


def _dates(name: str, value: Any) -> str:
    if isinstance(value, str) and (value in DATE_ORDERS or "%" in value):
        return value
    raise InputError(
        f"{name} must be {', '.join(DATE_ORDERS)} or a format such as '%y%m%d %H%M', not {value!r}."
    )


def _timezone(name: str, value: Any) -> str:
    try:
        return ZoneInfo(value).key
    except (ZoneInfoNotFoundError, ValueError, TypeError, OSError):
        raise InputError(
            f"{name} must be a zone such as 'Europe/Berlin' or 'UTC', not {value!r}."
        ) from None


def _encoding(name: str, value: Any) -> str:
    try:
        "text".encode(value)
    except (LookupError, TypeError, ValueError):
        raise InputError(f"{name} must be an encoding such as 'cp1252', not {value!r}.") from None
    return codecs.lookup(value).name


def _delimiter(name: str, value: Any) -> str:
    character = _DELIMITER_NAMES.get(value, value) if isinstance(value, str) else ""
    if len(character) != 1 or character in '"\r\n':
        raise InputError(f"{name} must be one character, 'tab' or 'space', not {value!r}.")
    return character
