"""The fields of a fit on disk. docs/files.md has the format; every version stays readable."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.common.files import FilePath
from sysid.common.netcdf import open_dataset, save_dataset
from sysid.common.tables import printable
from sysid.data.controller import Controller
from sysid.data.equations.equations import Equations
from sysid.data.log import Log, clock_fields, stated_limits
from sysid.data.model import Model
from sysid.data.parts import STATISTICS, Choice, Estimates, Noise, Trial
from sysid.data.settings import SWITCHES, ControlLaw, Parabolic, Settings
from sysid.data.status import Status
from sysid.data.structure import Structure
from sysid.data.warning import FitWarning
from sysid.model.fitted import KINDS, FittedModel
from sysid.posing.scaling import Frame, Frames
from sysid.result import migration

VERSION = 4

_MODEL = {"A": ("next_state", "state"), "B": ("next_state", "input"), "offset": ("next_state",)}
_SENSORS = {"C": ("sensor", "state"), "D": ("sensor", "input"), "sensor_offset": ("sensor",)}
_EXPECTED = {
    "expected_process_covariance": ("next_state", "state"),
    "expected_sensor_variance": ("sensor",),
    "level_variance": ("level_kind", "sensor"),
}
_BY_SAMPLE = {"levels": float, "levels_stderr": float, "outliers": bool}  # stored unless all zero
_ARRAYS = {
    "covariance": ("entry", "other_entry"),
    "process_covariance": ("next_state", "state"),
    "sensor_variance": ("sensor",),
    "states": ("step", "state"),
    "states_stderr": ("step", "state"),
}
_LOGS = {"samples": ("step", "sensor"), "inputs": ("step", "input")}
_SCALARS = {"start": str, "log_likelihood": float, "equations": int, "unknowns": int, "bic": float}
_ESTIMATES: dict[str, tuple[str, tuple[str, ...]]] = {  # field: variable, dimensions
    "table": ("parameters", ("parameter", "statistic")),
    "covariance": ("fitted_covariance", ("parameter_entry", "other_parameter_entry")),
    "derived": ("fitted_derived", ("derived_name", "statistic")),
}
# Of the logs, each stored if any run has it: its dimensions, and what stands in for the others'.
_SAMPLING = {
    "times": (("step",), np.nan),
    "accuracy": (_LOGS["samples"], np.nan),
    "beyond": (_LOGS["samples"], 0),
    "unlogged": (_LOGS["inputs"], 0),
}
_LAW = {"law_gains": ("law_block", "law_input", "law_term"), "law_variances": ("law_noise",)}
_HISTORY = "history_"


def write_fields(fit: Mapping[str, Any], path: FilePath) -> None:
    model, logs, fitted = fit["model"], fit["logs"], fit["fitted"]
    padding = 0, len(model.A) - len(fitted.expected_noise.process)  # for states that hold inputs
    expected = fitted.expected_noise._replace(
        process=np.pad(fitted.expected_noise.process, padding)
    )
    notes = {texts: at for at, texts in enumerate(dict.fromkeys(log.notes for log in logs))}
    variables: dict[str, Any] = {
        **{name: (dims, getattr(model, name)) for name, dims in (_MODEL | _SENSORS).items()},
        "delay": ("input", model.delay),
        **dict(zip(_EXPECTED, zip(_EXPECTED.values(), expected, strict=True), strict=True)),
        **{name: (_LOGS["samples"], 1 * fit[name]) for name in _BY_SAMPLE if fit[name].any()},
        **{name: (dims, fit[name]) for name, dims in _ARRAYS.items()},
        "samples": (_LOGS["samples"], np.concatenate([log.states for log in logs])),
        "inputs": (_LOGS["inputs"], np.concatenate([log.inputs for log in logs])),
        "run_steps": ("run", [len(log.states) for log in logs]),
        "run_dt": ("run", [log.dt for log in logs]),
        "run_notes": ("run", [notes[log.notes] for log in logs]),
        **_structure_variables(fit["settings"].structure, model),
        **{f"{_HISTORY}{name}": values.variable for name, values in fit["history"].items()},
    }
    if len(joint := fitted.model_covariance) > len(fit["covariance"]):
        variables["sensor_covariance"] = (
            ("sensor_entry", "any_entry"),
            joint[len(fit["covariance"]) :],
        )
    estimates = fit["estimates"]
    for field, (name, dims) in _ESTIMATES.items():
        if (values := getattr(estimates, field)).size:
            variables[name] = dims, values
    for field, (name, dims) in fitted.stored.items():
        variables[name] = dims, getattr(fitted, field)
    variables["scaling"] = ("scaling_part", "signal"), np.hstack(fitted.frames)
    has = [[name for name in _SAMPLING if getattr(log, name) is not None] for log in logs]
    for name in set().union(*has):
        dims, blank = _SAMPLING[name]
        like = next(getattr(log, name) for log in logs if getattr(log, name) is not None)
        parts = [
            getattr(log, name)
            if name in own
            else np.full((len(log.states), *like.shape[1:]), blank)
            for log, own in zip(logs, has, strict=True)
        ]
        variables[name] = dims, 1 * np.concatenate(parts)
    if controller := fit["controller"]:
        stored = controller._gains, controller._variances
        variables |= zip(_LAW, zip(_LAW.values(), stored, strict=True), strict=True)
        variables |= {
            "K": (("input", "state"), controller.K),
            "Ki": (("input", "sensor"), controller.Ki),
        }
    # HDF5 strings cannot hold every character, so text that must come back exactly is JSON.
    attributes = {
        "status": str(fit["status"]),
        "identifiable": int(fit["identifiable"]),
        "dt": model.dt,
        "hidden": model.hidden,
        "parameter_names": json.dumps(estimates.names),
        "derived_names": json.dumps(estimates.derived_names),
        "sampling": json.dumps([[own, log.limits] for log, own in zip(logs, has, strict=True)]),
        **{name: kind(fit[name]) for name, kind in _SCALARS.items()},
        "state_names": json.dumps(model.state_names),
        "input_names": json.dumps(model.input_names),
        "sensor_names": json.dumps(model.sensor_names),
        "clocks": json.dumps([clock_fields(log) for log in logs]),
        "delay_intervals": json.dumps(dict(fit["delay_intervals"])),
        "choice": json.dumps(fit["choice"] and asdict(fit["choice"])),
        "law": json.dumps(controller and asdict(controller._law)),
        "warnings": json.dumps(fit["warnings"]),
        "warning_codes": json.dumps([getattr(text, "code", "other") for text in fit["warnings"]]),
        "model_kind": fitted.kind,
        "drift_span": fitted.drift_span,
        "notes": json.dumps(list(notes), default=str),
        "settings": json.dumps(_plain_settings(fit["settings"])),
    }
    labels = {**_names(model), "sensor": logs[0].state_names}
    if estimates.names:
        labels |= {"parameter": estimates.names, "statistic": STATISTICS}
    coordinates = {
        "round": fit["history"]["round"].to_numpy(),
        **{dim: np.array(list(map(printable, names)), dtype=str) for dim, names in labels.items()},
    }
    save_dataset(path, xr.Dataset(variables, coordinates, attributes), kind="fit", version=VERSION)


def read_fields(path: FilePath) -> dict[str, Any]:
    dataset = open_dataset(path, kind="fit", version=VERSION)
    try:
        return _fields(migration.upgraded(dataset))
    except (LookupError, TypeError, ValueError) as error:
        fault = f"it lacks {str(error).split('.')[0]}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path} is damaged: {str(fault).rstrip('.')}. Restore it from a copy, or fit again."
        ) from None


def _fields(dataset: xr.Dataset) -> dict[str, Any]:
    attributes = dataset.attrs
    arrays: dict[str, Any] = {
        name: dataset.variables[name].transpose(*dims).to_numpy().astype(float, copy=False)
        for name, dims in (_MODEL | _SENSORS | _EXPECTED | _ARRAYS | _LOGS).items()
    }
    settings = _settings(json.loads(attributes["settings"]), dataset)
    model = Model(
        arrays["A"],
        arrays["B"],
        arrays["offset"],
        attributes["dt"],
        hidden=int(attributes["hidden"]),
        state_names=json.loads(attributes["state_names"]),
        input_names=json.loads(attributes["input_names"]),
        sensor_names=json.loads(attributes["sensor_names"]),
        delay=dataset.variables["delay"].to_numpy(),
        **{name: arrays[name] for name in _SENSORS},
    )
    entries = model.A.size + model.B.size + model.offset.size
    steps = dataset.variables["run_steps"].to_numpy()
    if arrays["covariance"].shape != (entries, entries) or steps.sum() != len(arrays["samples"]):
        raise ValueError("the sizes of its variables disagree")
    notes, ends = json.loads(attributes["notes"]), np.cumsum(steps)
    logs = tuple(
        Log(
            arrays["samples"][begin:end],
            arrays["inputs"][begin:end],
            dt,
            state_names=model.sensor_names,
            input_names=model.input_names,
            notes=notes[noted],
            **clock | {name: dataset.variables[name].to_numpy()[begin:end] for name in has},
            limits=limits,
        )
        for begin, end, dt, noted, clock, (has, limits) in zip(
            ends - steps,
            ends,
            dataset.variables["run_dt"].to_numpy(),
            dataset.variables["run_notes"].to_numpy(),
            json.loads(attributes["clocks"]),
            json.loads(attributes["sampling"]),
            strict=True,
        )
    )
    texts, codes = json.loads(attributes["warnings"]), json.loads(attributes["warning_codes"])
    fields = dict(
        model=model,
        status=Status(attributes["status"]),
        identifiable=bool(attributes["identifiable"]),
        warnings=tuple(FitWarning(*warning) for warning in zip(codes, texts, strict=True)),
        history=_history(dataset, model),
        logs=logs,
        settings=settings,
        delay_intervals={k: tuple(v) for k, v in json.loads(attributes["delay_intervals"]).items()},
        choice=_choice(json.loads(attributes["choice"])),
        controller=_controller(dataset, model),
        estimates=_estimates(dataset),
        **{name: _by_sample(dataset, name).astype(kind) for name, kind in _BY_SAMPLE.items()},
        **{name: arrays[name] for name in _ARRAYS},
        **{name: kind(attributes[name]) for name, kind in _SCALARS.items()},
    )
    covariance = _joint(arrays["covariance"], dataset)
    expected = Noise(*(arrays[name] for name in _EXPECTED))
    fitted_model = _fitted_model if attributes["format_version"] >= 4 else migration.fitted_model
    fitted = fitted_model(dataset, fields, covariance, expected)
    fitted.check_sizes()
    return fields | {"fitted": fitted}


def _fitted_model(
    dataset: xr.Dataset, fit: Mapping[str, Any], covariance: Array, expected: Noise
) -> FittedModel:
    kind, model = KINDS[dataset.attrs["model_kind"]], fit["model"]
    scaling = dataset.variables["scaling"].transpose("scaling_part", "signal").to_numpy()
    ends = np.cumsum([scaling.shape[1] - sum(model.D.shape), len(model.C)])
    return kind(
        settings=fit["settings"],
        model=model,
        model_covariance=covariance,
        noise=expected,  # until the fit gives it its own
        expected_noise=expected,
        frames=Frames._make(Frame(*part.copy()) for part in np.split(scaling, ends, axis=1)),
        limits=stated_limits(fit["logs"]),
        drift_span=float(dataset.attrs["drift_span"]),
        **{
            field: dataset.variables[name].transpose(*dims).to_numpy()
            for field, (name, dims) in kind.stored.items()
        },
    )


def _by_sample(dataset: xr.Dataset, name: str) -> np.ndarray:
    stored = dataset.variables[name if name in dataset else "samples"].transpose(*_LOGS["samples"])
    return stored.to_numpy() if name in dataset else np.zeros(stored.shape)


def _joint(covariance: Array, dataset: xr.Dataset) -> Array:
    if "sensor_covariance" not in dataset:
        return covariance
    rows = dataset.variables["sensor_covariance"].transpose("sensor_entry", "any_entry").to_numpy()
    return np.vstack([np.hstack([covariance, rows[:, : len(covariance)].T]), rows])


def _estimates(dataset: xr.Dataset) -> Estimates:
    names = tuple(map(str, json.loads(dataset.attrs["parameter_names"])))
    if not names:
        return Estimates()
    derived_names = tuple(map(str, json.loads(dataset.attrs["derived_names"])))
    arrays = {
        field: dataset.variables[name].transpose(*dims).to_numpy()
        for field, (name, dims) in _ESTIMATES.items()
        if field != "derived" or derived_names
    }
    if arrays["table"].shape != (len(names), len(STATISTICS)):
        raise ValueError("the sizes of its variables disagree")
    return Estimates(names, derived_names=derived_names, **arrays)


def _controller(dataset: xr.Dataset, model: Model) -> Controller | None:
    if (plain := json.loads(dataset.attrs["law"])) is None:
        return None
    law = ControlLaw(**plain | {"inputs": tuple(plain["inputs"])})
    stored = (dataset.variables[name].transpose(*dims).to_numpy() for name, dims in _LAW.items())
    return Controller.of(model, law, *stored)


def _choice(plain: dict[str, Any] | None) -> Choice | None:
    if plain is None:
        return None
    tried = tuple(Trial(*row) for row in plain["tried"])
    return Choice(plain["flags"], plain["reason"], tried, tuple(plain.get("added", ())))


def _names(model: Model) -> dict[str, tuple[str, ...]]:
    return {"next_state": model.state_names, "state": model.state_names, "input": model.input_names}


def _history(dataset: xr.Dataset, model: Model) -> xr.Dataset:
    variables = {
        str(name).removeprefix(_HISTORY): values.variable
        for name, values in dataset.items()
        if str(name).startswith(_HISTORY)
    }
    names = {dim: np.array(names, dtype=str) for dim, names in _names(model).items()}
    return xr.Dataset(variables, {"round": dataset["round"].to_numpy(), **names}).drop_encoding()


def _structure_variables(structure: Structure, model: Model) -> dict[str, Any]:
    """A matrix may leave out the hidden states, and then has dimensions of its own."""
    variables = {}
    for matrix in "AB":
        given = (getattr(structure, matrix), *getattr(structure, f"{matrix}_bounds"))
        for kind, values in zip(("known", "lower", "upper"), given, strict=True):
            if values is not None:
                whole = values.shape == getattr(model, matrix).shape[: values.ndim]
                dims = [dim if whole else f"measured_{dim}" for dim in _MODEL[matrix]]
                variables[f"{matrix}_{kind}"] = (dims[: values.ndim], values)
    return variables


def _plain_settings(settings: Settings) -> dict[str, Any]:
    relaxation = settings.relaxation
    return {
        **{name: bool(getattr(settings, name)) for name in SWITCHES},
        "noise": settings.noise,
        "sensor_noise": dict(settings.sensor_noise),
        "equal_noise": settings.equal_noise,
        "relative_noise": dict(settings.relative_noise),
        "process_covariance": settings.process_covariance,
        "equations": settings.equations and _plain_equations(settings.equations),
        "hidden": int(settings.hidden),
        "delay": dict(settings.delay),
        "average": dict(settings.average),
        "level_steps": settings.level_steps,
        "centred": settings.centred,
        "feedback": settings.feedback,
        "stable": settings.structure.stable,
        "relaxation": {
            "backend": relaxation.backend,
            "balanced": bool(relaxation.balanced),
            "momentum": float(relaxation.momentum),
            "max_rounds": int(relaxation.max_rounds),
        },
    }


def _plain_equations(equations: Equations) -> dict[str, Any]:
    """The keywords that make them again. JSON has no infinity."""
    bounds = {
        name: [end if np.isfinite(end) else None for end in ends]
        for name, ends in equations.bounds.items()
    }
    return {
        "text": equations.text,
        "bounds": bounds,
        "guess": equations.guess,
        "hold": equations.hold,
        "per_run": equations.per_run,
    }


def _settings(plain: dict[str, Any], dataset: xr.Dataset) -> Settings:
    stored = dataset.variables
    structure = Structure(
        A=stored.get("A_known"),
        B=stored.get("B_known"),
        A_bounds=(stored["A_lower"], stored["A_upper"]),
        B_bounds=(stored["B_lower"], stored["B_upper"]),
        stable=plain["stable"],
    )
    if isinstance(plain.get("feedback"), list):
        plain["feedback"] = tuple(plain["feedback"])
    plain["level_steps"] = tuple(plain.get("level_steps", ()))
    plain["centred"] = tuple(plain.get("centred", ()))
    return Settings(
        structure=structure,
        relaxation=Parabolic(**plain["relaxation"]),
        equations=Equations(**plain["equations"]) if plain.get("equations") else None,
        **{name: plain[name] for name in plain.keys() - {"stable", "relaxation", "equations"}},
    )
