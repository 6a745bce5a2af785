"""Named parameters: their intervals, and which of them the log cannot determine or separate."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from sysid.common.checks import Array, Mask
from sysid.common.policy import POLICY
from sysid.evidence.covariance import SINGULAR, Spread
from sysid.evidence.identifiability import listed
from sysid.likelihood.coordinates import Coordinates
from sysid.optimise.profile import Waypoint
from sysid.optimise.refiner import Estimate

_ROUNDING = 1e-3  # of θ, which an exact fit's errors are far below


def statistics(
    coordinates: Coordinates, ends: Sequence[Estimate], errors: Spread, quantile: float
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
    coordinates: Coordinates,
    ends: Sequence[Estimate],
    errors: Spread,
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
    coordinates: Coordinates, ends: Sequence[Estimate], errors: Spread, quantile: float
) -> Array:
    """The optima that are close to the best, and the points along its valley."""
    close = (end for end in ends if end.value < ends[0].value + quantile**2 / 2)
    thetas = [_upright(coordinates, end.theta, ends[0].theta) for end in close]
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
    far = np.abs(theta - origin) > POLICY.useless_share
    yield np.where(running & far, np.copysign(np.inf, stride), theta)


def _upright(coordinates: Coordinates, theta: Array, like: Array) -> Array:
    """An optimum that differs only in signs is a hidden state upside down."""
    return np.where(coordinates.scales | coordinates.offsets, theta, np.copysign(theta, like))


def undetermined(names: Sequence[str], errors: Spread) -> list[str]:
    """Those that trade against each other are named together."""
    lost = np.flatnonzero(errors.undetermined)
    together = (errors.covariance + errors.flat @ errors.flat.T / SINGULAR)[np.ix_(lost, lost)]
    sizes = np.sqrt(together.diagonal())
    count, labels = connected_components(
        np.abs(together) > POLICY.sizeable * np.outer(sizes, sizes)
    )
    return [
        f"The log cannot separate {listed(names[k] for k in group)}: it shows only a combination "
        "of them, such as a product or a ratio. Fix one with equal bounds (bounds, --known), "
        "write the combination as one parameter, or log a channel that tells them apart."
        if len(group) > 1
        else f"The log does not determine {names[group[0]]!r}: values far from this one fit as "
        "well. Excite that part of the plant, fix it with equal bounds (bounds, --known), or "
        "drop its term."
        for group in (lost[labels == label].tolist() for label in range(count))
    ]


def ambiguous(
    names: Sequence[str],
    coordinates: Coordinates,
    ends: Sequence[Estimate],
    errors: Spread,
    named: Mask,
) -> list[str]:
    """A second optimum that is about as likely, as when two time constants can swap."""
    best, apart = ends[0], POLICY.sigmas * errors.local + _ROUNDING
    for rival in ends[1:]:
        tied = rival.converged and rival.value < best.value + POLICY.plausible
        differing = np.abs(_upright(coordinates, rival.theta, best.theta) - best.theta) > apart
        if tied and (differing := differing & named).any():
            values = coordinates.values(rival.theta)
            others = ", ".join(
                f"{names[k]} = {values[k]:.4g}" for k in np.flatnonzero(differing).tolist()
            )
            return [f"Other values fit as well: {others}. Rule one set out with bounds (--bounds)."]
    return []


def bounded(names: Sequence[str], coordinates: Coordinates, theta: Array) -> list[str]:
    ends = coordinates.least, coordinates.most
    held = np.isclose(coordinates.values(theta), ends, rtol=1e-9, atol=0).any(axis=0)
    held &= coordinates.least < coordinates.most
    return [
        f"A bound holds {listed(names[k] for k in np.flatnonzero(held).tolist())}: the samples "
        "alone suggest a value beyond it. The intervals of the other parameters do not allow for "
        "that."
    ] * bool(held.any())
