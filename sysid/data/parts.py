"""Values that a `Fit` holds, and that its file therefore holds too."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array

STATISTICS = ("value", "stderr", "low", "high")  # of a parameter, with its 95% limits


class Noise(NamedTuple):
    process: Array  # a covariance
    sensors: Array  # variances
    wander: Array  # the variances of baselines and drift, with a column for each sensor


class Estimates(NamedTuple):
    """The named parameters, if there are any, and the quantities that follow from them."""

    names: tuple[str, ...] = ()
    table: Array = np.empty((0, len(STATISTICS)))
    covariance: Array = np.empty((0, 0))  # from the curvature alone
    derived_names: tuple[str, ...] = ()
    derived: Array = np.empty((0, len(STATISTICS)))


class Trial(NamedTuple):
    """One model structure that `auto` fitted."""

    flags: str
    unknowns: int
    bic: float  # less the lowest of all
    held_out_fit: float  # in percent; NaN if it was not tested


@dataclass(frozen=True)
class Choice:
    flags: str  # those that repeat the choice
    reason: str
    tried: tuple[Trial, ...]
    added: tuple[str, ...] = ()  # to the structure that was stated, in words
