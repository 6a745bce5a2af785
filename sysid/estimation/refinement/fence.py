"""A soft fence that keeps θ from wandering where the log says little.

In scaled units a model's entries are of order 1. When states are nearly collinear, the likelihood
can gain a little by huge entries that cancel, and such models simulate badly. Inside the fence the
cost is exactly zero, so an ordinary fit is plain maximum likelihood; outside, it is that of a
Gaussian prior, which a log that does determine an entry easily outweighs.
"""

from dataclasses import dataclass, replace

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.estimation.refinement.descent import Objective, Quadratic

_FENCE = 2.0


@dataclass(frozen=True, eq=False)
class Fenced:
    """An objective whose point starts with the entries of θ, plus a fence round the free ones."""

    objective: Objective
    free: Mask

    def value(self, point: Array) -> float:
        return self.objective.value(point) + float(np.sum(self._beyond(point) ** 2) / 2)

    def quadratic(self, point: Array) -> Quadratic:
        model, beyond = self.objective.quadratic(point), self._beyond(point)
        information = model.information + np.diag(beyond != 0)
        return replace(model, gradient=model.gradient + beyond, information=information)

    def _beyond(self, point: Array) -> Array:
        theta = point[: self.free.size] * self.free.ravel()
        return np.pad(theta - np.clip(theta, -_FENCE, _FENCE), (0, len(point) - len(theta)))
