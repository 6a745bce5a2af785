"""The table of step responses, and the links of a sparse model."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from sysid.common.tables import Section, Table
from sysid.fitting.fit import Fit
from sysid.views.display import MOST, duration, labels, number, with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ENTRIES = 2000  # of a model whose table is quick enough to print unasked: 30 states or so
_MOST_PAIRS = 24  # in a report
_MOST_DRAWN = 60  # states, in text


def has_step_table(fit: Fit) -> bool:
    return bool(fit.model.B.size) and (
        len(fit.covariance) <= _MOST_ENTRIES or bool(fit.estimates.names)
    )


def step_section(fit: Fit, most: int | None = MOST) -> list[Section]:
    if not has_step_table(fit):
        return []
    whole, unit = fit.step_table(), fit.logs[0].time_unit
    title = "Response to a unit step (95% intervals)"
    if (whole.note == "unstable").all():
        return [Section(title, notes=["None settles, since the model is unstable."])]
    table = whole[whole.note != "no effect"]
    if table.empty:
        return []
    shown, notes = table, []
    if len(table) > (2 * most if most else _MOST_PAIRS):
        shown = _clearest(table, most or _MOST_PAIRS)
        notes.append(
            f"The clearest {len(shown)} of {len(table)} are shown; fit.step_table() has them all."
        )

    columns = {
        "gain": [_gain_text(row, unit) for row in shown.itertuples()],
        "dead time": [_time_text(row, "dead_time", unit) for row in shown.itertuples()],
        "time constant (63%)": [
            _time_text(row, "time_constant", unit) for row in shown.itertuples()
        ],
        "overshoot": [f"{share:.0%}" if share >= 0.005 else "" for share in shown.overshoot],
        "note": list(shown.note),
    }
    columns = {name: cells for name, cells in columns.items() if any(cells)}
    sensors = labels([str(pair[0]) for pair in shown.index], most)
    inputs = labels([str(pair[1]) for pair in shown.index], most)
    rows = [f"{cause} → {effect}" for cause, effect in zip(inputs, sensors, strict=True)]
    cells = list(zip(*columns.values(), strict=True))
    return [Section(title, Table(rows, list(columns), cells), notes)]


def _time_text(row: Any, name: str, unit: str | None) -> str:
    value, low, high = (getattr(row, name + end) for end in ("", "_low", "_high"))
    if math.isnan(value):
        return ""
    text = duration(value, unit)
    if high - low > 1e-4 * value:
        text += f" ({duration(low, unit)} to {duration(high, unit)})"
    return text


def _gain_text(row: Any, unit: str | None) -> str:
    """The steady-state gain or, for an integrator, the slope."""
    integrates = row.note == "integrates"
    value, high = (row.slope, row.slope_high) if integrates else (row.gain, row.gain_high)
    if math.isnan(value):
        return ""
    half_width = high - value
    text = number(value, 6) if half_width < 1e-7 * abs(value) else with_error(value, half_width)
    return f"{text} per {unit or 'unit of time'}" if integrates else text


def _clearest(table: Any, count: int) -> Any:
    clarity = np.nan_to_num((table.gain / (table.gain_high - table.gain)).abs().to_numpy())
    return table.iloc[np.sort(np.argsort(-clarity, kind="stable")[:count])]


def link_signs(fit: Fit) -> np.ndarray | None:
    """Of [A B], in continuous time if that is how it was fitted. None unless it is sparse."""
    if not fit.settings.sparse or fit.estimates.names:
        return None
    matrices = fit.continuous() if fit.fitted.rates() else fit.model
    return np.sign(np.hstack([matrices.A, matrices.B]))


def link_section(fit: Fit, *, drawn: bool = True) -> list[Section]:
    signs = link_signs(fit)
    if signs is None:
        return []
    names, n = labels(fit.model.state_names, MOST), len(signs)
    marks = np.array(list("·+−"))[signs.astype(int)]
    width = max(map(len, names))
    picture = [
        f"{name:<{width}}  {' '.join(row[:n])}   {' '.join(row[n:])}".rstrip()
        for name, row in zip(names, marks, strict=True)
    ]
    key = "Each row shows what acts on that state: the states in the same order, then the inputs."
    caveat = "About 1 link in 100 may be false. The intervals take the pattern as known."
    title = f"Links: {np.count_nonzero(signs)} of {signs.size} entries of A and B are not zero"
    notes = [*picture, key, caveat] if drawn and n <= _MOST_DRAWN else [caveat]
    return [Section(title, notes=notes)]


def plot_links(fit: Fit, signs: np.ndarray) -> "Figure":
    from sysid.views.style import BLUE, FAINT, GREY, ORANGE, literal, new_figure

    states = fit.model.state_names
    n, columns = signs.shape
    cell = min(0.32, 9 / columns)
    figure = new_figure(2 + cell * columns, 1.8 + cell * n)
    axes = figure.add_subplot(aspect="equal", xlim=(-0.5, columns - 0.5), ylim=(n - 0.5, -0.5))
    for sign, colour, marker, name in ((1, BLUE, "s", "raises"), (-1, ORANGE, "o", "lowers")):
        i, j = np.nonzero(signs == sign)
        axes.scatter(j, i, (48 * cell) ** 2, colour, marker=marker, label=name, linewidths=0)
    size = min(9, 60 * cell)
    axes.set_xticks(
        range(columns),
        [literal(name, 20) for name in (*states, *fit.model.input_names)],
        rotation=90,
        size=size,
    )
    axes.set_yticks(range(n), [literal(name, 20) for name in states], size=size)
    axes.axvline(n - 0.5, color=GREY, linewidth=0.8)
    axes.set(xlabel="cause", ylabel="effect", axisbelow=True)
    axes.grid(color=FAINT, linewidth=0.6)
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    return figure
