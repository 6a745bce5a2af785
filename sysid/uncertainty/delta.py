"""The delta method: the errors of whatever follows from the estimates, to first order."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.linalg import lapack

from sysid.common.checks import Array

_STEP = 1e-4  # of a standard error, for a forward difference
_MOST_DIRECTIONS = 100  # of a model's error; so many random ones give its size to 7%


def standard_errors(jacobian: Array, covariance: Array) -> Array:
    """Of quantities whose derivatives are known, a row for each. They are infinite for whatever
    depends on an entry of infinite variance."""
    jacobian = jacobian.reshape(len(jacobian), len(covariance))
    unknown = np.isinf(covariance.diagonal())
    with np.errstate(invalid="ignore"):
        variance = np.sum(jacobian @ finite_part(covariance) * jacobian, axis=1)
    return np.where(jacobian[:, unknown].any(axis=1), np.inf, np.sqrt(np.maximum(variance, 0)))


def propagated_variance(
    function: Callable[[Any], Array], value: Array, steps: Iterable[Any]
) -> Array:
    """Of any function of a change of the estimates, whose `value` is that for no change. `steps`
    are those of `error_steps`, or what the caller has made of each."""
    variance = np.zeros(value.shape)
    for step in steps:
        variance += ((function(step) - value) / _STEP) ** 2
    return variance


def error_steps(covariance: Array) -> Array:
    """The changes at which `propagated_variance` takes its function. They leave out any entry of
    infinite variance."""
    return _STEP * directions(finite_part(covariance))


def directions(covariance: Array, most: int = _MOST_DIRECTIONS) -> Array:
    """Rows whose Gram matrix is the covariance, or for a large model is so on average."""
    variances = covariance.diagonal()
    if not (variances > 0).any():
        return np.empty((0, len(covariance)))
    unit = np.sqrt(np.where(variances > 0, variances, 1))
    factor, pivots, rank, _ = lapack.dpstrf(covariance / np.outer(unit, unit))
    rows = np.triu(factor)[:rank, np.argsort(pivots)] * unit
    if rank <= most:
        return rows
    signs = np.random.default_rng(0).choice([-1, 1], (most, rank))
    return np.asarray(signs @ rows / np.sqrt(most))


def finite_part(covariance: Array) -> Array:
    unknown = np.isinf(covariance.diagonal())
    if not unknown.any():
        return covariance
    return np.where(unknown[:, None] | unknown, 0, covariance)
