"""The result of `identify`."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sysid.common.checks import Array
from sysid.common.printing import Printed
from sysid.data.log import Log
from sysid.data.model import Model
from sysid.data.settings import Settings
from sysid.data.status import Status
from sysid.evidence.intervals import gain_table, pole_table, two_sided
from sysid.fitting.storage import read_fields, write_fields

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@dataclass(frozen=True, eq=False)
class StandardErrors:
    """Zero for a known entry, and infinite for one that the log does not determine."""

    A: Array
    B: Array
    offset: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Printed):
    """A model, how it was found and how far to trust it, all in the log's own units.

    Arrays over time hold the runs end to end, and hidden states after the measured ones.
    """

    _view = "sysid.views.summary:fit_sections"

    model: Model
    status: Status
    identifiable: bool
    warnings: tuple[str, ...]
    start: str  # the starting point that won, such as "relaxation"
    history: "xr.Dataset"  # the rounds of (57)
    covariance: Array  # of the entries of [A B offset], row by row
    process_covariance: Array
    sensor_variance: Array  # of each measured state
    states: Array  # smoothed: the best estimate at every step, given all the samples
    states_stderr: Array  # with an average allowance for the model's own error
    log_likelihood: float
    equations: int  # samples, less those spent on initial states
    unknowns: int  # estimated entries of the model, not counting the noise's
    bic: float
    logs: tuple[Log, ...]
    settings: Settings

    @property
    def stderr(self) -> StandardErrors:
        n = len(self.model.A)
        errors = np.sqrt(np.maximum(self.covariance.diagonal(), 0)).reshape(n, -1)
        return StandardErrors(errors[:, :n], errors[:, n:-1], errors[:, -1])

    def pole_intervals(self, *, level: float = 0.95) -> "pd.DataFrame":
        """A row for each pole, slowest first: its real part, imaginary part and modulus, each with
        the limits `_low` and `_high`, and its time constant (negative if it is unstable)."""
        quantile = two_sided(level, self.equations - self.unknowns)
        return pole_table(self.model, self.covariance, quantile)

    def gain_intervals(self, *, level: float = 0.95) -> "pd.DataFrame":
        """The steady-state `gain`, `low` and `high` for each measured state and input."""
        quantile = two_sided(level, self.equations - self.unknowns)
        return gain_table(self.model, self.covariance, quantile)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to a NetCDF file that `sysid.load` reads back."""
        write_fields(vars(self), path)


def load(path: str | os.PathLike[str]) -> Fit:
    """The fit that `Fit.save` wrote. Nothing in the file is executed."""
    return Fit(**read_fields(path))
