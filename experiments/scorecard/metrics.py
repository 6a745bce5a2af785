"""What a line may report: how its cases are summed up, and how much worse is too much."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

ROUNDING = 1e-9  # smaller errors count as this
NOMINAL_COVERAGE = 95.0
TIME_TOLERANCE = 1.3  # times the release's, after calibration


@dataclass(frozen=True)
class Metric:
    summary: Callable  # of the values of all the cases
    loss: Callable  # of the summary; lower is better
    tolerance: float  # the rise in the loss that is let pass

    def is_worse(self, release, now):
        if np.isnan(now):
            return not np.isnan(release)
        return bool(self.loss(now) > self.loss(release) + self.tolerance)


def geometric_mean(values):
    return np.exp(np.mean(np.log(np.maximum(values, ROUNDING))))


def percentage(flags):
    return 100 * np.mean(flags)


def logarithm(value):
    return np.log(max(value, ROUNDING))


def distance_from_nominal(coverage):
    return abs(coverage - NOMINAL_COVERAGE)


METRICS = {
    "error": Metric(geometric_mean, logarithm, np.log(1.1)),
    "covered, %": Metric(percentage, distance_from_nominal, 4.0),
    "width": Metric(np.median, logarithm, np.log(1.1)),
    "success, %": Metric(percentage, np.negative, 5.0),
    "found, %": Metric(percentage, np.negative, 5.0),
    "false, %": Metric(percentage, np.positive, 5.0),
    "false in 1,000": Metric(lambda flags: 1000 * np.mean(flags), np.positive, 2.0),
    "fit, %": Metric(np.mean, np.negative, 1.0),
    "objective": Metric(np.mean, np.positive, 0.01),
    "gap to the bound": Metric(np.mean, np.positive, 0.01),
    "time over a grid's": Metric(geometric_mean, logarithm, np.log(1.5)),
}


def summed_up(cases):
    """A number for each metric, from each case's number or array."""
    values = {}
    for case in cases:
        for name, value in case.items():
            values.setdefault(name, []).extend(np.ravel(value))
    return {name: float(METRICS[name].summary(pooled)) for name, pooled in values.items()}
