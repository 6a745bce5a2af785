"""The result of `identify`."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.printing import Printed
from sysid.data.log import Log
from sysid.data.model import Model
from sysid.data.settings import Settings
from sysid.data.status import Status
from sysid.evidence.intervals import gain_table, pole_table, two_sided
from sysid.fitting.parts import Choice, Estimates, Noise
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
    D: Array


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
    levels: Array  # what baselines and drift add to each sensor at every step, beyond the offset
    levels_stderr: Array
    outliers: Mask  # the samples that were left out
    log_likelihood: float
    equations: int  # samples, less those spent on initial states
    unknowns: int  # estimated entries of the model, not counting the noise's
    bic: float
    logs: tuple[Log, ...]
    settings: Settings
    delay_intervals: Mapping[str, tuple[int, int]] = field(default_factory=dict)  # of those found
    choice: Choice | None = None  # what `auto` tried
    _joint_covariance: Array  # also of [C D sensor_offset], if any of that was estimated
    _expected: Noise  # for bands: with an allowance for noises that the log hardly determines
    _estimates: Estimates | None = None

    @property
    def noise(self) -> str:
        """The form of noise that was asked for, or "measurement" if that won in its place."""
        disturbed = self.process_covariance.any() or not self.sensor_variance.any()
        return self.settings.noise if disturbed else "measurement"

    @property
    def stderr(self) -> StandardErrors:
        n = len(self.model.A)
        variances = np.maximum(self._joint_covariance.diagonal(), 0)
        errors = np.sqrt(variances).reshape(-1, n + self.model.B.shape[1] + 1)
        D = errors[n:, n:-1] if len(errors) > n else 0 * self.model.D
        return StandardErrors(errors[:n, :n], errors[:n, n:-1], errors[:n, -1], D)

    @property
    def parameters(self) -> "pd.DataFrame":
        """A row for each parameter of the `Equations`, if there are any: its `value`, its `stderr`,
        which is infinite if the log does not determine it, and its 95% limits `low` and `high`."""
        import pandas as pd

        names, table = self._estimates[:2] if self._estimates else ((), np.empty((0, 4)))
        index = pd.Index(names, name="parameter", dtype=str)
        return pd.DataFrame(table, index, ["value", "stderr", "low", "high"], copy=True)

    def pole_intervals(self, *, level: float = 0.95) -> "pd.DataFrame":
        """A row for each pole, slowest first: its real part, imaginary part and modulus, each with
        the limits `_low` and `_high`, and its time constant (negative if it is unstable)."""
        quantile = two_sided(level, self.equations - self.unknowns)
        return pole_table(self.model, self.covariance, quantile)

    def gain_intervals(self, *, level: float = 0.95) -> "pd.DataFrame":
        """The steady-state `gain`, `low` and `high` for each measured state and input."""
        quantile = two_sided(level, self.equations - self.unknowns)
        return gain_table(self.model, self._joint_covariance, quantile)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to a NetCDF file that `sysid.load` reads back."""
        write_fields(vars(self), path)


def load(path: str | os.PathLike[str]) -> Fit:
    """The fit that `Fit.save` wrote. Nothing in the file is executed."""
    return Fit(**read_fields(path))
