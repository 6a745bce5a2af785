"""A fit as a MAT-file of plain arrays, which MATLAB and Octave load with no toolbox."""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.common.files import FilePath
from sysid.common.matfile import save_variables
from sysid.data.log import Log
from sysid.data.model import Model

if TYPE_CHECKING:
    import pandas as pd

_MATRICES = ("A", "B", "C", "D", "offset", "sensor_offset")
_TIME_UNITS = {
    "ns": "nanoseconds",
    "µs": "microseconds",
    "ms": "milliseconds",
    "s": "seconds",
    "min": "minutes",
    "h": "hours",
    "d": "days",
    None: "seconds",  # MATLAB has no word for an unknown unit, and this is its default
}


class Exported(Protocol):
    """What is read of a `Fit`."""

    @property
    def model(self) -> Model: ...
    @property
    def logs(self) -> Sequence[Log]: ...
    @property
    def status(self) -> str: ...
    @property
    def process_covariance(self) -> Array: ...
    @property
    def sensor_variance(self) -> Array: ...
    @property
    def kalman_gain(self) -> Array: ...
    @property
    def parameters(self) -> "pd.DataFrame": ...
    def continuous(self) -> Any: ...


def write_matlab(fit: Exported, path: FilePath) -> None:
    """Names are those of the properties of MATLAB's ss and idss."""
    model = fit.model
    time_unit = _TIME_UNITS[fit.logs[0].time_unit]
    variables = {
        **_matrices(model),
        "Ts": model.dt,
        "TimeUnit": time_unit,
        "InputDelay": model.delay,
        "StateName": model.state_names,
        "InputName": model.input_names,
        "OutputName": model.sensor_names,
        "Q": fit.process_covariance,
        "R": np.diag(fit.sensor_variance),
        "status": str(fit.status),
    }
    # Not every fit has a steady gain, or a form in continuous time.
    with suppress(InputError):
        variables["K"] = fit.kalman_gain
    with suppress(InputError):
        variables["continuous"] = {**_matrices(fit.continuous()), "TimeUnit": time_unit}
    parameters = fit.parameters
    if not parameters.empty:
        variables["parameters"] = {"name": tuple(parameters.index), **parameters.to_dict("list")}
    save_variables(path, variables)


def _matrices(system: Any) -> dict[str, Any]:
    return {name: getattr(system, name) for name in _MATRICES}
