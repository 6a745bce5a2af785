"""Samples against the model, and error (59) against round."""

from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from sysid.common.checks import real_array
from sysid.common.errors import InputError
from sysid.fitting.fit import Fit
from sysid.fitting.validation import Validation, validate
from sysid.views.display import percent
from sysid.views.style import BLUE, COLOURS, GREY, INK, ORANGE, PINK, SKY, literal, new_figure, tidy
from sysid.views.summary import shown_test
from sysid.views.time_axis import Timeline

_STACKED = 4  # up to this many states, and as many inputs, are drawn in one column


def plot_samples(
    result: Fit | Validation, *, states: Sequence[str] | None = None, rows: slice = slice(None)
) -> Figure:
    """The samples of each measured state, with the smoothed state and its 95% band.

    A `Validation` adds the model's free simulation, or its forecast if the model is unstable. That
    is the line to judge a model by, since the smoothed state follows the samples whatever the
    model. `states` picks states by name, and `rows` a stretch of the runs laid end to end.
    """
    if isinstance(result, Validation):
        smoothed, stderr, test = result.smoothed, result.smoothed_stderr, shown_test(result)
    elif isinstance(result, Fit) and _reads_bare_states(result):
        smoothed, stderr, test = result.states, result.states_stderr, None
    elif isinstance(result, Fit):
        check = validate(result, result.logs)
        smoothed, stderr, test = check.smoothed, check.smoothed_stderr, None
    else:
        raise InputError("plot_samples needs the result of identify, load or validate.")
    model, timeline = result.model, Timeline(result.logs, rows)
    chosen = _positions(states, model.sensor_names)
    inputs = model.input_names if max(len(chosen), len(model.input_names)) <= _STACKED else ()
    figure, panels = _time_panels(timeline, len(chosen), short=len(inputs))

    for k, axes in zip(chosen, panels, strict=False):
        samples = np.concatenate([log.states[:, k] for log in result.logs])
        left_out = np.where(result.outliers[:, k], samples, np.nan)
        samples[result.outliers[:, k]] = np.nan
        timeline.dots(axes, samples, label="samples")
        # A model that strays far leaves the panel, so that the samples can still be seen.
        low, high = _reach(samples)
        near = low - 10 * (high - low), high + 10 * (high - low)
        state = np.clip(smoothed[:, k], *near)
        timeline.line(axes, state, color=BLUE, linewidth=0.9, label="smoothed state")
        if test:
            modelled = np.clip(test.values[:, k], *near)
            timeline.line(axes, modelled, color=ORANGE, linewidth=1.2, label=test.name)
            axes.set_title(f"fit {percent(test.fit[k])}", loc="right", fontsize=9, color=ORANGE)
        bottom, top = axes.get_ylim()
        if bottom < high and top > low:
            axes.set_ylim(max(bottom, low), min(top, high))
        band = {"color": SKY, "alpha": 0.35, "label": "its 95% band"}
        timeline.band(axes, state, 1.96 * stderr[:, k], **band)
        if result.outliers.any():
            _mark_left_out(axes, timeline, left_out)
        _name_panel(axes, model.sensor_names[k], len(chosen))
    for j, axes in enumerate(panels[len(chosen) :]):
        values = np.concatenate([log.inputs[:, j] for log in result.logs])
        timeline.line(axes, values, color=GREY, linewidth=1, drawstyle="steps-post")
        axes.set_title(f"input {literal(inputs[j])}", loc="left", fontsize=9, color=GREY)

    handles, labels = panels[0].get_legend_handles_labels()
    order = [*([0, 2, 1] if test else [0, 1, 2]), *range(3, len(handles))]
    figure.legend(
        [handles[at] for at in order],
        [labels[at] for at in order],
        loc="outside upper center",
        ncols=len(order),
        frameon=False,
        fontsize=9,
        markerscale=1.6,
    )
    return figure


def plot_errors(
    errors: ArrayLike | Mapping[str, ArrayLike], *, refined: float | None = None
) -> Figure:
    """Error (59) against round, on a log axis.

    `errors` has a value for each round from the first, or is a dict of such curves by label.
    `refined` marks the error of the final model, which the rounds only gave a start.
    """
    curves = errors if isinstance(errors, Mapping) else {"": errors}
    figure = new_figure(7, 4.2)
    axes = tidy(figure.add_subplot())
    floor = np.finfo(float).eps / 100  # where an error of exactly zero is drawn
    lines, names, last = [], [], 1
    for (name, curve), colour in zip(curves.items(), cycle(COLOURS)):
        values = real_array("errors", curve)
        if values.ndim != 1:
            raise InputError("errors must have one value a round, or be a dict of such curves.")
        rounds, last = np.arange(1, len(values) + 1), max(last, len(values))
        marker = "o" if len(values) <= 80 else ""
        lines += axes.plot(rounds, values.clip(floor), color=colour, marker=marker, markersize=4)
        names.append(literal(name) or "rounds")
    if refined is not None:
        lines.append(axes.axhline(max(refined, floor), color=INK, linestyle="--", linewidth=1))
        names.append(f"after refinement: {refined:.2g}")
    axes.set(yscale="log", xlabel="round", ylabel="error (59)", xlim=(0.5, last + 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if isinstance(errors, Mapping) or refined is not None:
        axes.legend(lines, names, frameon=False, fontsize=9)
    return figure


def _reads_bare_states(fit: Fit) -> bool:
    model = fit.model
    added = model.D.any() or model.sensor_offset.any() or fit.levels.any()
    late = any(name in fit.settings.delay for name in model.sensor_names)
    return np.array_equal(model.C, np.eye(*model.C.shape)) and not (added or late)


def _mark_left_out(axes: Axes, timeline: Timeline, values: np.ndarray) -> None:
    """One that lies beyond the panel is drawn at its edge."""
    limits = axes.get_ylim()
    crosses = {"color": PINK, "marker": "x", "ms": 4.5, "mew": 1.1, "clip_on": False, "zorder": 4}
    timeline.dots(axes, np.clip(values, *limits), label="left out", in_layout=False, **crosses)
    axes.set_ylim(limits)


def _time_panels(timeline: Timeline, count: int, *, short: int = 0) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels against time, followed by some `short` ones."""
    columns = _columns(count)
    rows = (count + columns - 1) // columns
    heights = [2.0 if columns == 1 else 1.45] * rows + [1.0] * short
    figure = new_figure(10 if columns < 3 else 13, 0.8 + sum(heights) + 0.2 * short)
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    panels = [tidy(figure.add_subplot(grid[at])) for at in range(count + short)]
    for at, axes in enumerate(panels):
        timeline.frame(axes)
        if at < len(panels) - columns:
            axes.tick_params(labelbottom=False)
            axes.xaxis.offsetText.set_visible(False)
        else:
            axes.set_xlabel(timeline.label, fontsize=9)
    return figure, panels


def _name_panel(axes: Axes, name: str, count: int) -> None:
    """Title one of `count` panels, leaving room on its right."""
    axes.set_title(literal(name, 70 // _columns(count)), loc="left", fontsize=10, weight="bold")


def _reach(samples: np.ndarray) -> tuple[float, float]:
    """The range of the samples, and as much again on either side."""
    if np.isnan(samples).all():
        return -1e100, 1e100
    low, high = np.nanmin(samples), np.nanmax(samples)
    margin = max(high - low, 1e-6 * abs(high)) or 1.0
    return low - margin, high + margin


def _columns(panels: int) -> int:
    return 1 if panels <= _STACKED else 2 if panels <= 16 else 3


def _positions(wanted: Sequence[str] | None, names: Sequence[str]) -> list[int]:
    chosen = names if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    if not chosen or not set(chosen) <= set(names):
        raise InputError(f"states must be among {list(names)}, not {wanted!r}.")
    return [names.index(name) for name in chosen]
