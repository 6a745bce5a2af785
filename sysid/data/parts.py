"""Values that a `Fit` holds, and that its file therefore holds too."""

from dataclasses import dataclass
from typing import NamedTuple

from sysid.common.checks import Array

STATISTICS = ("value", "stderr", "low", "high")  # of a parameter, with its 95% limits


class Noise(NamedTuple):
    process: Array  # a covariance
    sensors: Array  # variances
    wander: Array  # the variances of baselines and drift, with a column for each sensor


class Estimates(NamedTuple):
    """The plant as it was fitted, where that is not the `Model`."""

    names: tuple[str, ...]
    table: Array  # a row of STATISTICS for each
    written: Array  # [[A B offset], [C D sensor_offset]] as the text has them
    written_stderr: Array
    covariance: Array | None = None  # of the parameters, or with no names of `written`
    derived_names: tuple[str, ...] = ()
    derived: Array | None = None  # like `table`
    by_run: Array | None = None  # the values of a flow's program
    intensities: Array | None = None  # of a flow's disturbances over dt: likeliest and expected


class Trial(NamedTuple):
    """One form of model that `auto` fitted."""

    flags: str
    unknowns: int
    bic: float  # less that of the form with the lowest
    held_out_fit: float  # in percent; NaN if it was not tested


@dataclass(frozen=True)
class Choice:
    flags: str  # those that repeat the choice
    reason: str
    tried: tuple[Trial, ...]
