"""One logged run."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sysid.common.checks import Array, Mask, positive_number, real_array
from sysid.common.errors import InputError
from sysid.data.names import channel_names


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Log:
    """States (T, n) and inputs (T, m) on a grid of step `dt`.

    NaN marks a state that was not measured. `inputs[t]` acts on `states[t + 1]`. A single channel
    may be given as a vector, and no inputs as None. `notes` lists what a reader skipped or assumed.
    """

    states: Array
    inputs: Array
    dt: float
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    notes: tuple[str, ...]

    def __init__(
        self,
        states: ArrayLike,
        inputs: ArrayLike | None = None,
        dt: float = 1.0,
        *,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        notes: Sequence[str] = (),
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
        self.__dict__.update(
            states=x,
            inputs=u,
            dt=positive_number("dt", dt),
            state_names=channel_names("state", _labels(states, state_names), x.shape[1]),
            input_names=channel_names("input", _labels(inputs, input_names), u.shape[1]),
            notes=tuple(notes),
        )
        _refuse(np.isinf(x), "State", self.state_names, "infinite", "Use NaN for no measurement.")
        _refuse(np.isinf(u), "Input", self.input_names, "infinite", "Correct that value.")
        _refuse(np.isnan(u), "Input", self.input_names, "NaN", "Give inputs at every step.")
        if np.isnan(x).all():
            raise InputError("The log has no measured state: give at least one that is not NaN.")

    def __repr__(self) -> str:
        return (
            f"Log({len(self.states)} rows, dt={self.dt:g}, states={list(self.state_names)}, "
            f"inputs={list(self.input_names)}, {np.isfinite(self.states).mean():.0%} measured)"
        )


def as_runs(logs: Log | Iterable[Log]) -> tuple[Log, ...]:
    """One log or several, checked to be runs of the same system."""
    runs = tuple(logs) if isinstance(logs, Iterable) else (logs,)
    if not runs or not all(isinstance(run, Log) for run in runs):
        raise InputError("Pass a sysid.Log or a list of them; build one with Log or read_log.")
    first = runs[0]
    for number, run in enumerate(runs[1:], start=2):
        if (run.state_names, run.input_names) != (first.state_names, first.input_names):
            raise InputError(
                f"Run {number} has states {list(run.state_names)} and inputs "
                f"{list(run.input_names)}, but run 1 has {list(first.state_names)} and "
                f"{list(first.input_names)}. Give every run the same channels in the same order."
            )
        if not same_step(run.dt, first.dt):
            raise InputError(
                f"Run {number} has dt={run.dt:g} but run 1 has dt={first.dt:g}. "
                "Put all runs on one grid with dt (--dt)."
            )
    return runs


def same_step(one: float, other: float) -> bool:
    """Steps estimated from jittery clocks never agree exactly, so allow 1%."""
    return abs(one - other) <= 0.01 * max(one, other)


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
