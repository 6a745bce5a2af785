"""How a fit and a validation print. `most` limits each table's size; None shows everything."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.tables import Section, Table
from sysid.data.names import listed
from sysid.data.status import Status
from sysid.data.warning import FitWarning
from sysid.fitting.fit import Fit
from sysid.fitting.validation import Validation
from sysid.views.display import (
    MOST,
    counted,
    dimensions,
    equation,
    gain_section,
    in_reading_order,
    labels,
    matrix_sections,
    number,
    percent,
    pole_section,
    with_error,
)
from sysid.views.effects import added_section, choice_section, effect_sections
from sysid.views.physics import equation_sections, oscillation_section, tangent_note
from sysid.views.steps import link_section, step_section

if TYPE_CHECKING:
    import pandas as pd

SIGNIFICANT = 0.01  # the p-value below which a test of the residuals is said to fail
_POOR_FIT = 30.0  # percent; about half of the variance is then left unexplained


class Trial(NamedTuple):
    """One way of running the model against the samples."""

    name: str
    values: Array
    fit: Array


def validation_sections(check: Validation) -> list[Section]:
    return [*warning_section(check.warnings), score_section(check), residual_section(check)]


def fit_sections(fit: Fit, check: Validation | None = None) -> list[Section]:
    evidence = f"{counted(fit.unknowns, 'unknown')} from {counted(fit.equations, 'equation')}"
    return [
        Section(f"Status: {fit.status}", notes=[fit.status.meaning]),
        *added_section(fit),
        *warning_section(all_warnings(fit, check) if check else fit.warnings),
        *step_section(fit),
        Section(
            f"Model {equation(fit.model)}",
            notes=[
                f"{dimensions(fit.model, fit.logs[0].time_unit)}; {evidence}",
                *tangent_note(fit),
            ],
        ),
        *link_section(fit),
        *plant_sections(fit),
        *effect_sections(fit),
        *choice_section(fit),
    ]


def plant_sections(fit: Fit, most: int | None = MOST) -> list[Section]:
    """Equations say more than the matrices that they lead to."""
    invariants = invariant_sections(fit, most)
    if fit.settings.equations:
        return [*equation_sections(fit), *invariants]
    return in_reading_order(fit.model, estimate_sections(fit, most), invariants)


def all_warnings(fit: Fit, check: Validation) -> tuple[FitWarning, ...]:
    """A fit may well converge to a model that is of no use, so that is said first."""
    warnings = (*fit.warnings, *check.warnings)
    if not is_poor(check):
        return warnings
    test = hardest_test(check)
    text = (
        f"The {test.name} follows the samples poorly, with a fit of {percent(mean_fit(test.fit))}. "
        "Unless another warning names the cause, an input may be missing or the plant not linear."
    )
    return (FitWarning("poor_fit", text), *warnings)


def is_poor(check: Validation) -> bool:
    """An unstable plant multiplies its disturbances, so there a right model may forecast poorly."""
    excused = check.runaway and not any(part.any() for part in _failed_tests(check))
    return mean_fit(hardest_test(check).fit) < _POOR_FIT and not excused


def warning_section(warnings: tuple[str, ...]) -> list[Section]:
    return [Section("Warnings", notes=[f"- {text}" for text in warnings])] if warnings else []


def estimate_sections(fit: Fit, most: int | None = MOST) -> list[Section]:
    """An entry's error means nothing in an arbitrary basis, and is rounding in an exact fit."""
    errors = (
        {"D": fit.stderr.D} if fit.model.hidden and not fit.settings.equations else vars(fit.stderr)
    )
    return matrix_sections(fit.model, None if _errors_negligible(fit) else errors, most)


def invariant_sections(fit: Fit, most: int | None = MOST) -> list[Section]:
    """Poles and steady-state gains."""
    model, gains, unit = fit.model, fit.model.gains, fit.logs[0].time_unit
    if _errors_negligible(fit):
        exact_gains = gain_section(model, lambda i, j: number(gains[i, j], 6), most)
        return [pole_section(model, None, most, unit), *exact_gains]
    poles = fit.pole_intervals()
    limits = list(zip(poles.modulus_low, poles.modulus_high, strict=True))
    half = fit.gain_intervals().high.to_numpy().reshape(gains.shape) - gains
    return [
        pole_section(model, limits, most, unit),
        *oscillation_section(fit, most),
        *gain_section(
            model, lambda i, j: with_error(gains[i, j], half[i, j]), most, " (± 95% interval)"
        ),
    ]


def _errors_negligible(fit: Fit) -> bool:
    """Whether noise-free samples make every digit that is printed certain."""
    stderr, model = fit.stderr, fit.model
    pairs = ((stderr.A, model.A), (stderr.B, model.B))
    tiny = all(np.all(e <= 1e-7 * np.abs(values).max(initial=0)) for e, values in pairs)
    sure = np.all(stderr.offset <= 1e-7 * np.abs(fit.states).max(axis=0))
    return fit.status is Status.EXACT or bool(tiny and sure)


def hardest_test(check: Validation) -> Trial:
    """The free simulation, unless the model is so unstable that it only runs away."""
    if check.runaway:
        return Trial(f"{check.horizon}-step forecast", check.forecast, check.forecast_fit)
    return Trial("free simulation", check.simulated, check.simulation_fit)


def shown_test(check: Validation) -> Trial:
    """The hardest, unless even a right model's disturbances would swamp its forecast."""
    test = hardest_test(check)
    if check.runaway and not mean_fit(test.fit) > 0 and not is_poor(check):
        return Trial("1-step prediction", check.predicted, check.prediction_fit)
    return test


def mean_fit(fits: Array) -> float:
    """Over the states that have a fit."""
    scored = fits[~np.isnan(fits)]
    return float(scored.mean()) if len(scored) else np.nan


def score_section(check: Validation, title: str = "Fit", most: int | None = MOST) -> Section:
    model = check.model
    names = labels(model.sensor_names, most)
    fits = {
        "free simulation": check.simulation_fit,
        f"{check.horizon}-step forecast": check.forecast_fit,
        "1-step prediction": check.prediction_fit,
    }
    cells = [[percent(fit[k]) for fit in fits.values()] for k in range(len(names))]
    cells.append([percent(mean_fit(fit)) for fit in fits.values()])
    if check.runaway:
        for row in cells:
            row[0] = "runs away"
    shown = list(range(len(names)))
    notes = [
        "100% is perfect, and 0% is no better than the mean. A free simulation runs on the inputs "
        "alone from a fitted initial state, and is the hard test. Forecasts and predictions are "
        "corrected by earlier samples, so on a slow plant they flatter any model."
    ]
    if most and len(names) > most + 2:
        shown = sorted(np.argsort(hardest_test(check).fit)[:most])
        notes.insert(0, f"The {most} states that fit worst are shown, of {len(names)}.")
    if len(names) > 1:
        shown.append(len(names))  # the mean
    rows = [[*names, "(mean)"][k] for k in shown]
    return Section(title, Table(rows, list(fits), [cells[k] for k in shown]), notes)


def _failed_tests(check: Validation) -> tuple[Mask, Mask]:
    """The states whose residuals are coloured, and which of them follow which input. Each verdict
    allows for the number of channels tested, by Bonferroni's rule."""
    tested, inputs = np.sum(~np.isnan(check.whiteness_p)), len(check.model.input_names)
    follows = check.input_correlation_p * tested * inputs < SIGNIFICANT
    return check.whiteness_p * tested < SIGNIFICANT, follows


def residual_section(check: Validation, title: str = "Residuals") -> Section:
    states, inputs = check.model.sensor_names, check.model.input_names
    tested = ~np.isnan(check.whiteness_p)
    if not tested.any():
        return Section(title, notes=["Not tested: they are no more than rounding, or too few."])
    not_white, follows = _failed_tests(check)
    coloured = np.flatnonzero(not_white)
    notes = [
        f"- Not white for {listed(states[k] for k in coloured)}: the model lacks dynamics or noise."
        if len(coloured)
        else "- White, as they are for a right model."
    ]
    if follows.any():
        effects = listed(states[k] for k in np.flatnonzero(follows.any(axis=1)))
        causes = listed(inputs[j] for j in np.flatnonzero(follows.any(axis=0)))
        notes.append(
            f"- Correlated with {causes} for {effects}: the model lacks part of that effect."
        )
    elif inputs:
        notes.append("- Not correlated with earlier inputs.")
    if not tested.all():
        notes.append(f"- Not tested for {listed(states[k] for k in np.flatnonzero(~tested))}.")
    return Section(title, notes=notes)


def order_section(orders: "pd.DataFrame", fitted: int) -> Section:
    """The table of `compare_orders`, beside a model that has `fitted` hidden states."""
    cells = [
        [str(unknowns), f"{bic:.1f}", percent(simulation), percent(prediction), status]
        for unknowns, bic, simulation, prediction, status in orders[
            ["unknowns", "bic", "simulation_fit", "prediction_fit", "status"]
        ].itertuples(index=False)
    ]
    columns = ["unknowns", "BIC", "free simulation", "1-step prediction", "status"]
    return Section(
        "Orders",
        Table([str(order) for order in orders.index], columns, cells, "hidden"),
        [
            "A lower BIC is better. The fits are on held-out data, averaged over the states. "
            f"The model above has {counted(fitted, 'hidden state')}."
        ],
    )
