"""One self-contained HTML page about a fit."""

import base64
import io
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure

from sysid.common.errors import InputError
from sysid.common.files import FilePath, atomic_write
from sysid.common.tables import Section, Table, printable
from sysid.common.version import __version__
from sysid.data.log import Log
from sysid.data.status import Status
from sysid.fitting.fit import Fit
from sysid.fitting.validation import Validation
from sysid.result.record import longest_run
from sysid.views import diagnostics, display, responses, steps, summary
from sysid.views.display import counted, number, percent
from sysid.views.effects import added_section, choice_section, effect_sections
from sysid.views.physics import continuous_sections, tangent_note
from sysid.views.plots import plot_samples
from sysid.views.style import any_script

if TYPE_CHECKING:
    import pandas as pd

_CLOSE_ROWS = 500  # a log over three times as long also gets a close view of so many rows
_MOST_PANELS = 6  # states in the residual plots and in the close view
_MOST_CONTINUOUS = 12  # states, up to which a free model is also shown in continuous time
_HEADLINES = {
    Status.EXACT: "The model reproduces the log exactly",
    Status.CONVERGED: "The fit converged",
    Status.UNIDENTIFIABLE: "Do not rely on this model: the log does not determine it",
    Status.NOT_CONVERGED: "Do not rely on this model: the fit did not converge",
    Status.STALLED: "Do not rely on this model: the rounds stalled",
    Status.FAILED: "Do not rely on this model: the fit failed",
}


def write_report(
    fit: Fit,
    validation: Validation,
    path: FilePath,
    *,
    title: str = "",
    orders: "pd.DataFrame | None" = None,
) -> None:
    """Write one HTML file, with its pictures inside and no scripts.

    `validation` is `validate(fit, logs)`, best on logs that the fit has not seen; the page says
    if it is the fitted log. `title` heads the page, and `orders` is a table of `compare_orders`.
    """
    if not isinstance(fit, Fit) or not isinstance(validation, Validation):
        raise InputError("Call write_report(fit, validate(fit, log), path).")
    if not np.array_equal(validation.model.A, fit.model.A):
        raise InputError("The validation is of another model. Pass validate(fit, log).")
    other_log = validation.held_out
    model, signs = fit.model, steps.link_signs(fit)
    page = _template().render(
        title=title,
        version=__version__,
        fit=fit,
        other_log=other_log,
        undetermined=not model.hidden and np.isinf(fit.covariance.diagonal()).any(),
        equation=display.equation(model),
        dimensions=display.dimensions(model, fit.logs[0].time_unit),
        **_verdict(fit, validation, other_log),
        step_table=steps.step_section(fit, None),
        tangent=tangent_note(fit),
        links=steps.link_section(fit, drawn=False),
        link_picture=None if signs is None else _picture(steps.plot_links(fit, signs)),
        model_sections=summary.plant_sections(fit, None),
        more_matrices=_more_matrices(fit),
        effects=effect_sections(fit, None),
        choice=choice_section(fit),
        orders=None if orders is None else summary.order_section(orders, model.hidden),
        scores=summary.score_section(validation, "", None),
        **_samples(validation),
        **_residuals(validation),
        poles=_picture(diagnostics.plot_poles(fit)),
        **_responses(fit),
        **_convergence(fit),
        data=[
            _data_section("Fitted to", fit.logs, fit),
            *([_data_section("Validated on", validation.logs)] if other_log else []),
        ],
        settings=_settings_section(fit),
    )
    with atomic_write(path) as temporary:
        temporary.write_text(page, encoding="utf-8")


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sysid.views", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html")


def _picture(figure: Figure) -> str:
    """SVG whose text is left to the browser, which has fonts for names in any script."""
    image = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "sysid"}), any_script():
        figure.savefig(image, format="svg", dpi=170, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def _verdict(fit: Fit, check: Validation, other_log: bool) -> dict[str, Any]:
    test, model = summary.shown_test(check), fit.model
    score = summary.mean_fit(test.fit)
    warnings = summary.all_warnings(fit, check)
    headline = _HEADLINES[fit.status]
    if fit.status.success and summary.is_poor(check):
        headline += f", but its {test.name} is poor"
    elif fit.status.success and warnings:
        headline += f", with {counted(len(warnings), 'warning')}"
    slowest = abs(model.poles[0])
    samples = sum(np.isfinite(log.states).sum() for log in fit.logs)
    share = samples / sum(log.states.size for log in fit.logs)
    return {
        "headline": headline,
        "tone": "bad" if not fit.status.success else "caution" if warnings else "good",
        "added": [note for section in added_section(fit) for note in section.notes],
        "warnings": warnings,
        "figures": [
            (percent(score), f"{test.name} fit, on {'another' if other_log else 'the fitted'} log"),
            ("Stable" if slowest < 1 else "Unstable", f"largest pole modulus {slowest:.6g}"),
            ("Identifiable", "the log determines the model")
            if fit.identifiable
            else ("Ambiguous", "other models fit the log as well"),
            (f"{samples:,}", f"samples, {100 * share:.3g}% of the log's cells"),
        ],
    }


def _more_matrices(fit: Fit) -> list[Section]:
    """Those that equations lead to, and those in continuous time where they exist and mean much."""
    equations, model, sections = fit.settings.equations, fit.model, []
    if equations or (not model.hidden and len(model.A) <= _MOST_CONTINUOUS):
        with suppress(InputError):
            sections = continuous_sections(fit, None)
    return sections + (summary.estimate_sections(fit, None) if equations else [])


def _responses(fit: Fit) -> dict[str, Any]:
    sensors, inputs = fit.model.D.shape
    spans = responses.step_spans(fit.model, longest_run(fit)) if inputs else []
    return {
        "steps": [_picture(responses.plot_steps(fit, last)) for last in spans],
        "steps_cut": sensors > responses.STEP_STATES or inputs > responses.MOST_INPUTS,
        "bode": _picture(responses.plot_bode(fit)) if inputs else None,
        "bode_cut": sensors > responses.BODE_STATES or inputs > responses.MOST_INPUTS,
    }


def _samples(check: Validation) -> dict[str, Any]:
    close = None
    if sum(len(log.states) for log in check.logs) > 3 * _CLOSE_ROWS:
        states = check.logs[0].state_names[:_MOST_PANELS]
        close = _picture(plot_samples(check, states=states, rows=slice(_CLOSE_ROWS)))
    return {"samples": _picture(plot_samples(check)), "close": close, "close_rows": _CLOSE_ROWS}


def _residuals(check: Validation) -> dict[str, Any]:
    tested = np.flatnonzero(~np.isnan(check.whiteness_p))
    shown = sorted(tested[np.argsort(check.whiteness_p[tested])[:_MOST_PANELS]])
    findings = summary.residual_section(check).notes
    return {
        "residuals": _picture(diagnostics.plot_residuals(check, shown)) if shown else None,
        "findings": [note.removeprefix("- ") for note in findings],
        "residuals_cut": len(shown) < len(tested),
    }


def _convergence(fit: Fit) -> dict[str, Any]:
    history = fit.history
    rounds = history.sizes["round"]
    columns = ["objective", "gap", "violation", "seconds"]
    cells = [[number(history[name].item(k), 3) for name in columns] for k in range(rounds)]
    table = Table([str(k + 1) for k in range(rounds)], columns, cells, "round")
    return {
        "rounds": counted(rounds, "round"),
        "convergence": _picture(diagnostics.plot_convergence(fit)) if rounds > 3 else None,
        "round_table": Section("", table) if 0 < rounds <= 3 else None,
    }


def _data_section(title: str, logs: Sequence[Log], fit: Fit | None = None) -> Section:
    """What was read and, given the `fit`, the noise that was found in it."""
    states = np.concatenate([log.states for log in logs])
    counts = np.isfinite(states).sum(axis=0)
    columns = {
        "samples": [f"{count:,}" for count in counts],
        "measured": [f"{100 * count / len(states):.3g}%" for count in counts],
        "least": [number(value) for value in np.fmin.reduce(states)],
        "greatest": [number(value) for value in np.fmax.reduce(states)],
    }
    if fit:
        process = np.sum(fit.model.C @ fit.process_covariance * fit.model.C, axis=1).clip(0)
        columns["sensor noise (σ)"] = [number(value**0.5, 3) for value in fit.sensor_variance]
        columns["process noise (σ)"] = [number(value**0.5, 3) for value in process]
    table = Table(logs[0].state_names, list(columns), list(zip(*columns.values(), strict=True)))
    size = f"{counted(len(states), 'row')} in {counted(len(logs), 'run')}"
    inputs = f"Inputs: {', '.join(logs[0].input_names) or 'none'}."
    notes = dict.fromkeys(note for log in logs for note in log.notes)
    return Section(f"{title} {size}", table, [inputs, *notes])


def _settings_section(fit: Fit) -> Section:
    settings, rounds, structure = fit.settings, fit.settings.relaxation, fit.settings.structure
    known = sum(np.isfinite(M).sum() for M in (structure.A, structure.B) if M is not None)
    bounded = any(np.isfinite(side).any() for side in (*structure.A_bounds, *structure.B_bounds))
    accuracies = ", ".join(f"{name} {size:g}" for name, size in settings.sensor_noise.items())
    asked = {
        "noise": settings.noise,
        "sensor noise": accuracies
        or (
            "equal"
            if settings.equal_noise
            else "relative"
            if settings.relative_noise
            else "estimated"
        ),
        "process covariance": settings.process_covariance,
        "baselines": settings.baselines,
        "drift": settings.drift,
        "steps of level": ", ".join(map(str, settings.level_steps)) or False,
        "feedback": ", ".join(fit.controller.inputs) if fit.controller else False,
        "robust": settings.robust,
        "sparse": settings.sparse,
    }
    of_a_free_model = {
        "offset": settings.offset,
        "hidden states": settings.hidden,
        "feedthrough": settings.direct,
        "known entries": known,
        "bounds": bounded,
        "stable": structure.stable,
        "refine": settings.refine,
        "backend": rounds.backend,
        "penalty": "balanced" if rounds.balanced else "plain",
        "momentum": rounds.momentum,
        "max rounds": rounds.max_rounds,
    }
    asked |= {"hold": settings.equations.hold} if settings.equations else of_a_free_model
    entries = [f"{name}: {_setting_text(value)}" for name, value in asked.items()]
    return Section("Settings", notes=[" · ".join(entries)])


def _setting_text(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return str(value)
