"""The intervals of named parameters, and of quantities that follow from them."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from sysid.common.checks import Array
from sysid.common.policy import POLICY
from sysid.estimate.profile import Waypoint
from sysid.estimate.refiner import Estimate
from sysid.model.parameter_table import ParameterTable
from sysid.uncertainty.covariance import Uncertainty


def statistics(
    coordinates: ParameterTable, ends: Sequence[Estimate], errors: Uncertainty, quantile: float
) -> Array:
    """A row of value, standard error and limits for each. A scale's interval is symmetric in its
    logarithm, and so keeps its sign. It also takes in a valley, and other plausible optima."""
    best, bounds = ends[0], (coordinates.least, coordinates.most)
    values = np.clip(coordinates.values(best.theta), *bounds)
    of_theta = np.where(errors.undetermined, np.inf, errors.local)
    stderr, reach = np.abs(coordinates.slopes(best.theta)) * of_theta, quantile * np.c_[[-1, 1]]
    local = np.where(coordinates.scales, values * np.exp(reach * of_theta), values + reach * stderr)
    inside = np.vstack([local, coordinates.values(_plausible(coordinates, ends, errors, quantile))])
    limits = np.clip([inside.min(axis=0), inside.max(axis=0)], *bounds)
    return np.column_stack([values, stderr, *limits])


def derived_statistics(
    function: Callable[[Array], Array],
    slopes: Array,
    coordinates: ParameterTable,
    ends: Sequence[Estimate],
    errors: Uncertainty,
    quantile: float,
) -> Array:
    """The same for quantities with these slopes in θ. Each is taken at the two points of θ's own
    ellipsoid that move it most, so that a ratio of scales keeps its sign too."""
    theta, variances = ends[0].theta, errors.carried(slopes).diagonal()
    stderr, own = np.sqrt(np.maximum(variances, 0)), np.arange(len(slopes))
    steps = np.nan_to_num(quantile * slopes @ errors.covariance / stderr[:, None])
    sides = (np.clip(theta + side * steps, *coordinates.limits()) for side in (-1, 1))
    local = [function(np.vstack([side, theta]))[own, own] for side in sides]
    inside = np.vstack([local, function(_plausible(coordinates, ends, errors, quantile))])
    hull = np.fmin.reduce(inside), np.fmax.reduce(inside)
    limits = np.where(np.isinf(stderr), np.c_[[-np.inf, np.inf]], hull)
    return np.column_stack([function(theta[None])[0], stderr, *limits])


def _plausible(
    coordinates: ParameterTable, ends: Sequence[Estimate], errors: Uncertainty, quantile: float
) -> Array:
    """The optima that are close to the best, and the points along its valley."""
    close = (end for end in ends if end.value < ends[0].value + quantile**2 / 2)
    thetas = [upright(coordinates, end.theta, ends[0].theta) for end in close]
    thetas += [theta for path in errors.valley for theta in _within(ends[0].theta, path, quantile)]
    return np.array([ends[0].theta, *thetas])


def _within(theta: Array, path: Sequence[Waypoint], quantile: float) -> Iterator[Array]:
    """The points of a profile up to the interval's end, which is infinite if nothing stops it."""
    origin, root, stride = theta, 0.0, 0 * theta
    for point in path:
        stride = point.at.theta - theta
        if point.root > quantile:  # the root of the fall is nearly linear in the distance
            yield theta + stride * (quantile - root) / (point.root - root)
            return
        yield (theta := point.at.theta)
        root = point.root
    running = np.abs(stride) > np.abs(stride).max(initial=0) / 2
    far = np.abs(theta - origin) > POLICY.far_parameter
    yield np.where(running & far, np.copysign(np.inf, stride), theta)


def upright(coordinates: ParameterTable, theta: Array, like: Array) -> Array:
    """An optimum that differs only in signs is a hidden state upside down."""
    return np.where(coordinates.scales | coordinates.offsets, theta, np.copysign(theta, like))
