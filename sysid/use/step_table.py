"""What a step in each input does to each sensor, in a process engineer's terms."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sysid.common.checks import Array
from sysid.common.policy import POLICY
from sysid.data.model import Model
from sysid.result.record import FitRecord, longest_run
from sysid.uncertainty.covariance import directions
from sysid.uncertainty.intervals import gain_table, pole_table
from sysid.uncertainty.responses import step_responses
from sysid.use.fitted import binding_of
from sysid.use.variations import Variations

if TYPE_CHECKING:
    import pandas as pd

_NUDGE = 1e-4  # of a standard error
_EVERY_STEP, _LATER, _SETTLED = 200, 200, 10  # steps; more, spread out; and time constants in all
_NONE = 1e-9  # of a response, for a mode that has no part in it


def step_table(fit: FitRecord, quantile: float) -> "pd.DataFrame":
    import pandas as pd

    model, near, names = fit.model, Variations(fit), (fit.model.sensor_names, fit.model.input_names)
    integrating, unstable = _lasting_modes(fit, quantile)
    steps = _steps(model)
    left = 1 - step_responses(_prompt(model), steps) / _gains(model)
    after = np.argmax(left <= 1 / math.e, axis=0)
    crossing, place = np.unique(steps[[np.maximum(after - 1, 0), after]], return_inverse=True)
    binding, place = binding_of(fit), place.reshape(2, *after.shape)
    # Under a linear hold a model's step has begun to rise a row before.
    head_start = 0.5 * np.equal(binding.holds, "linear") if binding and binding.holds else 0

    def figures(change: Array) -> Array:
        moved, dead = near.model(change), near.dead_times(change)
        gains = _gains(moved)
        rest = np.take_along_axis(1 - step_responses(_prompt(moved), crossing) / gains, place, 0)
        rise = _crossed(crossing[place], rest) + head_start - (dead - dead_before)
        return np.array([gains, dead * model.dt, np.maximum(rise, 0) * model.dt, _slopes(moved)])

    zero = np.zeros(len(near.covariance))
    dead_before = model.delay + np.c_[[fit.settings.delay.get(name, 0) for name in names[0]]]
    values, finite = figures(zero), np.where(np.isinf(near.covariance), 0, near.covariance)
    squares = (((figures(_NUDGE * row) - values) / _NUDGE) ** 2 for row in directions(finite))
    half = quantile * np.sqrt(sum(squares, 0 * values))
    by_entries = (
        gain_table(model, fit._joint_covariance, quantile).high.to_numpy().reshape(after.shape)
    )
    half[0] = np.where(np.isnan(by_entries), half[0], by_entries - values[0])
    low, high = values - half, values + half
    low[1], spread = np.maximum(low[1], 0), np.exp(np.nan_to_num(half[2] / values[2]))
    low[2], high[2] = values[2] / spread, values[2] * spread
    for name, ends in fit.delay_intervals.items():
        pairs = np.logical_or.outer(*(np.equal(among, name) if among else [] for among in names))
        shifts = model.dt * np.subtract(ends, fit.settings.delay.get(name, 0))
        low[1], high[1] = low[1] + pairs * shifts[0], high[1] + pairs * shifts[1]

    cases = {
        "unstable": unstable,
        "integrates": integrating,
        "undetermined": np.isinf(half[0]),
        "no effect": ~np.isfinite(left).all(axis=0),
        "no clear effect": half[0] > np.abs(values[0]),
    }
    note = np.select(list(cases.values()), list(cases), "")
    table = np.array([values, low, high])
    table[:, 3, note != "integrates"] = np.nan
    table[:, 2, note != ""] = np.nan
    table[:, 0, unstable | integrating] = np.nan
    table[:, 1, note == "no effect"] = np.nan
    table[0, 0] = np.where(note == "integrates", np.copysign(np.inf, values[3]), table[0, 0])
    columns = {
        name + end: table[side, k].ravel()
        for k, name in enumerate(("gain", "dead_time", "time_constant", "slope"))
        for side, end in enumerate(("", "_low", "_high"))
    }
    overshoot = np.where(note == "", np.maximum(-left.min(axis=0), 0).round(12), np.nan)
    index = pd.MultiIndex.from_product(names, names=["sensor", "input"])
    return pd.DataFrame(columns | {"overshoot": overshoot.ravel(), "note": note.ravel()}, index)


def _prompt(model: Model) -> Model:
    return replace(model, delay=0 * model.delay)


def _gains(model: Model) -> Array:
    """Also where a mode that has no part in the response lies at 1."""
    if np.isfinite(gains := model.gains).all():
        return gains
    return model.C @ np.linalg.pinv(np.eye(len(model.A)) - model.A) @ model.B + model.D


def _crossed(steps: np.ndarray, left: Array) -> Array:
    """When 1/e of the way is left, between two steps: along an exponential, if it can be one."""
    straight = (left[0] - 1 / math.e) / (left[0] - left[1])
    curved = (np.log(left[0]) + 1) / np.log(left[0] / left[1])
    return steps[0] + (steps[1] - steps[0]) * np.nan_to_num(np.where(left[1] > 0, curved, straight))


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
