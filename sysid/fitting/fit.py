"""The result of `identify`. What needs the compiled filter is imported only when it is used."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from sysid.common.checks import Array
from sysid.common.printing import Printed
from sysid.common.threads import cores
from sysid.data.log import Log
from sysid.data.model import Model
from sysid.data.parts import STATISTICS
from sysid.result.record import FitRecord, quantile
from sysid.result.storage import read_fields, write_fields
from sysid.uncertainty.continuous import Continuous
from sysid.uncertainty.intervals import gain_table, pole_table

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from sysid.use.observer import Observer

Named = Mapping[str, float] | ArrayLike


@dataclass(frozen=True, eq=False)
class StandardErrors:
    """Zero for a known entry, and infinite for one that the log does not determine."""

    A: Array
    B: Array
    offset: Array
    D: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(FitRecord, Printed):
    """A model, how it was found and how far to trust it, all in the log's own units.

    Arrays over time hold the runs end to end, and hidden states after the measured ones.
    """

    _view = "sysid.views.summary:fit_sections"

    @property
    def noise(self) -> str:
        """The noise model that was asked for, or "measurement" if that won in its place."""
        disturbed = self.process_covariance.any() or not self.sensor_variance.any()
        return self.settings.noise if disturbed else "measurement"

    @property
    def stderr(self) -> StandardErrors:
        n = len(self.model.A)
        variances = np.maximum(self.fitted.model_covariance.diagonal(), 0)
        errors = np.sqrt(variances).reshape(-1, n + self.model.B.shape[1] + 1)
        D = errors[n:, n:-1] if len(errors) > n else 0 * self.model.D
        return StandardErrors(errors[:n, :n], errors[:n, n:-1], errors[:n, -1], D)

    @property
    def parameters(self) -> "pd.DataFrame":
        """A row for each parameter of the `Equations`, if there are any: its `value`, its `stderr`,
        which is infinite if the log does not determine it, and its 95% limits `low` and `high`."""
        return _statistics(self.estimates.names, self.estimates.table, "parameter")

    @property
    def derived(self) -> "pd.DataFrame":
        """Like `parameters`, for the lines of the `Equations` that hold only parameters."""
        return _statistics(self.estimates.derived_names, self.estimates.derived, "name")

    @property
    def parameter_covariance(self) -> "pd.DataFrame":
        """Of the `parameters`. From a file of format 2 it has only the diagonal, and NaN."""
        import pandas as pd

        table = self.parameters
        return pd.DataFrame(self.estimates.covariance, table.index, table.index, copy=True)

    def pole_intervals(self, *, level: float = 0.95) -> "pd.DataFrame":
        """A row for each pole, slowest first: its real part, imaginary part, modulus, natural
        frequency (in radians for each unit of time) and damping ratio, each with the limits `_low`
        and `_high`, and its time constant (negative if it is unstable)."""
        return pole_table(self.model, self.covariance, quantile(self, level))

    def gain_intervals(self, *, level: float = 0.95) -> "pd.DataFrame":
        """The steady-state `gain`, `low` and `high` for each measured state and input."""
        return gain_table(self.model, self.fitted.model_covariance, quantile(self, level))

    def continuous(self) -> Continuous:
        """`A`, `B`, `offset`, `C`, `D` and `sensor_offset` in continuous time, and their `stderr`.

        They are those of the equations, or else those that a zero-order hold turns into the model.
        Delays stay as they are, at `model.delay * model.dt`.
        """
        from sysid.use.linear_forms import continuous

        return continuous(self)

    def step_response(self, steps: int, *, level: float = 0.95) -> "xr.Dataset":
        """`value`, `stderr`, `low` and `high` by time, state and input, for so many steps after a
        unit step in each input."""
        from sysid.use.series import step_series

        return step_series(self, steps, quantile(self, level))

    def frequency_response(
        self, frequencies: ArrayLike | None = None, *, level: float = 0.95
    ) -> "xr.Dataset":
        """`magnitude` and `phase` (in degrees) by frequency, state and input, each with `_stderr`,
        `_low` and `_high`. Frequencies are in radians for each unit of time."""
        from sysid.use.series import frequency_series

        return frequency_series(self, frequencies, quantile(self, level))

    def forecast(self, inputs: ArrayLike, *, level: float = 0.95) -> "xr.Dataset":
        """`value`, `stderr`, `low` and `high` of new samples, by time and state.

        `inputs` are the rows that would follow the last run, so the first forecast is driven by the
        log's own last row. With no inputs, give the number of steps. The band allows for the error
        of the last state and of the model, for disturbances, and for the sensors' noise.
        """
        from sysid.use.series import forecast_series

        return forecast_series(self, inputs, quantile(self, level))

    def simulate(
        self, inputs: ArrayLike | Log, x0: Named | None = None, *, run: int | None = None
    ) -> Array:
        """What the sensors would read with no noise: a row for each row of `inputs`.

        By default the plant begins as the first run did. `x0` gives all the states, or some by
        name. With no inputs, give the number of rows. A `Log` gives its inputs and its times. If it
        is one of the fitted runs, or `run` names one, the plant begins as that did and has its
        `per_run` parameters. Any other `Log` takes their medians.
        """
        from sysid.use.simulation import simulated

        with np.errstate(all="ignore"):  # an unstable model may overflow
            return simulated(self, inputs, x0, run)

    def linearize(self, states: Named | None = None, inputs: Named | None = None) -> Model:
        """The linear model about this point. What is not given is at the log's mean."""
        from sysid.use.linear_forms import linearised

        with np.errstate(all="ignore"):
            return linearised(self, states, inputs)

    def step_table(self, *, level: float = 0.95) -> "pd.DataFrame":
        """A row for each sensor and input, of the response to a unit step.

        `gain`, `dead_time` and `time_constant`, which is from the dead time's end to 63% of the
        way, each have the limits `_low` and `_high`. So has an integrator's `slope`. `overshoot`
        is a share of the gain. Where a figure has no meaning it is NaN, and `note` says why.
        The dead time takes in any flat start that the model's states make.
        """
        from sysid.use.step_table import step_table

        with np.errstate(all="ignore"):
            return step_table(self, quantile(self, level))

    def draws(self, count: int, seed: int | None = 0) -> list[Model]:
        """Models drawn from the fit's uncertainty, within its bounds and with its known entries."""
        from sysid.use.draws import draws

        with np.errstate(all="ignore"):
            return draws(self, count, seed)

    def observer(self, *, memory: int = 500, run: int | None = None) -> "Observer":
        """The fitted filter, with no samples yet. A sample may come up to `memory` rows late.

        Parameters that are `per_run` are those of that `run`, or else their medians.
        """
        from sysid.use.observer import Observer

        with cores(), np.errstate(all="ignore"):
            return Observer(self, memory, run)

    @property
    def kalman_gain(self) -> Array:
        """The steady-state L of x̂[t+1] = A x̂ + B u + offset + L (y − ŷ), for a sample of every
        sensor at every step."""
        from sysid.use.linear_forms import kalman_gain

        return kalman_gain(self)

    def to_matlab(self, path: str | os.PathLike[str]) -> None:
        """Write a MAT-file, whose model is `ss(A, B, C, D, Ts, 'TimeUnit', TimeUnit)`."""
        from sysid.use.matlab import write_matlab

        write_matlab(self, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to a NetCDF file that `sysid.load` reads back."""
        write_fields(vars(self), path)


def _statistics(names: tuple[str, ...], table: Array, title: str) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(table, pd.Index(names, name=title, dtype=str), list(STATISTICS), copy=True)


def load(path: str | os.PathLike[str]) -> Fit:
    """The fit that `Fit.save` wrote. Nothing in the file is executed."""
    return Fit(**read_fields(path))
