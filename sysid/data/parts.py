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
    """The parameters of equations."""

    names: tuple[str, ...]
    table: Array  # a row of STATISTICS for each
    written: Array  # [[A B offset], [C D sensor_offset]] as the text has them
    written_stderr: Array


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
