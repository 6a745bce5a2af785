"""Lines of CSV in, and an observer's estimates out."""

import codecs
import csv
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime

import click

from sysid.common.errors import InputError
from sysid.common.files import escaped_cell
from sysid.data.clock import converted
from sysid.fitting.fit import Fit
from sysid.reading.lookup import folded, without_unit

_NO_SAMPLE = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_SIDES = {"<": -1, "≤": -1, ">": 1, "≥": 1}
_SEPARATORS = ",;\t"


def observe(
    fit: Fit, source: Iterable[bytes], time: str | None, memory: int, run: int | None
) -> None:
    model, lines = fit.model, _lines(source)
    if (first := next(lines, None)) is None:
        raise InputError("Standard input is empty. Send a line of column names, and then the rows.")
    separator = max(_SEPARATORS, key=first[1].count)
    header = _cells(first[1], separator)
    sensors, inputs = (_columns(header, names) for names in (model.sensor_names, model.input_names))
    if absent := [name for name in model.input_names if name not in inputs] or not sensors:
        wanted = f"inputs {absent}" if absent is not True else f"sensors {list(model.sensor_names)}"
        raise InputError(f"The first line has {header}, and lacks the fit's {wanted}. Add those.")
    ages = _columns(header, [f"{name} age" for name in sensors])
    others = [
        k
        for k in range(len(header))
        if k not in (*sensors.values(), *inputs.values(), *ages.values())
    ]
    clock = _Clock(fit, _time_column(fit, header, time, others))
    if not fit.status.success:
        click.echo(f"Warning: the fit's status is {fit.status}. {fit.status.meaning}", err=True)

    observer, out = (
        fit.observer(memory=memory, run=run),
        csv.writer(sys.stdout, lineterminator="\n"),
    )
    names = [name + end for name in model.state_names for end in ("", " stderr")]
    out.writerow(map(escaped_cell, [*(header[k] for k in others), *names, "surprise"]))
    sys.stdout.flush()
    for number, line in lines:
        try:
            cells = _cells(line, separator)
            if len(cells) != len(header):
                raise InputError(f"it has {len(cells)} cells, and the first line {len(header)}.")
            beyond = {n: _SIDES[cells[k][0]] for n, k in sensors.items() if cells[k][:1] in _SIDES}
            for k in map(sensors.__getitem__, beyond):
                cells[k] = cells[k][1:].removeprefix("=")
            samples, acting, late = (
                {name: _number(cells[k], name, separator) for name, k in columns.items()}
                for columns in (sensors, inputs, ages)
            )
            age = {name[:-4]: int(x) if x % 1 == 0 else x for name, x in late.items() if x == x}
            now = clock.of(cells, separator)
            observer.update(samples, acting, time=now, age=age, beyond=beyond or None)  # type: ignore[arg-type]
        except (InputError, csv.Error) as error:
            click.echo(f"Line {number} was skipped: {error}", err=True)
            if clock.column is None:  # its step has passed all the same
                observer.update()
            continue
        found = (x for pair in zip(observer.states, observer.stderr, strict=True) for x in pair)
        numbers = [f"{x:.10g}" for x in found] + [f"{observer.surprise:.3g}"]
        out.writerow([*(escaped_cell(cells[k]) for k in others), *numbers])
        sys.stdout.flush()


class _Clock:
    """The time since the first row."""

    def __init__(self, fit: Fit, column: int | None) -> None:
        self.column, self._unit = column, fit.logs[0].time_unit or "s"
        self._first: float | None = None

    def of(self, cells: Sequence[str], separator: str) -> float | None:
        if self.column is None:
            return None
        try:
            time = _number(text := cells[self.column], "the time", separator)
        except InputError:
            try:
                stamp = datetime.fromisoformat(text)
            except ValueError:
                raise InputError(f"the time {text[:40]!r} is no number or ISO date.") from None
            since = stamp - datetime(2000, 1, 1, tzinfo=stamp.tzinfo and UTC)
            time = converted(since.total_seconds(), "s", self._unit)
        if not math.isfinite(time):
            raise InputError("it has no time.")
        self._first = time if self._first is None else self._first
        return time - self._first


def _lines(source: Iterable[bytes]) -> Iterator[tuple[int, str]]:
    for number, raw in enumerate(source, start=1):
        try:
            line = raw.removeprefix(codecs.BOM_UTF8).decode()
        except UnicodeDecodeError:
            line = raw.decode("cp1252", errors="replace")
        if line.strip() and not line.startswith("#"):
            yield number, line.rstrip("\r\n")


def _cells(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator))]


def _columns(header: Sequence[str], names: Sequence[str]) -> dict[str, int]:
    """An exact name wins, and then letter case and a unit are ignored."""
    found = {}
    for name in names:
        for form in (str, folded, without_unit):
            places = [k for k, column in enumerate(header) if form(column) == form(name)]
            if len(places) > 1:
                raise InputError(f"Several columns could be {name!r}. Rename all but one.")
            if places:
                found[name] = places[0]
                break
    return found


def _time_column(fit: Fit, header: list[str], time: str | None, others: list[int]) -> int | None:
    if time is None and fit.logs[0].times is None:
        return None
    places = others[:1] if time is None else list(_columns(header, [time]).values())
    if not places:
        raise InputError(
            f"The first line has {header}, and no column of time. Name it with --time."
        )
    return places[0]


def _number(text: str, name: str, separator: str) -> float:
    try:
        plain = text if separator == "," else text.replace(",", ".")
        return math.nan if text.lower() in _NO_SAMPLE else float(plain.replace("_", "x"))
    except ValueError:
        raise InputError(f"{name} is {text[:40]!r}, which is not a number.") from None
