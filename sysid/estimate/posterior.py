"""A soft fence that keeps θ from wandering where the log says little.

In scaled units a model's entries are of order 1. When states are nearly collinear, the likelihood
can gain a little by huge entries that cancel, and such models simulate badly. Inside the fence the
cost is exactly zero, so an ordinary fit is plain maximum likelihood. Outside it is that of a Cauchy
prior, whose pull fades with distance: an entry that the log shows to be large is left alone.
"""

from dataclasses import dataclass, replace

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.policy import POLICY
from sysid.estimate.objective import Objective, Quadratic


@dataclass(frozen=True, eq=False)
class Fenced:
    """An objective whose point starts with the entries of θ, plus a fence round the free ones."""

    objective: Objective
    free: Mask

    def value(self, point: Array) -> float:
        return self.objective.value(point) + prior_cost(point, self.free)

    def quadratic(self, point: Array) -> Quadratic:
        model = self.objective.quadratic(point)
        pull, stiffness = prior_gradient(point, self.free)
        return replace(model, gradient=model.gradient + pull, stiffness=model.stiffness + stiffness)


def prior_cost(point: Array, free: Mask) -> float:
    return float(np.log1p(_beyond(point, free) ** 2).sum())


def prior_gradient(point: Array, free: Mask) -> tuple[Array, Array]:
    """The fence's gradient, and the curvature of the parabola that touches it from above."""
    beyond = _beyond(point, free)
    stiffness = 2 * (beyond != 0) / (1 + beyond**2)
    return stiffness * beyond, stiffness


def _beyond(point: Array, free: Mask) -> Array:
    beyond, theta = np.zeros(len(point)), point[: free.size]
    beyond[: free.size] = (
        np.copysign(np.maximum(np.abs(theta) - POLICY.cauchy_threshold, 0), theta) * free.ravel()
    )
    return beyond
