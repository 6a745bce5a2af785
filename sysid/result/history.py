"""The rounds of a fit as a dataset."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from sysid.data.model import Model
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


def history(records: Sequence[Record], offset: bool, model: Model) -> "xr.Dataset":
    """Each record's θ is in the user's units."""
    import xarray as xr

    n, m = model.B.shape
    theta = np.array([record.theta for record in records]) if records else np.empty((0, n, n + m))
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
