"""The report's other figures: residuals, poles and convergence."""

import math
from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from sysid.fitting.fit import Fit
from sysid.fitting.validation import Validation
from sysid.views.style import BLUE, COLOURS, GREY, ORANGE, SKY, literal, new_figure, tidy
from sysid.views.summary import SIGNIFICANT
from sysid.views.time_axis import Timeline


def plot_residuals(check: Validation, states: Sequence[int]) -> Figure:
    """A row for each of `states`: its residuals, and their correlation with the past."""
    inputs, timeline = check.model.input_names, Timeline(check.logs)
    widths = [2, 1, 1] if inputs else [2, 1]
    figure = new_figure(10, 0.9 + 1.6 * len(states))
    grid = figure.subplots(len(states), len(widths), width_ratios=widths, squeeze=False)
    lags = np.arange(1, len(check.autocorrelation) + 1)
    for k, (series, auto, *cross) in zip(states, grid, strict=True):
        timeline.frame(tidy(series))
        timeline.dots(series, check.residuals[:, k], color=BLUE)
        name = literal(check.model.sensor_names[k], 40)
        series.set_title(name, loc="left", fontsize=10, weight="bold")
        chance = -ndtri(SIGNIFICANT / 2) / math.sqrt(np.isfinite(check.residuals[:, k]).sum())
        for axes in (auto, *cross):
            tidy(axes).axhspan(-chance, chance, color=SKY, alpha=0.3, linewidth=0)
            axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 5]))
        auto.bar(lags, np.nan_to_num(check.autocorrelation[:, k]), width=0.6, color=BLUE)
        auto.use_sticky_edges = False
        for axes in cross:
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
