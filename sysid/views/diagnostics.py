"""The report's other figures: residuals, poles, step responses and convergence."""

import math
from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from sysid.common.checks import Array
from sysid.data.model import Model
from sysid.fitting.fit import Fit
from sysid.fitting.validation import Validation
from sysid.views.style import BLUE, COLOURS, GREY, ORANGE, SKY, literal, new_figure, tidy
from sysid.views.summary import SIGNIFICANT
from sysid.views.time_axis import Timeline, time_axis

STEP_STATES, STEP_INPUTS = 8, 5  # the most that the grid of step responses shows
_STEP_POINTS = 400


def plot_residuals(check: Validation, states: Sequence[int]) -> Figure:
    """A row for each of `states`: its residuals, and their correlation with the past."""
    inputs, timeline = check.model.input_names, Timeline(check.logs)
    widths = [2, 1, 1] if inputs else [2, 1]
    figure = new_figure(10, 0.9 + 1.6 * len(states))
    grid = figure.subplots(len(states), len(widths), width_ratios=widths, squeeze=False)
    lags = np.arange(1, len(check.autocorrelation) + 1)
    for k, (series, own, *across) in zip(states, grid, strict=True):
        timeline.frame(tidy(series))
        timeline.dots(series, check.residuals[:, k], color=BLUE)
        name = literal(check.model.sensor_names[k], 40)
        series.set_title(name, loc="left", fontsize=10, weight="bold")
        chance = -ndtri(SIGNIFICANT / 2) / math.sqrt(np.isfinite(check.residuals[:, k]).sum())
        for axes in (own, *across):
            tidy(axes).axhspan(-chance, chance, color=SKY, alpha=0.3, linewidth=0)
            axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 5]))
        own.bar(lags, np.nan_to_num(check.autocorrelation[:, k]), width=0.6, color=BLUE)
        own.use_sticky_edges = False
        for axes in across:
            axes.set_prop_cycle(color=COLOURS if len(inputs) <= len(COLOURS) else [GREY])
            lines = axes.plot(lags, check.input_correlation[:, k], linewidth=1.1)
    titles = ("", "autocorrelation", "correlation with inputs")
    below = (timeline.label, "lag in samples", "lag in steps")
    for top, bottom, title, label in zip(grid[0], grid[-1], titles, below, strict=False):
        top.set_title(title, fontsize=10)
        bottom.set_xlabel(label, fontsize=9)
    if 0 < len(inputs) <= len(COLOURS):
        names = [literal(name, 24) for name in inputs]
        figure.legend(lines, names, loc="outside upper right", ncols=3, frameon=False, fontsize=9)
    return figure


def plot_poles(fit: Fit) -> Figure:
    """The unit circle, and a close view with 95% intervals."""
    poles = fit.pole_intervals()
    figure = new_figure(10, 4)
    whole, close = figure.subplots(1, 2, width_ratios=[2, 3])
    spans = [
        np.nan_to_num((poles[f"{part}_high"] - poles[part]).to_numpy(), posinf=0).clip(0, 2)
        for part in ("real", "imag")
    ]
    close.errorbar(poles["real"], poles["imag"], spans[1], spans[0], "none", ecolor=SKY, capsize=3)
    for axes in (whole, close):
        colours = np.where(poles["modulus"] > 1, ORANGE, BLUE)
        tidy(axes).scatter(poles["real"], poles["imag"], c=colours, marker="x", zorder=3)
        axes.add_artist(Circle((0, 0), 1, fill=False, color=GREY, linewidth=1))
        axes.set_xlabel("real part", fontsize=9)
    reach = 1.1 * max(1, poles["modulus"].max())
    whole.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    whole.set_ylabel("imaginary part", fontsize=9)
    whole.set_title("the unit circle", fontsize=10)
    close.update_datalim([(1, 0)])
    close.margins(0.1)
    close.set_aspect("equal", adjustable="datalim")
    close.set_title("close view, with 95% intervals", fontsize=10)
    return figure


def plot_steps(fit: Fit, last: int) -> Figure:
    """Each measured state for `last` steps after a unit step in each input."""
    model = fit.model
    steps, responses = step_responses(model, last)
    unit, label = time_axis(model.dt, last, fit.logs[0].time_unit)
    unknown = np.isinf(fit.gain_intervals()["high"].to_numpy()).reshape(len(model.C), -1)
    rows, columns = min(len(model.C), STEP_STATES), min(model.B.shape[1], STEP_INPUTS)
    figure = new_figure(10, 0.7 + rows * (3 if rows == 1 else 1.9 if rows < 4 else 1.3))
    grid = figure.subplots(rows, columns, sharex=True, squeeze=False)
    gains = model.gains if abs(model.poles[0]) < 1 else None
    for (i, j), axes in np.ndenumerate(grid):
        marker = "o" if len(steps) <= 40 else ""
        tidy(axes).plot(steps * unit, responses[:, i, j], color=BLUE, marker=marker, markersize=3)
        if unknown[i, j]:
            axes.text(0.5, 0.3, "not determined", transform=axes.transAxes, ha="center", c=ORANGE)
        elif gains is not None:
            axes.axhline(gains[i, j], color=GREY, linestyle="--", linewidth=0.9)
        if i == 0:
            name = literal(model.input_names[j], 80 // columns)
            axes.set_title(f"step in {name}", fontsize=10, pad=14)
        if j == 0:
            axes.set_ylabel(literal(model.sensor_names[i], 24 if rows < 4 else 14), fontsize=9)
        if i == rows - 1:
            axes.set_xlabel(label, fontsize=9)
    figure.align_ylabels()
    return figure


def step_spans(model: Model, longest: int) -> list[int]:
    """Steps until the responses settle or plainly run away, but not beyond the `longest` run.

    A second, shorter span follows if a slow pole would hide a fast rise.
    """
    rate = abs(math.log(max(abs(model.poles[0]), 1e-3)))
    span = (5 if abs(model.poles[0]) < 1 else 3) / max(rate, 1e-12)
    last = max(math.ceil(min(span + 2 * model.hidden, longest)), 10) + model.delay.max()
    sizes = np.abs(step_responses(model, last)[1])
    early = sizes[: len(sizes) // 30 + 1].max(axis=0) > 0.5 * sizes.max(axis=0)
    return [last, last // 20] if last >= 200 and early.any() else [last]


def step_responses(model: Model, last: int) -> tuple[np.ndarray, Array]:
    """A few hundred steps up to `last`, and the responses (steps, sensors, inputs) at them."""
    stride = math.ceil(last / _STEP_POINTS)
    steps, (n, m) = np.arange(0, last + 1, stride), model.B.shape
    held = np.block([[model.A, model.B], [np.zeros((m, n)), np.eye(m)]])
    leap, read = np.linalg.matrix_power(held, stride), np.hstack([model.C, model.D])
    responses = np.zeros((len(steps), len(read), m))
    for j, delay in enumerate(model.delay):
        state = np.linalg.matrix_power(held, -delay % stride)[:, n + j]
        for at in np.flatnonzero(steps >= delay):
            responses[at, :, j], state = read @ state, leap @ state
    return steps, responses


def plot_convergence(fit: Fit) -> Figure:
    history = fit.history
    figure = new_figure(10, 3)
    titles = {
        "objective": "optimal value of the round",
        "gap": "gap tr(X − YYᵀ)",
        "violation": "residual of the dynamics",
    }
    panels: Sequence[Axes] = figure.subplots(1, len(titles))
    for axes, (name, title), colour in zip(panels, titles.items(), cycle(COLOURS)):
        values = history[name].to_numpy()
        tidy(axes).plot(history["round"], values, color=colour, marker="o", markersize=3)
        positive = values[values > 0]
        if len(positive) and positive.max() > 30 * positive.min():
            axes.set_yscale("log", nonpositive="mask")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.set_title(title, fontsize=10)
        axes.set_xlabel("round", fontsize=9)
    return figure
