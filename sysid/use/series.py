"""A fit's responses and forecasts as labelled datasets, with their bands."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sysid.common.checks import Array, finite_array, whole_number
from sysid.common.errors import InputError
from sysid.common.threads import cores
from sysid.data.limits import check_size
from sysid.data.model import Model
from sysid.result.record import FitRecord, longest_run
from sysid.uncertainty import responses
from sysid.use.forecast import forecast

_FREQUENCIES = 200


def forecast_series(fit: FitRecord, inputs: ArrayLike, quantile: float) -> xr.Dataset:
    with cores(), np.errstate(all="ignore"):  # an unstable model may overflow
        values, errors = forecast(fit, inputs)
    return forecast_dataset(fit.model, values, errors, quantile)


def forecast_dataset(model: Model, values: Array, errors: Array, quantile: float) -> xr.Dataset:
    times = model.dt * np.arange(1, len(values) + 1)
    return _dataset(model, "time", times, _banded("value", "", values, errors, quantile))


def step_series(fit: FitRecord, steps: int, quantile: float) -> xr.Dataset:
    model, covariance = fit.model, fit.fitted.model_covariance
    check_size(
        whole_number("steps", steps, least=1),
        *model.D.shape,
        cells=steps * model.D.size,
        what="The response",
        cure="Ask for fewer steps.",
    )
    at = np.arange(steps + 1)
    with np.errstate(all="ignore"):
        values = responses.step_responses(model, at)
        errors = responses.step_errors(model, covariance, at, responses.Channels.all_of(model))
    return _dataset(model, "time", model.dt * at, _banded("value", "", values, errors, quantile))


def frequency_series(fit: FitRecord, frequencies: ArrayLike | None, quantile: float) -> xr.Dataset:
    model, at = fit.model, checked_frequencies(fit, frequencies, _FREQUENCIES)
    found = responses.bode(model, fit.fitted.model_covariance, at, responses.Channels.all_of(model))
    arrays = _banded("magnitude", "magnitude_", *found[:2], quantile)
    arrays["magnitude_low"] = np.maximum(arrays["magnitude_low"], 0)
    return _dataset(
        model, "frequency", at, arrays | _banded("phase", "phase_", *found[2:], quantile)
    )


def checked_frequencies(fit: FitRecord, frequencies: ArrayLike | None, count: int) -> Array:
    """Those given, or about `count` that suit the model."""
    if frequencies is None:
        return responses.natural_frequencies(fit.model, longest_run(fit), count)
    at, nyquist = np.atleast_1d(finite_array("frequencies", frequencies)), np.pi / fit.model.dt
    if at.ndim != 1 or not len(at) or at.min() <= 0 or at.max() > nyquist * (1 + 1e-9):
        raise InputError(
            "frequencies must be a list in radians for each unit of time, above 0 and up to "
            f"Nyquist's π/dt = {nyquist:.6g}."
        )
    return at


def _banded(
    name: str, prefix: str, values: Array, errors: Array, quantile: float
) -> dict[str, Array]:
    limits = {
        "stderr": errors,
        "low": values - quantile * errors,
        "high": values + quantile * errors,
    }
    return {name: values} | {prefix + part: array for part, array in limits.items()}


def _dataset(
    model: Model, axis: str, points: np.ndarray, arrays: Mapping[str, Array]
) -> xr.Dataset:
    names = {"state": model.sensor_names, "input": model.input_names}
    dims = [axis, *names][: next(iter(arrays.values())).ndim]
    labels = {dim: np.array(names[dim], dtype=str) for dim in dims[1:]}
    return xr.Dataset({name: (dims, x) for name, x in arrays.items()}, {axis: points, **labels})
