"""The rounds of a fit as a dataset."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from sysid.common.checks import Array
from sysid.data.model import Model
from sysid.posing.direct import unfold
from sysid.posing.problem import Problem
from sysid.posing.scaling import Scaling
from sysid.relaxation.rounds import Record

if TYPE_CHECKING:
    import xarray as xr

_OF_A_ROUND = {
    "objective": "optimal value of the round, in the units that it was solved in",
    "gap": "tr(X - YY'), which is zero when the round is tight",
    "seconds": "time taken by the round",
    "iterations": "interior-point iterations (structured backend only)",
    "primal_residual": "relative (structured backend only)",
    "dual_residual": "relative (structured backend only)",
    "duality_gap": "relative (structured backend only)",
}


def history(
    records: Sequence[Record], problem: Problem, scaling: Scaling, model: Model
) -> "xr.Dataset":
    n = len(model.A)
    scaled = np.reshape([record.theta for record in records], (len(records), n, len(scaling.scale)))
    theta = unfold(problem, scaling.unscale_theta(scaled))
    return _dataset(records, theta, problem.offset, model)


def no_history(model: Model) -> "xr.Dataset":
    """For a fit that ran no rounds."""
    return _dataset((), np.empty((0, len(model.A), sum(model.B.shape))), False, model)


def _dataset(records: Sequence[Record], theta: Array, offset: bool, model: Model) -> "xr.Dataset":
    import xarray as xr

    n, m = model.B.shape
    violation = np.array([record.violation for record in records])
    variables: dict[str, tuple] = {
        "A": (("round", "next_state", "state"), theta[:, :, :n]),
        "B": (("round", "next_state", "input"), theta[:, :, n : n + m]),
        "offset": (("round", "next_state"), theta[:, :, -1] * offset + 0.0),
        "violation": ("round", violation, {"description": "relative RMS residual of (54)"}),
    }
    for name, description in _OF_A_ROUND.items():
        values = np.array([getattr(record.round, name, np.nan) for record in records], dtype=float)
        variables[name] = ("round", values, {"description": description})
    states, inputs = np.array(model.state_names), np.array(model.input_names, dtype=str)
    rounds = np.arange(1, len(records) + 1)
    return xr.Dataset(
        variables, coords={"round": rounds, "next_state": states, "state": states, "input": inputs}
    )
