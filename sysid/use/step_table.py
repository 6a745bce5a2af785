"""What a step in each input does to each sensor, in a process engineer's terms."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sysid.common.checks import Array
from sysid.common.policy import POLICY
from sysid.data.model import Model
from sysid.kernel.system import FIRST_ORDER
from sysid.posing.rows import delays
from sysid.result.record import FitRecord, longest_run
from sysid.uncertainty.delta import error_steps, propagated_variance
from sysid.uncertainty.intervals import gain_table, pole_table
from sysid.uncertainty.responses import step_responses

if TYPE_CHECKING:
    import pandas as pd

_FIGURES = "gain", "dead_time", "time_constant", "slope"
_GAIN, _DEAD_TIME, _TIME_CONSTANT, _SLOPE, _STATED_DEAD_TIME = range(len(_FIGURES) + 1)
# The shares of its gain at which a response is timed. A parabola doubles its time at the second.
_MARKS = np.array([POLICY.flat_response, 4 * POLICY.flat_response, 1 - 1 / math.e])[:, None, None]
_EVERY_STEP, _LATER, _SETTLED = 200, 200, 10  # steps; more, spread out; and time constants in all
_NONE = 1e-9  # of a response, for a mode that has no part in it


def step_table(fit: FitRecord, quantile: float) -> "pd.DataFrame":
    import pandas as pd

    model = fit.model
    integrating, unstable = _lasting_modes(fit, quantile)
    steps = _steps(model)
    left = 1 - step_responses(_prompt(model), steps) / _gains(model)  # of the way to the gain
    values, half_widths = _figures(fit, steps, left, quantile)

    cases = {
        "unstable": unstable,
        "integrates": integrating,
        "undetermined": np.isinf(half_widths[_GAIN]),
        "no effect": ~np.isfinite(left).all(axis=0),
        "no clear effect": half_widths[_GAIN] > np.abs(values[_GAIN]),
    }
    note = np.select(list(cases.values()), list(cases), "")
    for figures in values, half_widths:  # with no gain to measure it by, no start counts as flat
        figures[_DEAD_TIME] = np.where(note == "", figures[_DEAD_TIME], figures[_STATED_DEAD_TIME])
    table = np.array([values, *_limits(fit, values, half_widths)])
    table[:, _SLOPE, note != "integrates"] = np.nan
    table[:, _TIME_CONSTANT, note != ""] = np.nan
    table[:, _GAIN, unstable | integrating] = np.nan
    table[:, _DEAD_TIME, note == "no effect"] = np.nan
    endless = np.copysign(np.inf, values[_SLOPE])
    table[0, _GAIN] = np.where(note == "integrates", endless, table[0, _GAIN])
    columns = {
        name + end: table[side, k].ravel()
        for k, name in enumerate(_FIGURES)
        for side, end in enumerate(("", "_low", "_high"))
    }
    overshoot = np.where(note == "", np.maximum(-left.min(axis=0), 0).round(12), np.nan)
    names = model.sensor_names, model.input_names
    index = pd.MultiIndex.from_product(names, names=["sensor", "input"])
    return pd.DataFrame(columns | {"overshoot": overshoot.ravel(), "note": note.ravel()}, index)


def _figures(
    fit: FitRecord, steps: np.ndarray, left: Array, quantile: float
) -> tuple[Array, Array]:
    """Each figure for each sensor and input, and half the width of its interval."""
    model, fitted = fit.model, fit.fitted
    crossing, place = np.unique(steps[_brackets(left)], return_inverse=True)
    place = place.reshape(2, len(_MARKS), *model.D.shape)
    # Under a linear hold a model's step has begun to rise a row before.
    head_start = 0.5 * (fitted.holds == FIRST_ORDER)
    at_once = crossing[place[1, 0]] == 0  # the response has begun by the first row
    sensor_delays = delays(fit.settings, model.sensor_names)[:, None]
    # Dead times that lie too far apart are cut short in the model.
    depth = np.bincount(fitted.past_inputs[:, 0], minlength=len(model.delay))
    cut = np.maximum(fitted.dead_times(np.zeros(len(fitted.covariance))) - model.delay - depth, 0)

    def figures(change: Array) -> Array:
        moved, dead_times = fitted.model_with(change), fitted.dead_times(change)
        gains = _gains(moved)
        rest = 1 - step_responses(_prompt(moved), crossing) / gains
        marks = _crossed(crossing[place], np.take_along_axis(rest[None], place, axis=1))
        marks += head_start - np.where(cut > 0, depth, dead_times - model.delay)
        flat, stated = np.where(at_once, 0, _flat_start(*marks)), dead_times + sensor_delays
        times = model.dt * np.array([stated + flat, np.maximum(marks[-1] - flat, 0)])
        return np.array([gains, *times, _slopes(moved), model.dt * stated])

    values = figures(np.zeros(len(fitted.covariance)))
    variances = propagated_variance(figures, values, error_steps(fitted.covariance))
    half_widths = quantile * np.sqrt(variances)
    # A gain's own interval also knows of the entries that the log does not determine.
    high = (
        gain_table(model, fitted.model_covariance, quantile).high.to_numpy().reshape(model.D.shape)
    )
    half_widths[_GAIN] = np.where(np.isnan(high), half_widths[_GAIN], high - values[_GAIN])
    return values, half_widths


def _limits(fit: FitRecord, values: Array, half_widths: Array) -> tuple[Array, Array]:
    """A time constant's are symmetric in its logarithm. A delay that was found adds its range to
    both times, since the log fixes their sum far better than either."""
    low, high, model = values - half_widths, values + half_widths, fit.model
    time_constants = values[_TIME_CONSTANT]
    factors = np.exp(np.nan_to_num(half_widths[_TIME_CONSTANT] / time_constants))
    low[_TIME_CONSTANT], high[_TIME_CONSTANT] = time_constants / factors, time_constants * factors
    for name, ends in fit.delay_intervals.items():
        pairs = np.logical_or.outer(
            np.isin(model.sensor_names, name), np.isin(model.input_names, name)
        )
        earlier, later = model.dt * np.subtract(ends, fit.settings.delay.get(name, 0))
        low[_DEAD_TIME] += pairs * earlier
        high[_DEAD_TIME] += pairs * later
        low[_TIME_CONSTANT] -= pairs * later
        high[_TIME_CONSTANT] -= pairs * earlier
    times = [_DEAD_TIME, _TIME_CONSTANT]
    low[times] = np.maximum(low[times], 0)
    return low, high


def _prompt(model: Model) -> Model:
    return replace(model, delay=0 * model.delay)


def _gains(model: Model) -> Array:
    """Also where a mode that has no part in the response lies at 1."""
    if np.isfinite(gains := model.gains).all():
        return gains
    return model.C @ np.linalg.pinv(np.eye(len(model.A)) - model.A) @ model.B + model.D


def _brackets(left: Array) -> np.ndarray:
    """(2, marks, sensors, inputs): the two places between which each response passes each mark.
    It may wander at first, so for the lower marks that is the last time before it reaches 63%."""
    places = np.arange(len(left))[:, None, None, None]
    risen = np.argmax(left <= 1 - _MARKS[-1], axis=0)
    short = (left[:, None] > 1 - _MARKS) & (places < risen)
    after = np.max(short * (places + 1), axis=0)
    return np.array([np.maximum(after - 1, 0), after])


def _crossed(steps: np.ndarray, left: Array) -> Array:
    """When each mark is passed, between two steps: along an exponential, if it can be one."""
    straight = (left[0] - (1 - _MARKS)) / (left[0] - left[1])
    curved = np.log(left[0] / (1 - _MARKS)) / np.log(left[0] / left[1])
    return steps[0] + (steps[1] - steps[0]) * np.nan_to_num(np.where(left[1] > 0, curved, straight))


def _flat_start(begun: Array, under_way: Array, risen: Array) -> Array:
    """The dead time that states imitate, from the times at which a response passes the marks.

    It is that of the first-order lag through the first mark and the last. But no lag of first or
    second order starts more slowly than a parabola does, and they have no dead time. So it counts
    only as the parabola through the first two marks starts late, and fully once that is half of it.
    """
    share = -math.log(1 - POLICY.flat_response)  # of its time constant that a lag takes to begin
    of_a_lag = (begun - share * risen) / (1 - share)
    of_a_parabola = 2 * begun - under_way
    return np.maximum(np.minimum(of_a_lag, 2 * of_a_parabola), 0)


def _steps(model: Model) -> np.ndarray:
    moduli = np.abs(model.poles)
    last = _SETTLED / (1 - moduli.max(where=moduli < 1 - 1e-9, initial=0)) + len(model.A)
    later = np.geomspace(_EVERY_STEP, last, _LATER) if last > _EVERY_STEP else np.zeros(1)
    return np.union1d(np.arange(min(last, _EVERY_STEP)), np.rint(later)).astype(int)


def _residues(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The poles as the model lists them, and each one's part in the response to a pulse."""
    poles, right = np.linalg.eig(model.A)
    order = np.lexsort((-poles.imag, -np.abs(poles)))
    pushes = np.linalg.pinv(right, rcond=1e-30) @ model.B
    return poles[order], np.einsum("ik,kj->kij", model.C @ right, pushes)[order]


def _slopes(model: Model) -> Array:
    """Of the ramp that the mode nearest to 1 draws."""
    poles, residues = _residues(model)
    return np.asarray(residues[np.abs(poles - 1).argmin()].real / model.dt)


def _lasting_modes(fit: FitRecord, quantile: float) -> tuple[np.ndarray, np.ndarray]:
    """The pairs with one mode that the log cannot tell from an integrator, and those that grow."""
    poles, residues = _residues(fit.model)
    part = np.abs(residues) > _NONE * np.abs(residues).sum(axis=0)
    table, away = pole_table(fit.model, fit.covariance, quantile), np.abs(poles - 1)
    reach, turns = (table.modulus_high - table.modulus).to_numpy(), away * longest_run(fit)
    still = (turns < 1) & ~(away > POLICY.integrator_margin * reach + _NONE)
    still |= (turns < POLICY.slow_mode) & (away <= reach)
    count = part[still].sum(axis=0)
    return count == 1, part[~still & (np.abs(poles) >= 1)].any(axis=0) | (count > 1)
