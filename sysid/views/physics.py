"""A fit in an engineer's terms: its equations and parameters, continuous time, and oscillations."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sysid.common.tables import Section, Table
from sysid.data.log import uneven
from sysid.fitting.fit import Fit
from sysid.views.display import MOST, interval, labels, matrix_sections, number, with_error

if TYPE_CHECKING:
    import pandas as pd


def equation_sections(fit: Fit) -> list[Section]:
    """Nothing for a free model."""
    if not (equations := fit.settings.equations):
        return []
    lines = [line.strip() for line in equations.text.splitlines() if line.strip()]
    ways = {"linear": "moves in a line between rows", "impulse": "is an amount given at once"}
    hold = equations.hold if isinstance(equations.hold, Mapping) else {}
    lines += [f"{name} {ways[way]}." for name, way in hold.items() if way in ways]
    if equations.hold == "linear":
        lines.append("The inputs move in a line between rows.")
    elif equations.hold == "impulse":
        lines.append("The inputs are amounts given at once.")

    sections = [Section("Equations", notes=lines)]
    for title, table in (("Parameters", fit.parameters), ("Derived", fit.derived)):
        if len(table):
            sections.append(Section(title, _statistics(table)))
    return sections


def tangent_note(fit: Fit) -> list[str]:
    """How `fit.model` differs from the plant that was fitted."""
    notes = fit.fitted.remarks()
    if uneven(fit.logs):
        notes.append("The plant was fitted in continuous time, at the samples' exact times.")
    return notes


def _statistics(table: "pd.DataFrame") -> Table:
    cells = [_statistics_row(*row) for row in table.to_numpy()]
    return Table(
        labels(list(table.index), MOST), ["value", "standard error", "95% interval"], cells
    )


def _statistics_row(value: float, stderr: float, low: float, high: float) -> list[str]:
    if stderr == 0:
        return [number(value, 6), "fixed", ""]
    if not np.isfinite(stderr):
        return [number(value, 5), "?", "undetermined"]
    return [number(value, 5), number(stderr, 2), _limits(low, high)]


def _limits(low: float, high: float) -> str:
    if np.isinf(low) != np.isinf(high):
        return f"above {number(low)}" if np.isinf(high) else f"below {number(high)}"
    return interval(low, high)


def continuous_sections(fit: Fit, most: int | None = MOST) -> list[Section]:
    rates = fit.continuous()
    n, model = len(rates.A), fit.model
    continuous = replace(
        model,
        A=rates.A,
        B=rates.B,
        offset=rates.offset,
        C=rates.C,
        hidden=0,
        state_names=model.state_names[:n],
    )
    sections = matrix_sections(continuous, vars(rates.stderr), most, instead=vars(rates))
    return [Section(f"Continuous time: {section.title}", section.table) for section in sections]


def oscillation_section(fit: Fit, most: int | None = MOST) -> list[Section]:
    """A row for each complex pair of poles."""
    pairs = fit.pole_intervals().query("imag > 0")[:most]
    cells = [
        [
            with_error(
                pole.natural_frequency, pole.natural_frequency_high - pole.natural_frequency
            ),
            with_error(pole.damping, pole.damping_high - pole.damping),
        ]
        for pole in pairs.itertuples()
    ]
    rows = [f"{pole.real:.4g} ± {pole.imag:.4g}j" for pole in pairs.itertuples()]
    unit = fit.logs[0].time_unit or "unit of time"
    table = Table(rows, [f"natural frequency (rad/{unit})", "damping ratio"], cells, "pole")
    return [Section("Oscillations (± 95% interval)", table)] if cells else []
