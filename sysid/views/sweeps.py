"""A sweep's errors, and the share of systems recovered, against the ratio."""

import json
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, PercentFormatter

from sysid.common.checks import positive_number
from sysid.common.errors import InputError
from sysid.views.style import COLOURS, GREY, INK, literal, new_figure, tidy

_RECOVERED = 1e-6
_RECOVERED_UNDER_NOISE = 0.1  # a tenth of the error of a wrong solution
_DRAWN = (1e-17, 1e4)  # an error of zero, or of a simulation that overflowed, is drawn at these
_MARKERS = "osD^vP"
_DISTANCES = {"entries": "error (59)", "response": "relative error: frequency response"}


def plot_sweep(result: xr.Dataset, *, tolerance: float | None = None) -> Figure:
    """Error against the ratio really reached: each seed, their median and their quartiles.

    Below it is the share of systems recovered, which are those with an error under `tolerance`:
    by default 1e-6, or 0.1 with noise. A failed cell is not recovered, and a pending one is left
    out. A sweep of a log has no system to recover, so it shows the error of a free simulation, and
    a share only if `tolerance` is given, as does a sweep of a fit. The median of `least_error` is
    dashed, and too few equations for the unknowns are shaded.
    """
    cells = _finished_cells(result)
    if tolerance is not None:
        cells["tolerance"] = positive_number("tolerance", tolerance)
    elif "simulation_error" not in result and result.attrs.get("source") != "fit":
        cells["tolerance"] = np.where(cells["noise"] > 0, _RECOVERED_UNDER_NOISE, _RECOVERED)
    scores = {"error": _DISTANCES[result.attrs.get("distance", "entries")]}
    if "simulation_error" in result:
        scores = {
            "error": "held-out error: states",
            "simulation_error": "held-out error: free simulation",
        }
    # The first of these that varies has a line for each value, and the others a column each.
    varied = [name for name in ("method", "pattern", "noise") if cells[name].nunique() > 1]
    lines, *across = varied or ["method"]
    columns = list(cells.groupby(across, sort=False)) if across else [((), cells)]
    styles = dict(zip(cells[lines].unique(), cycle(zip(COLOURS, _MARKERS, strict=True))))

    heights = [3.0] * len(scores)
    if "tolerance" in cells:
        heights.append(1.9)
    figure = new_figure(max(7.0, 1 + 3.6 * len(columns)), 0.9 + sum(heights))
    panels = figure.subplots(
        len(heights), len(columns), sharex=True, sharey="row", squeeze=False, height_ratios=heights
    )
    for (values, column), stack in zip(columns, panels.T, strict=True):
        for value, line in column.groupby(lines, sort=False):
            colour, marker = styles[value]
            style = {"color": colour, "marker": marker, "markersize": 4.5, "linewidth": 1.5}
            for axes, score in zip(stack, scores, strict=False):
                _spread(axes, line, score, label=_name(lines, value), **style)
            if "tolerance" in cells:
                _share(stack[-1], line, **style)
            if lines != "method":
                _least(stack[0], line, colour)
        if lines == "method":  # the limit is the same for all
            _least(stack[0], column, INK)
        if tolerance is not None:
            stack[0].axhline(tolerance, color=GREY, linewidth=1, linestyle=":", label="wanted")
        stack[0].set_title(", ".join(map(_name, across, values)), fontsize=10)
        if "tolerance" in cells:
            limits = " or ".join(f"{limit:g}" for limit in column["tolerance"].unique())
            stack[-1].set_title(f"recovered: error below {limits}", loc="left", fontsize=9)
        stack[-1].set_xlabel(_ratio_label(result))
    for axes, label in zip(panels[:, 0], [*scores.values(), "recovered"], strict=False):
        axes.set_ylabel(label)
    _ratio_axis(list(panels.flat), cells, result.attrs.get("least_ratio"))

    keys = {
        label: handle
        for axes in panels[0]
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        keys.values(),
        keys,
        loc="outside upper center",
        ncols=min(len(keys), 3 if len(columns) < 3 else 6),
        frameon=False,
        fontsize=9,
    )
    return figure


def _finished_cells(result: xr.Dataset) -> pd.DataFrame:
    needed = {"error", "status", "reached", "ratio", "pattern", "noise", "method"}
    if not isinstance(result, xr.Dataset) or not needed <= set(result.variables):
        raise InputError(
            "plot_sweep needs the Dataset that sweep returned, or xarray.load_dataset of its file."
        )
    cells = (result if "ratio" in result.dims else result.expand_dims("ratio")).to_dataframe()
    cells = cells[cells["status"] != "pending"].reset_index()
    if cells.empty:
        raise InputError("This sweep has no finished cell yet. Run it again to resume it.")
    # A regular pattern may reach one ratio from several that were asked for.
    reached = cells.groupby(["pattern", "ratio"])["reached"].transform("median")
    return cells.assign(at=reached.fillna(cells["ratio"]))


def _spread(axes: Axes, cells: pd.DataFrame, score: str, **style: Any) -> None:
    errors = cells[score].clip(*_DRAWN)
    by_ratio = errors.groupby(cells["at"])
    low, median, high = (by_ratio.quantile(share) for share in (0.25, 0.5, 0.75))
    axes.fill_between(median.index, low, high, color=style["color"], alpha=0.15, linewidth=0)
    axes.scatter(cells["at"], errors, s=7, color=style["color"], alpha=0.45, linewidths=0)
    axes.plot(median.index, median, **style)
    if errors.notna().any():
        axes.set_yscale("log")


def _least(axes: Axes, cells: pd.DataFrame, colour: str) -> None:
    if "least_error" not in cells:
        return
    median = cells["least_error"].groupby(cells["at"]).median()
    median = median[(median > 0) & (median < np.inf)]
    if not median.empty:
        style: dict[str, Any] = {"linestyle": "--", "linewidth": 1.1, "marker": "_", "zorder": 3}
        axes.plot(median.index, median, color=colour, label="least error (Fisher)", **style)


def _share(axes: Axes, cells: pd.DataFrame, **style: Any) -> None:
    share = (cells["error"] < cells["tolerance"]).groupby(cells["at"]).mean()
    axes.plot(share.index, share, markerfacecolor="none", **style)
    axes.set_ylim(-0.06, 1.06)
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _ratio_label(result: xr.Dataset) -> str:
    thinned = ", ".join(json.loads(result.attrs.get("thin", "[]")))
    if not thinned:
        return "share of the samples measured"
    whole = "rows with a sample" if result.attrs.get("source") == "fit" else "samples"
    return f"share of the {whole} of {literal(thinned, 30)}"


def _ratio_axis(panels: list[Axes], cells: pd.DataFrame, least: float | None) -> None:
    """Wide enough to show the least ratio, unless the sweep stays far above it."""
    low, high = cells["at"].min(), cells["at"].max()
    shaded = least is not None and least > low / 4
    left, right = (min(low, least or low) if shaded else low) / 1.15, high * 1.15
    for axes in map(tidy, panels):
        axes.set(xscale="log", xlim=(left, right))
        if least:
            label = f"fewer equations than unknowns (below {least:.3g})"
            axes.axvspan(min(left, least), least, color=GREY, alpha=0.2, linewidth=0, label=label)
    steps = (1, 2, 5) if right > 12 * left else (1, 1.5, 2, 3, 4, 5, 7)
    axis = panels[0].xaxis
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
    axis.set_minor_formatter(NullFormatter())


def _name(dimension: str, value: Any) -> str:
    if dimension == "noise":
        return f"noise {value:g}"
    return literal({"rows": "random rows", "cells": "random cells"}.get(value, value))
