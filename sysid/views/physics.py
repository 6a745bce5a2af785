"""A fit in an engineer's terms: its equations and parameters, continuous time, and oscillations."""

import numpy as np

from sysid.common.tables import Section, Table
from sysid.fitting.fit import Fit
from sysid.views.display import MOST, interval, labels, matrix_sections, number, with_error


def equation_sections(fit: Fit) -> list[Section]:
    """Nothing for a free model."""
    if not (equations := fit.settings.equations):
        return []
    lines = [line.strip() for line in equations.text.splitlines() if line.strip()]
    hold = ["The inputs move in a line between rows."] * (equations.hold == "linear")
    cells = [
        [number(value, 6), "fixed", ""]
        if stderr == 0
        else [number(value, 5), number(stderr, 2), _limits(low, high)]
        if np.isfinite(stderr)
        else [number(value, 5), "?", "undetermined"]
        for value, stderr, low, high in fit.parameters.to_numpy()
    ]
    rows = labels(list(fit.parameters.index), MOST)
    table = Table(rows, ["value", "standard error", "95% interval"], cells)
    return [Section("Equations", notes=lines + hold), *[Section("Parameters", table)] * bool(cells)]


def _limits(low: float, high: float) -> str:
    if np.isinf(low) != np.isinf(high):
        return f"above {number(low)}" if np.isinf(high) else f"below {number(high)}"
    return interval(low, high)


def continuous_sections(fit: Fit, most: int | None = MOST) -> list[Section]:
    rates = fit.continuous()
    sections = matrix_sections(fit.model, vars(rates.stderr), most, instead=vars(rates))
    return [Section(f"Continuous time: {one.title}", one.table) for one in sections]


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
