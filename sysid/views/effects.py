"""What a fit says beyond its plant: delays, averages, levels, a controller, and `auto`'s choice."""

import math
from collections.abc import Sequence

import numpy as np

from sysid.common.checks import Array
from sysid.common.tables import Section, Table
from sysid.data.log import by_run, row_text
from sysid.data.names import listed
from sysid.fitting.fit import Fit
from sysid.views.display import MOST, duration, grid, labels, number, percent, with_error


def effect_sections(fit: Fit, most: int | None = MOST) -> list[Section]:
    settings, sensors = fit.settings, fit.model.sensor_names
    runs = [f"run {number + 1}" for number in range(len(fit.logs))]
    sections = _timing_section(fit, most)
    for asked, title, estimates in (
        (settings.baselines, "Baselines: each run's level about the mean", baselines),
        (settings.drift, "Drift from the first row to the last", drifts),
    ):
        if asked:
            values, errors = estimates(fit)
            cells = np.vectorize(with_error, otypes=[object])(values, errors)
            heading = f"{title} (± standard error)"
            sections.append(grid(heading, runs, sensors, cells.item, most))
    if settings.level_steps:
        rows = [row_text(fit.logs, row) for row in settings.level_steps]
        cells = np.vectorize(with_error, otypes=[object])(*step_sizes(fit))
        heading = "Steps of level that no input explains (± standard error)"
        sections.append(grid(heading, rows, sensors, cells.item, most))
    if settings.relative_noise:
        shares = np.sqrt(fit.sensor_variance) / [settings.relative_noise[name] for name in sensors]
        sections.append(
            grid(
                "Relative noise",
                sensors,
                ["of the value"],
                lambda k, _: percent(100 * shares[k]),
                most,
            )
        )
    return sections + _controller_sections(fit, most)


def baselines(fit: Fit) -> tuple[Array, Array]:
    """Each run's mean level, and its standard error, with a column for each sensor."""
    values = [run.mean(axis=0) for run in by_run(fit.logs, fit.levels)]
    errors = [run.mean(axis=0) for run in by_run(fit.logs, fit.levels_stderr)]
    return np.array(values), np.array(errors)


def drifts(fit: Fit) -> tuple[Array, Array]:
    """How far each level moves in each run, and the standard error of that."""
    last = np.cumsum([len(run.states) for run in fit.logs]) - 1
    first = np.append(0, last[:-1] + 1)
    errors = np.hypot(fit.levels_stderr[first], fit.levels_stderr[last])
    return fit.levels[last] - fit.levels[first], errors


def step_sizes(fit: Fit) -> tuple[Array, Array]:
    """How far each level moves at each step, and the standard error of that."""
    rows = np.array(fit.settings.level_steps, dtype=np.intp)
    errors = np.hypot(fit.levels_stderr[rows - 1], fit.levels_stderr[rows])
    return fit.levels[rows] - fit.levels[rows - 1], errors


def added_section(fit: Fit) -> list[Section]:
    if not (fit.choice and fit.choice.added):
        return []
    *others, last = fit.choice.added
    added = f"{', '.join(others)} and {last}" if others else last
    notes = [f"The log asks for {added}. With auto=False (--no-auto) nothing is added."]
    return [Section("Added to the model", notes=notes)]


def choice_section(fit: Fit) -> list[Section]:
    choice = fit.choice
    if not choice or len(choice.tried) < 2:
        return []
    cells = [
        [
            str(row.unknowns),
            f"{row.bic:.1f}",
            "" if math.isnan(row.held_out_fit) else percent(row.held_out_fit),
        ]
        for row in choice.tried
    ]
    rows = [row.flags or "(no flags)" for row in choice.tried]
    columns = ["unknowns and noises", "BIC above the least", "held-out fit"]
    cross_validated = any(row[2] for row in cells)
    shown = slice(3 if cross_validated else 2)
    table = Table(rows, columns[shown], [row[shown] for row in cells], "tried")
    repeat = f"To repeat it: --no-auto {choice.flags}".rstrip()
    return [Section("Automatic choice", table, [choice.reason, repeat])]


def _controller_sections(fit: Fit, most: int | None) -> list[Section]:
    controller = fit.controller
    if not controller:
        return []
    if controller.stand_in:
        note = (
            f"It sets {listed(controller.inputs)} by a law that is not plainly linear, such as a "
            "relay. A linear stand-in was fitted so that the plant is not biased, and has no gains "
            "to report."
        )
        return [Section("Controller", notes=[note])]
    model, law = fit.model, controller._law
    controlled = list(law.inputs)
    others = [j for j in range(len(controller.K)) if j not in controlled]

    dither = number(np.median(controller.dither[controlled]), 2)
    note = f"It sets {listed(controller.inputs)}, with a dither of about {dither}."
    if law.set_point:
        note += " Its set point moved, and was not logged."
    elif law.lag:
        note += " It has a lag too, as from derivative action."
    sections = [Section("Controller", notes=[note])]

    def add_gains(title: str, columns: Sequence[str], gains: Array) -> None:
        cells = np.vectorize(number, otypes=[object])(gains[controlled])
        sections.append(grid(f"Controller, {title}", controller.inputs, columns, cells.item, most))

    if law.reads:
        on_sensors = controller.K @ np.linalg.pinv(model.C)
        add_gains("K: its gains on the sensors", model.sensor_names, on_sensors)
    else:
        add_gains("K: its gains on the states", model.state_names, controller.K)
    if law.integral:
        add_gains("Ki: its gains on their running sums", model.sensor_names, controller.Ki)
    if others:
        names = [model.input_names[j] for j in others]
        add_gains("its gains on the other inputs", names, controller.feedforward[:, others])
    return sections


def _timing_section(fit: Fit, most: int | None) -> list[Section]:
    settings, log = fit.settings, fit.logs[0]

    def steps(count: int) -> str:
        plain = log.dt == 1 and not log.time_unit
        return f"{count}" if plain else f"{count} ({duration(count * log.dt, log.time_unit)})"

    names = [*dict.fromkeys([*settings.delay, *fit.delay_intervals, *settings.average])]
    columns = {
        "delay in steps": [steps(settings.delay.get(name, 0)) for name in names],
        "95% interval": [
            "{} to {}".format(*fit.delay_intervals[name])
            if name in fit.delay_intervals
            else "given"
            for name in names
        ],
    }
    if settings.average:
        columns["mean over rows"] = [
            steps(settings.average[name]) if name in settings.average else "" for name in names
        ]
    table = Table(labels(names, most), list(columns), list(zip(*columns.values(), strict=True)))
    return [Section("Timing", table)] if settings.delay or settings.average else []
