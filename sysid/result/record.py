"""What a fit holds. `Fit` adds all that is computed from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from sysid.common.checks import Array, Mask
from sysid.data.controller import Controller
from sysid.data.log import Log
from sysid.data.model import Model
from sysid.data.parts import Choice, Estimates, Noise
from sysid.data.settings import Settings
from sysid.data.status import Status
from sysid.data.warning import FitWarning
from sysid.model.fitted import FittedModel
from sysid.uncertainty.intervals import two_sided

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitRecord:
    model: Model
    status: Status
    identifiable: bool
    warnings: tuple[FitWarning, ...]
    start: str  # the starting point that won, such as "relaxation"
    history: "xr.Dataset"  # the rounds of (57)
    covariance: Array  # of the entries of [A B offset], row by row
    process_covariance: Array
    sensor_variance: Array  # of each measured state
    states: Array  # smoothed: the best estimate at every step, given all the samples
    states_stderr: Array  # with an average allowance for the model's own error
    levels: Array  # what baselines, steps and drift add to each sensor, beyond the offset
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
    controller: Controller | None = None  # if one set some of the inputs
    fitted: FittedModel  # the plant as it was fitted, which every use asks
    estimates: Estimates  # its named parameters, if it has any

    def __post_init__(self) -> None:
        """The two stay in step, even after `dataclasses.replace`."""
        noise = Noise(self.process_covariance, self.sensor_variance, self.fitted.noise.wander)
        fitted = replace(self.fitted, model=self.model, settings=self.settings, noise=noise)
        object.__setattr__(self, "fitted", fitted)


def longest_run(fit: FitRecord) -> int:
    return max(len(run.states) for run in fit.logs)


def quantile(fit: FitRecord, level: float = 0.95) -> float:
    """The standard errors on either side of an interval of that level."""
    return two_sided(level, fit.equations - fit.unknowns)
