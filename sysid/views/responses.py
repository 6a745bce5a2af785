"""Bode plots and step responses, with their 95% bands."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator
from numpy.typing import ArrayLike

from sysid.common.checks import Array, whole_number
from sysid.common.errors import InputError
from sysid.data.model import Model
from sysid.fitting.fit import Fit
from sysid.result.record import longest_run, quantile
from sysid.uncertainty.responses import Channels, bode, step_errors, step_responses
from sysid.use.series import checked_frequencies
from sysid.views.style import BLUE, GREY, ORANGE, SKY, literal, new_figure, tidy
from sysid.views.time_axis import time_axis

STEP_STATES, BODE_STATES, MOST_INPUTS = 8, 4, 5  # that a grid shows unless others are named
_MOST_POINTS, _LEAST_POINTS = 400, 30
_WORK = 2e10  # points × responses × entries², which a large model's band may cost: about a second

Names = Sequence[str] | None


def plot_steps(
    fit: Fit, steps: int | None = None, *, states: Names = None, inputs: Names = None
) -> Figure:
    """Each measured state after a unit step in each input, with its 95% band.

    By default it runs until the responses settle. `states` and `inputs` pick channels by name.
    """
    shown = _channels(fit, states, inputs, STEP_STATES)
    model, rows, columns = fit.model, *map(len, shown)
    last = (
        step_spans(model, longest_run(fit))[0]
        if steps is None
        else whole_number("steps", steps, least=1)
    )
    at, coarse = _spaced(last, _MOST_POINTS), _spaced(last, _affordable(fit, shown))
    with np.errstate(all="ignore"):  # an unstable model may overflow
        lines, centres = (
            step_responses(model, k)[:, shown.sensors][..., shown.inputs] for k in (at, coarse)
        )
        halves = quantile(fit) * step_errors(model, fit.fitted.model_covariance, coarse, shown)
    unit, label = time_axis(model.dt, last, fit.logs[0].time_unit)
    figure = new_figure(10, 0.7 + rows * (3 if rows == 1 else 1.9 if rows < 4 else 1.3))
    grid = figure.subplots(rows, columns, sharex=True, squeeze=False)
    for (i, j), axes in np.ndenumerate(grid):
        marker = "o" if len(at) <= 40 else ""
        tidy(axes).plot(at * unit, lines[:, i, j], color=BLUE, marker=marker, markersize=3)
        has_band = _band(axes, coarse * unit, centres[:, i, j], halves[:, i, j])
        if has_band and abs(model.poles[0]) < 1:
            gain = model.gains[shown.sensors[i], shown.inputs[j]]
            axes.axhline(gain, color=GREY, linestyle="--", linewidth=0.9)
    names = [literal(model.sensor_names[i], 24 if rows < 4 else 14) for i in shown.sensors]
    return _labelled(figure, grid, names, _titles("step in", model, shown), label)


def plot_bode(
    fit: Fit, frequencies: ArrayLike | None = None, *, states: Names = None, inputs: Names = None
) -> Figure:
    """The gain and the phase from each input to each measured state, with their 95% bands.

    `frequencies` are in radians for each unit of time. `states` and `inputs` pick channels by name.
    """
    shown = _channels(fit, states, inputs, BODE_STATES)
    model = fit.model
    rows, columns = len(shown.sensors), len(shown.inputs)
    at = np.sort(
        checked_frequencies(fit, frequencies, _affordable(fit, shown) // 2 + _LEAST_POINTS)
    )
    response = bode(model, fit.fitted.model_covariance, at, shown)
    reach = quantile(fit)
    figure = new_figure(10, 0.7 + rows * (4.2 if rows == 1 else 2.8))
    grid = figure.subplots(
        2 * rows, columns, sharex=True, squeeze=False, height_ratios=[3, 2] * rows
    )
    for (i, j), of_gain in np.ndenumerate(grid[::2]):
        gain, gain_error, phase, phase_error = (part[:, i, j] for part in response)
        tidy(of_gain).set_xscale("log")
        of_phase = tidy(grid[2 * i + 1, j])
        if gain.any():
            of_gain.set_yscale("log", nonpositive="clip")
            of_phase.plot(at, phase, color=BLUE)
        of_gain.plot(at, gain, color=BLUE)
        if _band(of_gain, at, gain, reach * gain_error):
            _band(of_phase, at, phase, np.minimum(reach * phase_error, 180))
        of_phase.yaxis.set_major_locator(
            MultipleLocator(_round_angle(np.ptp(of_phase.get_ylim()) / 4))
        )
        of_gain.set_xmargin(0)
        of_phase.set_xmargin(0)
    names = [f"{literal(model.sensor_names[i], 18)}\ngain" for i in shown.sensors]
    sides = [label for name in names for label in (name, "phase (°)")]
    label = f"frequency (rad/{fit.logs[0].time_unit or 'unit of time'})"
    return _labelled(figure, grid, sides, _titles("from", model, shown), label)


def step_spans(model: Model, longest: int) -> list[int]:
    """Steps until the responses settle or plainly run away, but not beyond the `longest` run.

    A second, shorter span follows if a slow pole would hide a fast rise.
    """
    rate = abs(math.log(max(abs(model.poles[0]), 1e-3)))
    span = (5 if abs(model.poles[0]) < 1 else 3) / max(rate, 1e-12)
    last = max(math.ceil(min(span + 2 * model.hidden, longest)), 10) + int(model.delay.max())
    sizes = np.abs(step_responses(model, _spaced(last, _MOST_POINTS)))
    early = sizes[: len(sizes) // 30 + 1].max(axis=0) > 0.5 * sizes.max(axis=0)
    return [last, last // 20] if last >= 200 and early.any() else [last]


def _channels(fit: Fit, states: Names, inputs: Names, most_states: int) -> Channels:
    if not isinstance(fit, Fit):
        raise InputError("A plot of responses needs the Fit that identify or load gave.")
    if not fit.model.input_names:
        raise InputError("The model has no inputs, so it has no response to plot.")

    def positions(option: str, wanted: Names, names: Sequence[str], most: int) -> list[int]:
        chosen = names[:most] if wanted is None else [wanted] if isinstance(wanted, str) else wanted
        if not len(chosen) or not set(chosen) <= set(names):
            raise InputError(f"{option} must be among {list(names)}, not {wanted!r}.")
        return [names.index(name) for name in chosen]

    return Channels(
        positions("states", states, fit.model.sensor_names, most_states),
        positions("inputs", inputs, fit.model.input_names, MOST_INPUTS),
    )


def _affordable(fit: Fit, shown: Channels) -> int:
    each = len(shown.sensors) * len(shown.inputs) * fit.fitted.model_covariance.size
    return int(np.clip(_WORK / each, _LEAST_POINTS, _MOST_POINTS))


def _spaced(last: int, points: int) -> np.ndarray:
    return np.append(np.arange(0, last, math.ceil(last / points)), last)


def _band(axes: Axes, x: Array, centre: Array, half: Array) -> bool:
    """Draw a band, and say whether there was one. A wide band may leave the panel, so that the line
    can still be read."""
    if np.isinf(half).any():
        axes.text(0.5, 0.3, "not determined", transform=axes.transAxes, ha="center", c=ORANGE)
        return False
    logarithmic, (bottom, top) = axes.get_yscale() == "log", axes.get_ylim()
    reach = (bottom / 10, top * 10) if logarithmic else (2 * bottom - top, 2 * top - bottom)
    ends = np.clip([centre - half, centre + half], *reach if centre.any() else (-np.inf, np.inf))
    axes.fill_between(x, *ends, color=SKY, alpha=0.35, linewidth=0)
    return True


def _round_angle(least: float) -> float:
    angles = (angle for angle in (1, 5, 15, 45, 90, 180) if angle >= least)
    return next(angles, 360 * math.ceil(least / 360))


def _titles(verb: str, model: Model, shown: Channels) -> list[str]:
    return [
        f"{verb} {literal(model.input_names[j], 80 // len(shown.inputs))}" for j in shown.inputs
    ]


def _labelled(
    figure: Figure, grid: np.ndarray, rows: Sequence[str], columns: Sequence[str], below: str
) -> Figure:
    for axes, name in zip(grid[:, 0], rows, strict=True):
        axes.set_ylabel(name, fontsize=9)
    for top, bottom, name in zip(grid[0], grid[-1], columns, strict=True):
        top.set_title(name, fontsize=10, pad=14)
        bottom.set_xlabel(below, fontsize=9)
    figure.align_ylabels()
    return figure
