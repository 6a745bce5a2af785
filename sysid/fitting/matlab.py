"""A fit as a MAT-file of plain arrays, which MATLAB and Octave load with no toolbox."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from sysid.common.errors import InputError
from sysid.common.files import FilePath, atomic_write
from sysid.common.tables import printable
from sysid.data.parts import STATISTICS
from sysid.fitting.findings import Findings, continuous
from sysid.fitting.forecast import kalman_gain


def write_matlab(fit: Findings, path: FilePath) -> None:
    """Names are those of the properties of MATLAB's ss and idss."""
    from scipy.io import savemat

    model = fit.model
    variables: dict[str, Any] = {
        **{name: getattr(model, name) for name in ("A", "B", "C", "D", "offset", "sensor_offset")},
        "Ts": model.dt,
        "InputDelay": model.delay.astype(float),
        "StateName": _cells(model.state_names),
        "InputName": _cells(model.input_names),
        "OutputName": _cells(model.sensor_names),
        "Q": fit.process_covariance,
        "R": np.diag(fit.sensor_variance),
        "status": str(fit.status),
    }
    with suppress(InputError):
        variables["K"] = kalman_gain(fit)
    with suppress(InputError):
        rates = continuous(fit)
        variables["continuous"] = {name: M for name, M in vars(rates).items() if name != "stderr"}
    if fit._estimates:
        columns = zip(STATISTICS, fit._estimates.table.T, strict=True)
        variables["parameters"] = {"name": _cells(fit._estimates.names), **dict(columns)}
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        savemat(file, variables, oned_as="column")


def _cells(names: Sequence[str]) -> np.ndarray:
    return np.array([printable(name) for name in names], dtype=object).reshape(-1, 1)
