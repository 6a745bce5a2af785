"""What a fit holds. `Fit` adds all that is computed from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.data.controller import Controller
from sysid.data.equations.equations import is_discrete
from sysid.data.log import Log
from sysid.data.model import Model
from sysid.data.parts import Choice, Estimates, Noise
from sysid.data.settings import Settings
from sysid.data.status import Status
from sysid.uncertainty.continuous import Continuous, undiscretised
from sysid.uncertainty.intervals import two_sided

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitRecord:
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
    controller: Controller | None = None  # if one set some of the inputs
    _joint_covariance: Array  # also of [C D sensor_offset], if any of that was estimated
    _expected: Noise  # for bands: with an allowance for noises that the log hardly determines
    _estimates: Estimates | None = None  # if the plant was given by equations


def longest_run(fit: FitRecord) -> int:
    return max(len(run.states) for run in fit.logs)


def own_states(fit: FitRecord) -> int:
    """How many of the model's are the plant's, and do not just hold an input's past."""
    return len(fit._estimates.written) - len(fit.model.C) if fit._estimates else len(fit.model.A)


def parameter_covariance(fit: FitRecord) -> Array:
    if not ((found := fit._estimates) and found.names):
        return np.empty((0, 0))
    if found.covariance is not None:
        return found.covariance
    return np.where(np.eye(len(found.names)), found.table[:, 1] ** 2, np.nan)


def quantile(fit: FitRecord, level: float = 0.95) -> float:
    """The standard errors on either side of an interval of that level."""
    return two_sided(level, fit.equations - fit.unknowns)


def continuous(fit: FitRecord) -> Continuous:
    """Equations in continuous time hold it exactly, however fast their poles are."""
    equations, found = fit.settings.equations, fit._estimates
    if found and (not is_discrete(equations) if equations else fit.settings.stepped):
        return Continuous.of(found.written, found.written_stderr, own_states(fit))
    return undiscretised(fit.model, fit._joint_covariance)
