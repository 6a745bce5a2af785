"""The options for reading logs, shared by every command that takes FILE..."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, time
from typing import TYPE_CHECKING, Any

import click

from sysid.common.files import FilePath

if TYPE_CHECKING:
    from sysid.data.log import Log

_MOST_LINES = 6  # more channels than this share a line of the summary

# Each flag is the keyword of `read_logs` that has the same name.
_OPTIONS: dict[str, dict[str, Any]] = {
    "states": {
        "metavar": "A,B",
        "multiple": True,
        "help": "Columns of the measured states: names, or numbers from 1 (5-10 is a range). "
        "In a long table (tag, time, value), their tags.",
    },
    "inputs": {"metavar": "C,D", "multiple": True, "help": "Columns of the inputs."},
    "time": {
        "metavar": "T",
        "multiple": True,
        "help": "Column of the time, or DATE,CLOCK. One that is plainly there is found; "
        "'none' takes each row as one step.",
    },
    "dt": {
        "metavar": "S",
        "help": "Step of the model, with a unit (50ms) or in that of the time column (seconds for "
        "dates and clocks). Irregular samples move onto this grid.",
    },
    "exact_times": {
        "is_flag": True,
        "help": "Keep every sample at its own time, with no grid. --dt is then only the step of "
        "the model.",
    },
    "run": {"metavar": "COLUMN", "help": "Column that tells the runs of one file apart."},
    "long_form": {
        "metavar": "TAG,VALUE",
        "help": "Columns of the tags and the values in a long table.  [default: detected]",
    },
    "max_gap": {
        "metavar": "S",
        "help": "A longer time without rows ends a run.  [default: 100 typical intervals, "
        "or no limit at exact times]",
    },
    "missing": {
        "metavar": "VALUE",
        "multiple": True,
        "help": "Another value that means not measured, such as -999. May be repeated.",
    },
    "hold_inputs": {"is_flag": True, "help": "Hold each input's last value across its holes."},
    "fill_inputs": {
        "metavar": "[C=]HOW",
        "multiple": True,
        "help": "What a hole in an input means: hold, backward if a row's value held since the "
        "row before, zero, interpolate, estimate to leave it to the fit, or split to end the run. "
        "For all inputs, or for one as in dose=zero. May be repeated.",
    },
    "drop_repeats": {
        "metavar": "A,B",
        "multiple": True,
        "help": "States whose repeated values are a slow sensor's held reading, not samples.",
    },
    "unwrap": {
        "metavar": "NAME=PERIOD",
        "multiple": True,
        "help": "A state or input that wraps around, as in heading=360. May be repeated.",
    },
    "accuracy": {
        "metavar": "A=COLUMN",
        "multiple": True,
        "help": "Column of a state's standard deviations, as in c=c_sd. May be repeated.",
    },
    "limits": {
        "metavar": "A=LOW:HIGH",
        "multiple": True,
        "help": "A state's limits, as in c=1: or c=:400. A sample at or beyond one, or a cell such "
        "as BLQ, says only that it was beyond. May be repeated.",
    },
    "skip_empty_rows": {
        "is_flag": True,
        "help": "With no time column, do not take an empty row for a step.",
    },
    "dates": {
        "metavar": "ORDER",
        "help": "day-first, month-first, year-first, or a format such as '%y%m%d %H%M'.",
    },
    "timezone": {"metavar": "ZONE", "help": "Zone of local time stamps, such as Europe/Berlin."},
    "encoding": {
        "metavar": "NAME",
        "help": "Text encoding, such as cp1251.  [default: UTF-8, UTF-16 or cp1252]",
    },
    "delimiter": {
        "metavar": "CHAR",
        "help": "Separator: a character, 'tab' or 'space'.  [default: detected]",
    },
    "decimal": {"metavar": "CHAR", "help": "Decimal mark: '.' or ','.  [default: detected]"},
    "header": {
        "metavar": "LINE",
        "type": int,
        "help": "Line that holds the column names, or 0 for none.  [default: detected]",
    },
    "sheet": {"metavar": "NAME", "help": "Sheet of a workbook: its name, or its number from 1."},
}


def reading_options(command: Callable[..., Any], but: str = "") -> Callable[..., Any]:
    """Add every reading flag. The command gets those that were given as one dict, `reading`."""
    return _with_flags(command, [name for name in _OPTIONS if name != but])


def live_reading_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """As `reading_options`, but only those that have a meaning for one row at a time."""
    names = "time missing skip_empty_rows dates timezone encoding delimiter decimal"
    return _with_flags(command, names.split())


def _with_flags(command: Callable[..., Any], names: list[str]) -> Callable[..., Any]:
    @functools.wraps(command)
    def with_reading(*args: Any, **values: Any) -> Any:
        flags = {name: values.pop(name) for name in names}
        given = {
            name: value
            for name, value in flags.items()
            if value is not None and value is not False and value != ()
        }
        return command(*args, reading=given, **values)

    for name in reversed(names):
        click.option("--" + name.replace("_", "-"), **_OPTIONS[name])(with_reading)
    return with_reading


def load_logs(
    files: Sequence[FilePath],
    reading: Mapping[str, Any],
    *,
    model_dt: float | None = None,
    **defaults: Any,
) -> "list[Log]":
    """The runs in `files`. `defaults`, such as a fit's `states`, stand in for absent flags.

    `model_dt` is the step of a model that the logs are to test.
    """
    from sysid.reading.logs import read_logs, read_logs_for_model

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # They are notes too.
        if model_dt:
            return read_logs_for_model(list(files), model_dt, **{**defaults, **reading})
        return read_logs(list(files), **{**defaults, **reading})


def summary_lines(logs: "Sequence[Log]") -> list[str]:
    """What was read: rows, dt, the share measured per state, and all skipped or assumed."""
    import numpy as np

    first, lengths = logs[0], [len(log.states) for log in logs]
    measured = sum(np.isfinite(log.states).sum(axis=0) for log in logs) / np.sum(lengths)
    span = " to ".join(f"{length:,}" for length in sorted({min(lengths), max(lengths)}))
    runs = f" in {len(logs):,} runs of {span}" if len(logs) > 1 else ""
    width = max(map(len, first.state_names))
    exact = "" if first.times is None else " at exact times"
    lines = [f"Read {sum(lengths):,} rows{exact}{runs}, dt = {first.dt:.6g}{_clock_text(logs)}"]
    shares = [_percent(share) for share in measured]
    if len(shares) > _MOST_LINES and len(set(shares)) == 1:
        lines.append(f"  states {', '.join(first.state_names)}: each {shares[0]} measured")
    else:
        for name, share in zip(first.state_names, shares, strict=True):
            lines.append(f"  state  {name:<{width}}  {share:>6} measured")
    if len(first.input_names) > _MOST_LINES:
        lines.append(f"  inputs {', '.join(first.input_names)}")
    else:
        lines += [f"  input  {name}" for name in first.input_names]
    notes = list(dict.fromkeys(note for log in logs for note in log.notes))
    lines += [f"  note   {note}" for note in notes]
    return lines


def _clock_text(logs: "Sequence[Log]") -> str:
    """The unit of dt, the time covered and when it began, as far as they are known."""
    from sysid.data.clock import duration_text, stamp_text
    from sysid.data.log import elapsed

    start, unit = logs[0].start, logs[0].time_unit
    if unit is None:
        return ""
    covered = duration_text(sum(elapsed(log)[-1] for log in logs), unit)
    since = f" from {stamp_text(start, unit)}" if isinstance(start, datetime | time) else ""
    return f" {unit}, covering {covered}{since}"


def _percent(share: float) -> str:
    """Never rounded to 0% or 100% unless it is exactly that."""
    if 0 < share < 0.001:
        return "<0.1%"
    return f"{share:.0%}" if share in (0, 1) else f"{min(share, 0.999):.1%}"
