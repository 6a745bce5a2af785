"""How a model prints. `most` limits the rows and columns of each table; None shows them all."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from sysid.common.checks import Array
from sysid.common.tables import Section, Table, printable
from sysid.data.clock import duration_text
from sysid.data.model import Model

MOST = 8
ARBITRARY_BASIS = (
    "The basis of the hidden states is arbitrary, unless equations fix it: other values of A, B "
    "and the offset describe the same plant. The poles, gains and responses do not depend on it."
)


def model_sections(model: Model) -> list[Section]:
    gains = model.gains
    invariants = [pole_section(model), *gain_section(model, lambda i, j: number(gains[i, j]))]
    parts = in_reading_order(model, matrix_sections(model), invariants)
    return [Section(f"Model {equation(model)}", notes=[dimensions(model)]), *parts]


def in_reading_order(
    model: Model, matrices: list[Section], invariants: list[Section]
) -> list[Section]:
    """With hidden states the matrices mean little, so what is invariant leads."""
    if model.hidden:
        return [*invariants, Section("Hidden states", notes=[ARBITRARY_BASIS]), *matrices]
    return [*matrices, *invariants]


def equation(model: Model) -> str:
    u = "u[t − delay]" if model.delay.any() else "u[t]"
    dynamics = "x[t+1] = A x[t]"
    if model.B.size:
        dynamics += f" + B {u}"
    if _has_offset(model):
        dynamics += " + offset"

    output_terms = ["C x[t]"]
    if model.D.any():
        output_terms.append(f"D {u}")
    if model.sensor_offset.any():
        output_terms.append("sensor offset")
    if len(output_terms) == 1 and not _mixes_states(model):
        return dynamics
    return f"{dynamics}, y[t] = {' + '.join(output_terms)}"


def dimensions(model: Model, unit: str | None = None) -> str:
    n, m = model.B.shape
    hidden = f" ({model.hidden} hidden)" if model.hidden else ""
    step = duration_text(model.dt, unit, 6)
    delays = f", delay = {model.delay.tolist()} steps" if model.delay.any() else ""
    return f"{counted(n, 'state')}{hidden}, {counted(m, 'input')}, dt = {step}{delays}"


def matrix_sections(
    model: Model,
    errors: Mapping[str, Array] | None = None,
    most: int | None = MOST,
    *,
    instead: Mapping[str, Array] | None = None,
) -> list[Section]:
    """The matrices that say anything, with their standard errors where `errors` has them.
    Other values can stand `instead` of the model's own."""
    matrices = instead or vars(model)
    states, inputs, sensors = model.state_names, model.input_names, model.sensor_names
    sections = []
    for name, title, rows, columns, shown in (
        ("A", "A", states, states, True),
        ("B", "B", states, inputs, bool(inputs)),
        ("offset", "Offset", states, ["offset"], matrices["offset"].any()),
        ("C", "C", sensors, states, _mixes_states(model)),
        ("D", "D", sensors, inputs, matrices["D"].any()),
        ("sensor_offset", "Sensor offset", sensors, ["offset"], matrices["sensor_offset"].any()),
    ):
        values, spread = matrices[name], (errors or {}).get(name)

        def cell(i: int, j: int, values: Array = values, spread: Array | None = spread) -> str:
            at = (i, j)[: values.ndim]
            return number(values[at], 6) if spread is None else with_error(values[at], spread[at])

        if shown:
            heading = title if spread is None else f"{title} (± standard error)"
            sections.append(grid(heading, rows, columns, cell, most))
    return sections


def pole_section(
    model: Model,
    limits: Sequence[tuple[float, float]] | None = None,
    most: int | None = MOST,
    unit: str | None = None,
) -> Section:
    """A row for each real pole or complex pair, with `limits` as its modulus's interval."""
    poles = model.poles
    upper = np.flatnonzero(poles.imag >= 0)
    columns = ["modulus"]
    if limits:
        columns.append("95% interval")
    columns.append("time constant")
    if abs(model.dt - 1) > 0.01:
        columns.append("in steps")
    if np.angle(poles).any():
        columns += ["period", "damping"]

    rows, cells = [], []
    for k in upper[: most and 2 * most]:
        texts = _pole_texts(poles[k], limits[k] if limits else None, model.dt, unit)
        rows.append(texts["pole"])
        cells.append([texts.get(column, "") for column in columns])

    outside = int(np.sum(np.abs(poles) > 1))
    if outside:
        stability = f"unstable: {outside} outside the unit circle"
    else:
        stability = "stable" if abs(poles[0]) < 1 else "marginally stable"
    notes = []
    if len(rows) < len(upper):
        notes.append(f"The slowest {len(rows)} of {len(upper)} are shown.")
    return Section(f"Poles ({stability})", Table(rows, columns, cells, "pole"), notes)


def _pole_texts(
    pole: complex, limits: tuple[float, float] | None, dt: float, unit: str | None
) -> dict[str, str]:
    """The cells of a pole's row, by their columns. Those that mean nothing for it are left out."""
    modulus, angle = abs(pole), abs(np.angle(pole))
    decay = -math.log(max(modulus, 1e-300))
    digits = 4 + _nines(modulus)
    texts = {"pole": f"{pole.real:.{digits}g}", "modulus": f"{modulus:.{digits}g}"}
    if pole.imag:
        texts["pole"] += f" ± {pole.imag:.4g}j"
    if limits:
        texts["95% interval"] = interval(max(limits[0], 0), limits[1], digits)

    if not modulus:
        texts["time constant"] = "0"
    elif decay > 0:
        texts["time constant"] = duration(dt / decay, unit)
        texts["in steps"] = number(1 / decay, 3)
    else:
        texts["time constant"] = "unstable" if decay else "infinite"
    if angle:
        texts["period"] = duration(math.tau * dt / angle, unit)
        texts["damping"] = f"{decay / math.hypot(decay, angle):.2f}"
    return texts


def gain_section(
    model: Model, cell: Callable[[int, int], str], most: int | None = MOST, title: str = ""
) -> list[Section]:
    """Nothing for a model that has no input, or that never settles."""
    if not model.B.size or abs(model.poles[0]) >= 1:
        return []
    return [grid(f"Steady-state gains{title}", model.sensor_names, model.input_names, cell, most)]


def grid(
    title: str,
    rows: Sequence[str],
    columns: Sequence[str],
    cell: Callable[[int, int], str],
    most: int | None,
) -> Section:
    """A matrix with names. One that is too large shows its top left corner."""
    cut = most is not None and max(len(rows), len(columns)) > most
    height, width = (min(len(rows), 4), min(len(columns), 4)) if cut else (len(rows), len(columns))
    cells = [[cell(i, j) for j in range(width)] for i in range(height)]
    table = Table(labels(rows, most)[:height], labels(columns, most)[:width], cells)
    shown = f": the first {height} × {width} of {len(rows)} × {len(columns)}" if cut else ""
    return Section(title + shown, table)


def labels(names: Sequence[str], most: int | None) -> list[str]:
    """Long names are shortened in a brief table, as long as they stay apart."""
    short = [label(name, 32) for name in names]
    return short if most and len(set(short)) == len(short) else list(names)


def label(name: str, longest: int) -> str:
    """Tags differ at either end, so a long one loses its middle."""
    text, half = printable(name), longest // 2
    return text if len(text) <= longest else f"{text[: half - 1]}…{text[-half:]}"


def number(value: float, digits: int = 4) -> str:
    if 10**digits <= abs(value) < 1e7:
        return f"{value:.0f}"
    return "n/a" if math.isnan(value) else f"{value + 0.0:.{digits}g}"


def duration(length: float, unit: str | None) -> str:
    return duration_text(length, unit) if unit else number(length)


def with_error(value: float, error: float) -> str:
    """Rounded to the error's second digit, since later ones mean nothing."""
    if not math.isfinite(error):
        return f"{number(value)} ± ?"
    if error == 0:
        return f"{number(value, 6)} (fixed)"
    places = 1 - math.floor(math.log10(error))
    if -3 <= places <= 7 and abs(value) < 1e7:
        return f"{value:z.{max(places, 0)}f} ± {error:.{max(places, 0)}f}"
    digits = places + 1 + math.floor(math.log10(max(abs(value), error)))
    return f"{value:.{min(digits, 8)}g} ± {error:.2g}"


def interval(low: float, high: float, digits: int = 4) -> str:
    known = math.isfinite(low) and math.isfinite(high)
    return f"{number(low, digits)} to {number(high, digits)}" if known else "undetermined"


def percent(fit: float) -> str:
    if math.isnan(fit):
        return "n/a"
    return "below -999%" if fit < -999 else f"{fit:z.1f}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def _nines(modulus: float) -> int:
    """The extra digits that tell a slow pole from 1."""
    return int(np.clip(-math.log10(max(abs(1 - modulus), 1e-6)) - 1, 0, 5))


def _has_offset(model: Model) -> bool:
    return bool(model.offset.any())


def _mixes_states(model: Model) -> bool:
    return not np.array_equal(model.C, np.eye(*model.C.shape))
