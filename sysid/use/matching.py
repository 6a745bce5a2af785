"""A user's log or table of inputs, matched to a fit's channels, unit of time and step."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sysid.common.checks import Array, finite_array, whole_number
from sysid.common.errors import InputError
from sysid.data.limits import check_size
from sysid.data.log import Log, at_step, in_time_unit, same_step, with_channels
from sysid.data.model import Model
from sysid.data.names import are_default, in_order, places_of
from sysid.model.fitted import NEW_RUN
from sysid.result.record import FitRecord


def matched(fit: FitRecord, runs: Sequence[Log]) -> tuple[Log, ...]:
    """With the fit's channels in its order, on its clock. A sensor's limits are the fit's unless
    the log states its own."""
    model, log = fit.model, runs[0]
    sensors = _places("state", model.sensor_names, log.state_names)
    inputs = _places("input", model.input_names, log.input_names)
    matched = []
    for run in runs:
        run = on_clock_of(fit, with_channels(run, sensors, inputs, like=fit.logs[0]))
        if fit.fitted.limits.keys() - run.limits.keys() and own_run(fit, run) == NEW_RUN:
            run = replace(run, limits={**fit.fitted.limits, **run.limits})
        matched.append(run)
    return tuple(matched)


def logged_inputs(fit: FitRecord, log: Log) -> Array:
    return log.inputs[:, _places("input", fit.model.input_names, log.input_names)]


def on_clock_of(fit: FitRecord, log: Log) -> Log:
    """A model in continuous time takes any step, and any model takes a log's own stamps."""
    log, dt = in_time_unit(log, fit.logs[0].time_unit), fit.model.dt
    if fit.fitted.continuous or log.times is not None:
        return log if log.dt == dt else at_step(log, dt)
    if not same_step(dt, log.dt):
        raise InputError(
            f"The model has dt={dt:g} but the log has dt={log.dt:g}. Give the log the "
            "model's step with dt (--dt)."
        )
    return log


def own_run(fit: FitRecord, log: Log) -> int:
    """Which of the fitted runs has these samples, if any."""
    for number, run in enumerate(fit.logs):
        if np.array_equal(run.states, log.states, equal_nan=True):
            return number
    return NEW_RUN


def checked_run(fit: FitRecord, run: Any) -> int:
    if whole_number("run", run, least=0) >= len(fit.logs):
        raise InputError(f"run must be below {len(fit.logs)}, the fit's runs, not {run}.")
    return int(run)


def future_inputs(model: Model, inputs: ArrayLike) -> Array:
    """From an array, a table or a dict by name; or, with no inputs, from the number of rows."""
    names, sensors = list(model.input_names), len(model.C)
    if np.isscalar(inputs) and not names:
        steps = whole_number("The number of steps to forecast", inputs, least=1)
        check_size(steps, sensors, 0, what="The forecast", cure="Forecast fewer steps.")
        return np.empty((steps, 0))
    if isinstance(inputs, Mapping):
        import pandas as pd

        try:
            inputs = pd.DataFrame(inputs)
        except ValueError:
            raise InputError("inputs by name must be lists of one length, a value a row.") from None
    future = finite_array("inputs", in_order("inputs", inputs, names))
    future = future[:, None] if future.ndim == 1 else future
    if future.ndim != 2 or future.shape[1] != len(names) or not len(future):
        cure = "" if names else " With no inputs, give the number of steps."
        raise InputError(
            f"inputs must have a row for each step ahead and a column for each of {names}, not the "
            f"shape {future.shape}.{cure}"
        )
    return future


def _places(kind: str, fitted: Sequence[str], given: Sequence[str]) -> list[int]:
    """Of the fit's channels among the log's. Only those with no names are taken by position."""
    if len(fitted) == len(given):
        places = {} if are_default(given) else places_of(fitted, given)
        if len(places) == len(fitted):
            return [places[name] for name in fitted]
        if not places and (are_default(given) or are_default(fitted)):
            return list(range(len(fitted)))
    raise InputError(
        f"The model has the {kind}s {list(fitted)}, but the log has {list(given)}. Give the same "
        "channels, or arrays without names in the model's order."
    )
