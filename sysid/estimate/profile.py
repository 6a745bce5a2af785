"""The likelihood's profile along a valley (Venzon and Moolgavkar, Applied Statistics 37, 1988).

By continuation: each stride carries on from the last, and everything else is refitted across it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sysid.common.checks import Array
from sysid.common.policy import POLICY
from sysid.estimate.descent import descend
from sysid.estimate.likelihood import Likelihood
from sysid.estimate.objective import Objective, Quadratic
from sysid.estimate.scoring import Scoring
from sysid.model.parameters import Parameters
from sysid.model.plant import Plant

_STRIDES = 10
_FIRST_STRIDE = 0.05  # measured by `weights`
_LONGEST_STRIDE = 0.3  # longer ones leave a valley that curves
_CURVED = 0.2  # the weight of an entry that acts like a logarithm
_ITERATIONS = 6  # of the refit after each stride
_TOLERANCE = 0.05
_PIN = 0.02  # the slack of the pinned direction, as a share of the stride


@dataclass(frozen=True, eq=False)
class Waypoint:
    """A model in the valley, as unlikely as one that lies `root` standard errors off."""

    at: Parameters
    root: float  # of twice the fall in log L
    across: Array  # θ's covariance there, across the valley

    @property
    def deviations(self) -> float:
        return max(self.root, 1.0)

    @property
    def left(self) -> float:
        """The share of the allowed fall that remains to be spent across the valley."""
        return max(1 - (self.deviations / POLICY.profile_sigmas) ** 2, 0)


def weights(plant: Plant) -> Array:
    """What a unit of each entry of θ counts for, in the length of a stride."""
    return np.where(plant.table.levels, 0, np.where(plant.table.curved, _CURVED, 1.0))


def profile(likelihood: Likelihood, at: Parameters, error: Array) -> Iterator[Waypoint]:
    """Along a step of one standard error, until log L has fallen as at `POLICY.profile_sigmas`."""
    scoring, plant = Scoring(likelihood, at), likelihood.plant
    optimum = likelihood.value(at)
    size, weight = at.theta.size, weights(plant)

    point = at.vector()
    stride = error * min(
        POLICY.profile_sigmas, _FIRST_STRIDE / float(np.linalg.norm(error * weight))
    )
    for _ in range(_STRIDES):
        # Take the stride, pin the progress along it, and refit everything else.
        start = point.copy()
        start[:size] = np.clip(point[:size] + stride, plant.lower.ravel(), plant.upper.ravel())
        normal = np.zeros(len(point))
        normal[:size] = stride * weight**2 / (_PIN * np.linalg.norm(stride * weight) ** 2)
        pinned = _Pinned(scoring, normal, float(normal @ start))
        end = descend(pinned, start, _ITERATIONS, _TOLERANCE)

        root = float(np.sqrt(max(2 * (end.value - optimum), 0)))
        if not root < POLICY.profile_sigmas + 1 and not end.converged:
            stride = stride / 3  # it overshot a curve
            continue
        across = _covariance(pinned.last or pinned.quadratic(end.point))[:size, :size]
        yield Waypoint(at.at(end.point), root, across)

        stride = (end.point - point)[:size]
        point = end.point
        if root > 0.9 * POLICY.profile_sigmas or not (stride * weight).any():
            return
        stride *= min(2, _LONGEST_STRIDE / np.linalg.norm(stride * weight))


def _covariance(model: Quadratic) -> Array:
    """The inverse of the information, with zeros for the entries that are held."""
    information = np.asarray(model.information)
    unit = (model.lower < model.upper) * (np.abs(information.diagonal()) + 1) ** -0.5
    units = np.outer(unit, unit)
    return np.linalg.pinv(np.nan_to_num(information * units), 1e-10, hermitian=True) * units


@dataclass(eq=False)
class _Pinned:
    """An objective plus (normal·point − target)²/2."""

    objective: Objective
    normal: Array
    target: float
    last: Quadratic | None = None

    def value(self, point: Array) -> float:
        return self.objective.value(point) + float(self.normal @ point - self.target) ** 2 / 2

    def quadratic(self, point: Array) -> Quadratic:
        model = self.objective.quadratic(point)
        residual = self.normal @ point - self.target
        information = np.asarray(model.information) + np.outer(self.normal, self.normal)
        gradient = model.gradient + residual * self.normal
        self.last = replace(model, gradient=gradient, information=information)
        return self.last
