"""One logged run."""

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sysid.common.checks import Array, Mask, real_array
from sysid.common.errors import InputError
from sysid.data import clock, sampling
from sysid.data.names import channel_names, in_order

BY_ROW = ("states", "inputs", "times", "accuracy", "beyond", "unlogged")
_EVEN = 1e-6  # of a step: stamps that lie so near a grid differ from it only by their rounding


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Log:
    """States (T, n) and inputs (T, m) on a grid of step `dt`, or at their own `times`.

    NaN marks a state that was not measured. `inputs[t]` acts on `states[t + 1]`. A single channel
    may be given as a vector, and no inputs as None. `notes` lists what a reader skipped or assumed.

    `time_unit` is that of `dt`: "ns", "µs", "ms", "s", "min", "h" or "d". It is seconds if only
    `dt` ("50ms") or `start` shows that there is one. `start` is the time of row 0: a datetime, a
    time of day, or a number in that unit. Either is None where it is not known.

    Args:
        times: rising numbers, one for each row. `dt` is then the step of the fitted model, by
            default their median spacing.
        accuracy: each sample's standard deviation, or NaN where that is not known.
        limits: (lower, upper) by state. A sample at or beyond one says only that it was beyond.
        beyond: the same for single samples: −1 where the truth is at most the value that is given,
            and 1 where it is at least that.
        unlogged: True where an input is only a guess, such as an interpolation.
    """

    states: Array
    inputs: Array
    dt: float
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    notes: tuple[str, ...]
    start: clock.Stamp | None
    time_unit: str | None
    times: Array | None
    accuracy: Array | None
    limits: sampling.Limits
    beyond: sampling.Sides | None
    unlogged: Mask | None

    def __init__(
        self,
        states: ArrayLike,
        inputs: ArrayLike | None = None,
        dt: float | str | timedelta | None = None,
        *,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        notes: Sequence[str] = (),
        start: clock.Stamp | date | np.datetime64 | str | None = None,
        time_unit: str | None = None,
        times: ArrayLike | None = None,
        accuracy: ArrayLike | None = None,
        limits: sampling.Limits | None = None,
        beyond: ArrayLike | None = None,
        unlogged: ArrayLike | None = None,
    ) -> None:
        x = _time_series("states", states)
        u = _time_series("inputs", np.empty((len(x), 0)) if inputs is None else inputs)
        if len(u) != len(x):
            raise InputError(
                f"states has {len(x)} rows but inputs has {len(u)}. Time runs along axis 0, and "
                "both need one row per step (the last row of inputs acts on nothing)."
            )
        if len(x) < 2:
            raise InputError(f"A log needs at least 2 rows, not {len(x)}. Time runs along axis 0.")
        stamps = None if times is None else sampling.checked_times(times, len(x))
        if dt is None:
            dt = 1.0 if stamps is None else float(np.median(np.diff(stamps)))
        step, step_unit = clock.checked_duration("dt", dt)
        first = None if start is None else clock.checked_stamp(start)
        if time_unit is not None:
            time_unit = clock.checked_unit(time_unit)
        elif step_unit or isinstance(first, date | time):
            time_unit = "s"
        names = channel_names("state", _labels(states, state_names), x.shape[1])
        input_names = channel_names("input", _labels(inputs, input_names), u.shape[1])
        # Tables that go with the states or the inputs are matched to them by their labels.
        accuracy = in_order("accuracy", accuracy, _labels(states, None) or names)
        beyond = in_order("beyond", beyond, _labels(states, None) or names)
        unlogged = in_order("unlogged", unlogged, _labels(inputs, None) or input_names)
        self.__dict__.update(
            states=x,
            inputs=u,
            dt=clock.converted(step, step_unit, time_unit) if step_unit and time_unit else step,
            state_names=names,
            input_names=input_names,
            notes=tuple(notes),
            start=first,
            time_unit=time_unit,
            times=stamps,
            accuracy=None if accuracy is None else sampling.checked_accuracy(accuracy, x),
            limits={} if limits is None else sampling.checked_limits(limits, names),
            beyond=None if beyond is None else sampling.checked_sides(beyond, x),
            unlogged=None if unlogged is None else sampling.checked_cells(unlogged, u),
        )
        try:
            _stamp_at(self, len(x) - (stamps is not None))
        except OverflowError:
            raise InputError(
                f"{len(x):,} steps of dt = {self.dt:g} {time_unit} from {first} leave the "
                "calendar. Correct dt or time_unit."
            ) from None
        _refuse(np.isinf(x), "State", self.state_names, "infinite", "Use NaN for no measurement.")
        _refuse(np.isinf(u), "Input", self.input_names, "infinite", "Correct that value.")
        _refuse(np.isnan(u), "Input", self.input_names, "NaN", "Give inputs at every step.")
        if np.isnan(x).all():
            raise InputError("The log has no measured state: give at least one that is not NaN.")

    def __repr__(self) -> str:
        dated = isinstance(self.start, date | time)
        since = f" from {clock.stamp_text(self.start, None)}" if self.start and dated else ""
        step = f"{self.dt:g} {self.time_unit or ''}".rstrip()
        return (
            f"Log({len(self.states)} rows{since}{' at exact times' * (self.times is not None)}, "
            f"dt={step}, states={list(self.state_names)}, "
            f"inputs={list(self.input_names)}, {np.isfinite(self.states).mean():.0%} measured)"
        )


def as_runs(logs: Log | Iterable[Log]) -> tuple[Log, ...]:
    """One log or several, checked to be runs of the same system."""
    runs = tuple(logs) if isinstance(logs, Iterable) else (logs,)
    if not runs or not all(isinstance(run, Log) for run in runs):
        raise InputError("Pass a sysid.Log or a list of them; build one with Log or read_log.")
    if any(run.times is not None for run in runs):
        step = float(np.median([run.dt for run in runs]))
        runs = tuple(run if run.dt == step else at_step(run, step) for run in runs)
    first = runs[0]
    for number, run in enumerate(runs[1:], start=2):
        if (run.state_names, run.input_names) != (first.state_names, first.input_names):
            raise InputError(
                f"Run {number} has states {list(run.state_names)} and inputs "
                f"{list(run.input_names)}, but run 1 has {list(first.state_names)} and "
                f"{list(first.input_names)}. Give every run the same channels in the same order."
            )
        if run.time_unit and first.time_unit and run.time_unit != first.time_unit:
            raise InputError(
                f"Run {number} counts time in {run.time_unit} but run 1 in {first.time_unit}. "
                "Read them with one call of read_logs, or give them one time_unit."
            )
        if not same_step(run.dt, first.dt):
            raise InputError(
                f"Run {number} has dt={run.dt:g} but run 1 has dt={first.dt:g}. "
                "Put all runs on one grid with dt (--dt)."
            )
    return runs


def edited(log: Log, **fields: Any) -> Log:
    """With other values in these fields, which are not checked."""
    other = copy(log)
    vars(other).update(fields)
    return other


def at_step(log: Log, dt: float) -> Log:
    """The same rows at the same times, for a model of another step."""
    return replace(log, dt=dt, times=elapsed(log) if log.times is None else log.times)


def in_time_unit(log: Log, unit: str | None) -> Log:
    """The same log. Where either unit is not known, they are taken to agree."""
    if not (unit and log.time_unit) or unit == log.time_unit:
        return log
    factor = clock.converted(1.0, log.time_unit, unit)
    return replace(
        log,
        dt=clock.converted(log.dt, log.time_unit, unit),
        times=None if log.times is None else factor * log.times,
        start=factor * log.start if isinstance(log.start, float) else log.start,
        time_unit=unit,
    )


def with_channels(log: Log, states: list[int], inputs: list[int], *, like: Log) -> Log:
    """Its states and inputs at these places, under the names that another log has."""
    if (log.state_names, log.input_names) == (like.state_names, like.input_names):
        return log
    places = dict.fromkeys(("states", "accuracy", "beyond"), states)
    places |= dict.fromkeys(("inputs", "unlogged"), inputs)
    series = {name: getattr(log, name) for name in places}
    moved = {name: x[:, places[name]] for name, x in series.items() if x is not None}
    names = dict(zip((log.state_names[k] for k in states), like.state_names, strict=True))
    limits = {names[name]: ends for name, ends in log.limits.items()}
    return replace(
        log, **moved, limits=limits, state_names=like.state_names, input_names=like.input_names
    )


def elapsed(log: Log) -> Array:
    """The time of each row since the first."""
    return (
        log.dt * np.arange(len(log.states), dtype=float)
        if log.times is None
        else log.times - log.times[0]
    )


def uneven(runs: Sequence[Log]) -> bool:
    """Whether any row lies off the grid of `dt`."""
    return any(
        np.abs(np.diff(run.times) / run.dt - 1).max() > _EVEN
        for run in runs
        if run.times is not None
    )


def censored(log: Log) -> tuple[Array, sampling.Sides]:
    """The samples, with each limit in place of what lies beyond it, and on which side that is."""
    samples = log.states.copy()
    sides = np.zeros(samples.shape, np.int8) if log.beyond is None else log.beyond.copy()
    for name, ends in log.limits.items():
        k = log.state_names.index(name)
        for side, end in zip((-1, 1), ends, strict=True):
            if end is not None:
                rows = side * (log.states[:, k] - end) >= 0
                samples[rows, k], sides[rows, k] = end, side
    return samples, sides * (~np.isnan(samples))


def stated_limits(runs: Sequence[Log]) -> sampling.Limits:
    """Each sensor's, as the last run that has any for it states them."""
    return {name: ends for run in runs for name, ends in run.limits.items()}


def beyond_limits(runs: Sequence[Log]) -> Mask:
    """The samples of the runs, end to end, that say only that."""
    if all(run.beyond is None and not run.limits for run in runs):
        return np.zeros((sum(len(run.states) for run in runs), len(runs[0].state_names)), bool)
    return np.vstack([censored(run)[1] != 0 for run in runs])


def same_step(one: float, other: float) -> bool:
    """Steps estimated from jittery clocks never agree exactly, so allow 1%."""
    return abs(one - other) <= 0.01 * max(one, other)


def check_some_within_limits(runs: Sequence[Log]) -> None:
    """A sensor that only ever says "beyond" bounds the model from one side, and fixes nothing."""
    sampled, beyond = np.vstack([~np.isnan(run.states) for run in runs]), beyond_limits(runs)
    for k in np.flatnonzero(beyond.any(axis=0) & (beyond == sampled).all(axis=0)):
        raise InputError(
            f"Every sample of {runs[0].state_names[k]!r} lies at or beyond its limit, so none has "
            "a value to fit. Check the limit and its unit (limits, --limit), or leave that sensor "
            "out."
        )


def check_orientation(runs: Sequence[Log]) -> None:
    """Question runs that have far more states than rows, which no fit should be spent on."""
    rows, states = sum(len(run.states) for run in runs), len(runs[0].state_names)
    if states >= max(10, 2 * rows):
        raise InputError(
            f"The log has {rows} rows of {states:,} states, which cannot determine a model. Is the "
            "table the wrong way round? Time runs along axis 0, a row for each step and a column "
            "for each state: transpose it (states.T)."
        )


def excerpt(log: Log, rows: slice) -> Log:
    """Some consecutive rows of `log`. For other values, use `dataclasses.replace`."""
    start = _stamp_at(log, rows.indices(len(log.states))[0])
    series = {name: getattr(log, name) for name in BY_ROW}
    return replace(log, start=start, **{k: v[rows] for k, v in series.items() if v is not None})


def by_run(runs: Sequence[Log], series: np.ndarray) -> list[np.ndarray]:
    """Each run's part of an array that holds them end to end."""
    return np.split(series, np.cumsum([len(run.states) for run in runs])[:-1])


def row_text(runs: Sequence[Log], row: int) -> str:
    """A row of the runs laid end to end, as in "row index 7 (run 2, 2024-03-14 09:07:00)"."""
    ends = np.cumsum([len(run.states) for run in runs])
    number = int(np.searchsorted(ends, row, side="right"))
    run = runs[number]
    own_row = int(row - ends[number]) + len(run.states)
    details = [f"run {number + 1}"] if len(runs) > 1 else []
    if (stamp := _stamp_at(run, own_row)) is not None:
        details.append(clock.stamp_text(stamp, run.time_unit))
    elif run.time_unit:
        details.append(f"after {clock.duration_text(_since(run, own_row), run.time_unit, 4)}")
    return f"row index {row}" + (f" ({', '.join(details)})" if details else "")


def row_stamps(log: Log) -> np.ndarray:
    """ISO text for each row of a log that starts at a date or a time of day."""
    import pandas as pd

    start = log.start
    first = pd.Timestamp(
        datetime.combine(clock.ANY_DAY, start) if isinstance(start, time) else start
    )
    microseconds = clock.converted(1.0, log.time_unit or "s", "µs") * elapsed(log)
    stamps = first + pd.Index(np.rint(microseconds).astype("timedelta64[us]"))
    local = stamps.tz_localize(None).to_numpy()
    exact = (local.astype(f"datetime64[{unit}]") for unit in ("s", "ms", "us"))
    text = pd.Series(next(short for short in exact if np.all(short == local)).astype(str))
    if first.tzinfo:
        offsets = local - stamps.tz_convert(None).to_numpy()
        _, rows, which = np.unique(offsets, return_index=True, return_inverse=True)
        text += np.array([stamps[row].isoformat(timespec="seconds")[19:] for row in rows])[which]
    return (text.str[11:] if isinstance(start, time) else text).to_numpy()


def clock_fields(log: Log) -> dict[str, Any]:
    """The clock in a form that JSON can hold. `Log(..., **fields)` restores it."""
    return {"start": clock.stored_stamp(log.start), "time_unit": log.time_unit}


def _stamp_at(log: Log, row: int) -> clock.Stamp | None:
    return None if log.start is None else clock.later(log.start, _since(log, row), log.time_unit)


def _since(log: Log, row: int) -> float:
    return row * log.dt if log.times is None else float(log.times[row] - log.times[0])


def _time_series(name: str, values: ArrayLike) -> Array:
    array = real_array(name, values)
    if array.ndim not in (1, 2):
        raise InputError(f"{name} must have shape (steps, channels), not {array.shape}.")
    return array[:, None] if array.ndim == 1 else array


def _labels(table: object, names: Sequence[str] | None) -> Sequence[str] | None:
    """A data frame's column labels stand in for names that were not given."""
    columns = list(getattr(table, "columns", []))
    labelled = columns and all(isinstance(column, str) for column in columns)
    return columns if names is None and labelled else names


def _refuse(bad: Mask, kind: str, names: Sequence[str], fault: str, cure: str) -> None:
    if bad.any():
        row, column = np.unravel_index(bad.argmax(), bad.shape)
        raise InputError(f"{kind} {names[int(column)]!r} is {fault} at row index {row}. {cure}")
