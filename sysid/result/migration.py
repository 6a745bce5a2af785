"""Files of earlier formats. Each step turns one into the next, up to the present one."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from sysid.common.checks import Array
from sysid.data.equations.tree import FUNCTIONS
from sysid.data.parts import Noise
from sysid.data.settings import Settings
from sysid.model.fitted import FittedModel, common_fields
from sysid.model.fitted_equations import FittedEquations
from sysid.model.fitted_matrices import FittedMatrices, FittedRates
from sysid.model.free import intensity_of
from sysid.model.linearisation import Point
from sysid.posing.rows import LogRows
from sysid.result.released_warnings import code_of

_AGREES = 1e-4  # relative: variances that differ only by the error of differences
# A quoted name, a comment or an index; a name with "(t" after it; or else t on its own.
_T_IN_TEXT = re.compile(r"""("[^"\n]*"|`[^`\n]*`|#.*|\[[^\]\n]*\])|([\w"`]+)\s*\(\s*t\b|\bt\b""")


def upgraded(dataset: xr.Dataset) -> xr.Dataset:
    """With all of the present format but the fitted model, which `fitted_model` makes."""
    version = dataset.attrs["format_version"]
    for older, step in enumerate((_from_version_1, _from_version_2, _from_version_3), start=1):
        if version <= older:
            dataset = step(dataset)
    return dataset


def _from_version_1(dataset: xr.Dataset) -> xr.Dataset:
    """It had x[t+1] = A x + B u + offset alone, and no clocks."""
    sizes, attributes = dataset.sizes, dataset.attrs
    sensors, n, m = sizes["sensor"], sizes["state"], sizes.get("input", 0)
    return dataset.assign(
        C=(("sensor", "state"), np.eye(sensors, n)),
        D=(("sensor", "input"), np.zeros((sensors, m))),
        sensor_offset=("sensor", np.zeros(sensors)),
        delay=("input", np.zeros(m)),
        expected_process_covariance=dataset["process_covariance"].variable,
        expected_sensor_variance=dataset["sensor_variance"].variable,
        level_variance=(("level_kind", "sensor"), np.zeros((0, sensors))),
    ).assign_attrs(
        sensor_names=json.dumps(json.loads(attributes["state_names"])[:sensors]),
        clocks=json.dumps([{}] * sizes["run"]),
        hidden=n - sensors,
        parameter_names="null",
        delay_intervals="{}",
        choice="null",
        settings=json.dumps(json.loads(attributes["settings"]) | {"robust": False}),
    )


def _from_version_2(dataset: xr.Dataset) -> xr.Dataset:
    """It had no controller, and kept only the standard errors of named parameters."""
    dataset = dataset.assign_attrs(law="null")
    if "parameters" not in dataset:
        return dataset
    stderr = dataset.variables["parameters"].transpose("parameter", "statistic").to_numpy()[:, 1]
    covariance = np.where(np.eye(len(stderr)), stderr**2, np.nan)
    return dataset.assign(
        fitted_covariance=(("parameter_entry", "other_parameter_entry"), covariance)
    )


def _from_version_3(dataset: xr.Dataset) -> xr.Dataset:
    """Its warnings had no codes, and a parameter could be named t, as it stays in the table of
    parameters. Derived quantities and how the samples were taken were optional."""
    optional = {"derived_names": "[]", "sampling": json.dumps([((), {})] * dataset.sizes["run"])}
    attributes = optional | dataset.attrs
    dataset = dataset.assign_attrs(attributes)
    settings, names = json.loads(attributes["settings"]), json.loads(attributes["parameter_names"])
    settings.pop("stepped", None)
    if any(name.partition("[")[0] == "t" for name in names or ()):
        new = "t_"
        while re.search(rf"\b{new}\b", settings["equations"]["text"]):
            new += "_"
        settings["equations"] = _with_t_renamed(settings["equations"], new)
    return dataset.assign_attrs(
        settings=json.dumps(settings),
        parameter_names=json.dumps(names or []),
        warning_codes=json.dumps([code_of(text) for text in json.loads(attributes["warnings"])]),
    )


def _with_t_renamed(equations: dict[str, Any], new: str) -> dict[str, Any]:
    """But not in x[t+1], x(t) or u(t - L), where it was the time."""

    def renamed(found: re.Match[str]) -> str:
        kept, called = found.groups()
        is_parameter = not kept and (not called or called in (*FUNCTIONS, "clip"))
        return found[0][:-1] + new if is_parameter else found[0]

    equations = equations | {"text": _T_IN_TEXT.sub(renamed, equations["text"])}
    for key in ("bounds", "guess"):
        equations[key] = {new if name == "t" else name: x for name, x in equations[key].items()}
    per_run = equations.get("per_run", ())
    return equations | {"per_run": [new if name == "t" else name for name in per_run]}


def fitted_model(
    dataset: xr.Dataset, fit: Mapping[str, Any], covariance: Array, expected: Noise
) -> FittedModel:
    """For a file from before version 4, which held a fit's results but not its model as such."""

    def stored(name: str) -> Array:
        return dataset.variables[name].to_numpy()

    model, settings, logs = fit["model"], fit["settings"], fit["logs"]
    n = len(stored("written")) - len(model.C) if "written" in dataset else len(model.A)
    states = fit["states"][:, :n]
    common: dict[str, Any] = common_fields(logs, fit["outliers"], states, settings) | {
        "model": model,
        "model_covariance": covariance,
        "noise": Noise(fit["process_covariance"], fit["sensor_variance"], expected.wander),
        "expected_noise": expected,
    }
    if "written" not in dataset:
        return FittedMatrices(**common)
    written = stored("written")
    if not settings.equations:
        rates: dict[str, Any] = {
            "written": written,
            "written_covariance": stored("fitted_covariance"),
        }
        return FittedRates(**common, **rates, disturbances=stored("fitted_intensities"))

    timeline, estimates = LogRows(logs, Settings()).timeline, fit["estimates"]
    had_constant_matrices = "fitted_by_run" not in dataset
    if had_constant_matrices:
        row = np.append(estimates.table[:, 0], np.full(n + len(model.input_names), np.nan))
        by_run = np.tile(row, (len(logs), 1))
        disturbances = np.array([fit["process_covariance"], expected.process])
    else:
        by_run, disturbances = stored("fitted_by_run"), stored("fitted_intensities")
    fitted = FittedEquations(
        **common,
        by_run=by_run,
        first_inputs=timeline.inputs[timeline.begins[:-1]],
        parameter_covariance=estimates.covariance,
        disturbances=disturbances,
        written=written,
        written_stderr=stored("written_stderr"),
        operating_point=np.hstack(Point.mean_of(states, timeline, model.dt)),
    )
    if had_constant_matrices and fitted.continuous:
        A = model.dt * written[:n, :n]
        fitted = replace(fitted, disturbances=np.array([intensity_of(A, Q) for Q in disturbances]))
    if had_constant_matrices or not np.isfinite(estimates.covariance).all():
        fitted = replace(fitted, parameter_covariance=_implied_covariance(fitted))
    return fitted


def _implied_covariance(fitted: FittedEquations) -> Array:
    """The parameters' covariance that gives the model's. The stored one is kept if it does: it may
    be incomplete, or leave out a valley of the likelihood."""
    variances, stored = fitted.model_covariance.diagonal(), fitted.covariance
    entries = np.flatnonzero((variances > 0) & np.isfinite(variances))
    estimated = stored.diagonal() > 0
    steps = np.diag(fitted.value_units())[estimated]
    stderr = np.sqrt(variances[entries])
    correlations = fitted.model_covariance[np.ix_(entries, entries)] / np.outer(stderr, stderr)
    changes = fitted.model_changes(steps).reshape(len(steps), -1)[:, entries] / stderr
    if np.isfinite(stored).all():
        jacobian = changes.T @ np.linalg.pinv(steps.T)
        if np.allclose(jacobian @ stored @ jacobian.T, correlations, rtol=0, atol=_AGREES):
            return stored
    back = steps.T @ np.linalg.pinv(changes.T, rtol=1e-7)
    return np.asarray(back @ correlations @ back.T)
