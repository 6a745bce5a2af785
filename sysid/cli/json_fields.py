"""Models, fits and validations as JSON fields, and a model read back from a file."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from sysid.common.errors import InputError
from sysid.data.model import Model
from sysid.fitting.fit import Fit, load
from sysid.fitting.validation import Validation
from sysid.views.effects import baselines, drifts, step_sizes
from sysid.views.steps import has_step_table
from sysid.views.summary import all_warnings


def model_fields(model: Model) -> dict[str, Any]:
    return {
        "states": model.state_names,
        "inputs": model.input_names,
        "hidden": model.hidden,
        "dt": model.dt,
        "A": model.A,
        "B": model.B,
        "offset": model.offset,
        "C": model.C,
        "D": model.D,
        "delay": model.delay,
        "sensors": model.sensor_names,
        "sensor_offset": model.sensor_offset,
    }


def fit_fields(fit: Fit, check: Validation) -> dict[str, Any]:
    return {
        "status": str(fit.status),
        "message": fit.status.meaning,
        "identifiable": fit.identifiable,
        **_warning_fields(fit, check),
        **model_fields(fit.model),
        "stderr": vars(fit.stderr),
        "parameters": fit.parameters.to_dict("index"),
        "derived": fit.derived.to_dict("index"),
        "steps": fit.step_table().reset_index().to_dict("records") if has_step_table(fit) else None,
        "poles": fit.pole_intervals().to_dict("records"),
        "gains": fit.model.gains,
        "kalman_gain": _kalman_gain(fit),
        "process_covariance": fit.process_covariance,
        "sensor_variance": fit.sensor_variance,
        "log_likelihood": fit.log_likelihood,
        "bic": fit.bic,
        "equations": fit.equations,
        "unknowns": fit.unknowns,
        "start": fit.start,
        **_structure_fields(fit),
        "rounds": fit.history.sizes["round"],
        **_scores(check),
    }


def continuous_fields(fit: Fit) -> dict[str, Any]:
    rates = fit.continuous()
    return vars(rates) | {"stderr": vars(rates.stderr)}


def _kalman_gain(fit: Fit) -> np.ndarray | None:
    try:
        return fit.kalman_gain
    except InputError:
        return None


def _structure_fields(fit: Fit) -> dict[str, Any]:
    settings, sensors = fit.settings, fit.model.sensor_names
    controller = None
    if fit.controller:
        controller = {name: value for name, value in vars(fit.controller).items() if name[0] != "_"}
    choice = None
    if fit.choice:
        choice = {**vars(fit.choice), "tried": [row._asdict() for row in fit.choice.tried]}
    steps = {"row": settings.level_steps, **_with_stderr(*step_sizes(fit))}
    return {
        "noise": fit.noise,
        "sensor_delay": [settings.delay.get(name, 0) for name in sensors],
        "delay_intervals": fit.delay_intervals,
        "average": [settings.average.get(name, 1) for name in sensors],
        "baselines": _with_stderr(*baselines(fit)) if settings.baselines else None,
        "drift": _with_stderr(*drifts(fit)) if settings.drift else None,
        "level_steps": steps if settings.level_steps else None,
        "outliers": {
            name: np.flatnonzero(cells) for name, cells in zip(sensors, fit.outliers.T, strict=True)
        },
        "controller": controller,
        "choice": choice,
    }


def _with_stderr(value: np.ndarray, stderr: np.ndarray) -> dict[str, np.ndarray]:
    return {"value": value, "stderr": stderr}


def validation_fields(fit: Fit, check: Validation) -> dict[str, Any]:
    return {
        "status": str(fit.status),
        **_warning_fields(fit, check),
        "states": fit.logs[0].state_names,
        "inputs": fit.model.input_names,
        "dt": fit.model.dt,
        **_scores(check),
    }


def _warning_fields(fit: Fit, check: Validation) -> dict[str, Any]:
    warnings = all_warnings(fit, check)
    return {"warnings": warnings, "warning_codes": [warning.code for warning in warnings]}


def _scores(check: Validation) -> dict[str, Any]:
    names = ("simulation_fit", "prediction_fit", "forecast_fit", "horizon")
    return {
        **{name: getattr(check, name) for name in (*names, "whiteness_p", "input_correlation_p")},
        "rows": len(check.simulated),
        "runs": len(check.logs),
        "notes": list(dict.fromkeys(note for log in check.logs for note in log.notes)),
    }


def read_model(path: Path, flag: str) -> Model:
    """From a saved fit, or from JSON that has at least A."""
    if path.suffix.lower() == ".nc":
        return load(path).model
    try:
        fields = json.loads(path.read_bytes())
        if not isinstance(fields, dict) or "A" not in fields:
            raise ValueError('it has no field "A"')
        return Model(
            fields["A"],
            fields.get("B"),
            fields.get("offset"),
            fields.get("dt", 1.0),
            state_names=fields.get("states"),
            input_names=fields.get("inputs"),
            **({"D": fields["D"], "hidden": fields.get("hidden", 0)} if "D" in fields else {}),
            delay=fields.get("delay", 0),
            C=fields.get("C"),
            sensor_offset=fields.get("sensor_offset"),
            sensor_names=fields.get("sensors"),
        )
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(
            f"{flag} needs a model as JSON, such as `sysid simulate` writes, or a fit.nc. "
            f"{path} is neither: {str(error).rstrip('.')}."
        ) from None
