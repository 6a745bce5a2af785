"""Errors along a flat or curved valley of the likelihood, which its curvature at the top misjudges.

The least determined direction is followed to either side. Where the likelihood falls more slowly
than the curvature says, the covariance grows to take in the points on the way, and the valley's
width at each. Every such point is a plausible model, so it widens the other intervals too.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from sysid.common.checks import Array
from sysid.common.policy import POLICY
from sysid.common.threads import side_by_side
from sysid.estimate.likelihood import Likelihood
from sysid.estimate.profile import Waypoint, profile, weights
from sysid.model.parameters import Parameters

Valley = Sequence[Sequence[Waypoint]]  # the path to each side


def followed(likelihood: Likelihood, at: Parameters, covariance: Array) -> Valley:
    """Nothing if the likelihood falls as θ's covariance says, to the nearest standard error."""
    weight = weights(likelihood.plant)
    variances, directions = np.linalg.eigh(covariance * np.outer(weight, weight))
    if not variances.max(initial=0) > 0:
        return []
    step = covariance @ (weight * directions[:, -1]) / np.sqrt(variances[-1])  # of one error
    across, least = covariance - np.outer(step, step), likelihood.value(at)

    def as_expected(side: int) -> bool:
        """After a straight step, and the Newton step across it that a bend would allow."""
        moved = replace(
            at, theta=at.theta + side * POLICY.profile_sigmas * step.reshape(at.theta.shape)
        )
        there = likelihood.derivatives(moved)
        gradient = there.gradient[: len(step)]
        fall = there.filtered.value - least - gradient @ across @ gradient / 2
        return bool(abs(np.sqrt(2 * fall) - POLICY.profile_sigmas) < 0.5)

    if as_expected(-1) and as_expected(1):
        return []
    return side_by_side(lambda side: list(profile(likelihood, at, side * step)), (-1, 1))


def widened(covariance: Array, flat: Array, theta: Array, valley: Valley) -> Array:
    """θ's covariance with the valley taken in, but for what it moves along the `flat` columns."""
    varies = covariance.diagonal() > 0
    wider, among = covariance.copy(), np.ix_(varies, varies)
    flat = flat[varies] * np.sqrt(covariance.trace())
    for point in (point for path in valley for point in path):
        change = (point.at.theta - theta).ravel() / point.deviations
        with suppress(np.linalg.LinAlgError, ValueError):
            wanted = np.outer(change, change) + point.left * point.across
            wider[among] += _excess(wider[among], wanted[among], flat)
    return wider


def _excess(one: Array, other: Array, flat: Array) -> Array:
    """By how much `other` is the larger, along each of the axes that two covariances share.

    `one` is singular if there are flat directions, so it is filled in along them, and `other` is
    projected off them.
    """
    filled = one + flat @ flat.T
    off = np.eye(len(one)) - flat @ np.linalg.solve(filled, flat).T
    ratios, axes = eigh(off @ other @ off.T, filled)
    root = filled @ axes * np.sqrt(np.maximum(ratios - 1, 0))
    return np.asarray(root @ root.T)
