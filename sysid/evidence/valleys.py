"""Errors along a flat or curved valley of the likelihood, which its curvature at the top misjudges.

The least determined direction is followed to either side, with everything else refitted, until the
likelihood has fallen as it would at three standard errors. Where that is further than the curvature
says, the covariance grows to take in the points on the way.
"""

from dataclasses import dataclass, replace

import numpy as np

from sysid.common.checks import Array
from sysid.estimation.refinement.descent import descend
from sysid.estimation.refinement.objective import Objective, Quadratic
from sysid.estimation.refinement.scoring import Scoring
from sysid.likelihood.likelihood import Likelihood
from sysid.likelihood.parameters import Parameters

_REACH = 3.0  # standard errors
_AS_EXPECTED = 1.5  # the factor within which a straight step's fall needs no closer look
_STRIDES = 4  # each at most doubles the distance
_LONGEST_STRIDE = 0.05  # at first, in scaled units; a longer one leaves a curved valley
_ITERATIONS = 4  # at each
_PIN = 0.05  # the slack of the pinned direction, in standard errors


def widened(likelihood: Likelihood, at: Parameters, covariance: Array) -> tuple[Array, float]:
    """θ's covariance, and the most that any standard error grew by."""
    # The offset trades against every level and slow pole, and says little of the plant.
    matters = np.tile(np.arange(at.theta.shape[1]) < likelihood.problem.of_D.stop, len(at.theta))
    variances, directions = np.linalg.eigh(covariance * np.outer(matters, matters))
    error, direction = float(np.sqrt(max(variances[-1], 0))), directions[:, -1]
    scoring, top = Scoring(likelihood, at), at.vector()
    along, least = np.pad(direction, (0, len(top) - len(direction))), scoring.value(top)
    if not error:
        return covariance, 1.0
    line = np.pad(covariance @ direction / error**2, (0, len(top) - len(direction)))
    falls = [scoring.value(top + side * _REACH * error * line) - least for side in (-1, 1)]
    if all(1 / _AS_EXPECTED < 2 * fall / _REACH**2 < _AS_EXPECTED for fall in falls):
        return covariance, 1.0

    plant, sides = likelihood.plant, []
    for side in (-1, 1):
        point, distance, reached = top, side * min(_REACH * error, _LONGEST_STRIDE), 0.0
        for _ in range(_STRIDES):
            pinned = _Pinned(scoring, along, along @ top + distance, _PIN * error)
            start = point + (distance - reached) * line
            start[: len(direction)] = start[: len(direction)].clip(
                plant.lower.ravel(), plant.upper.ravel()
            )
            point = descend(pinned, start, iterations=_ITERATIONS, tolerance=0.05).point
            deviations = np.sqrt(max(2 * (scoring.value(point) - least), 1.0))
            sides.append((point - top)[: len(direction)] / deviations)
            if deviations > 0.9 * _REACH:
                break
            reached, distance = distance, distance * min(_REACH / deviations, 2)

    wider, reach = covariance.copy(), error * line[: len(direction)]
    covered = np.outer(reach, reach)
    for point in (side for side in sides if np.isfinite(side).all()):
        excesses, vectors = np.linalg.eigh(np.outer(point, point) - covered)
        excess = max(excesses[-1], 0) * np.outer(vectors[:, -1], vectors[:, -1])
        wider, covered = wider + excess, covered + excess
    estimated = matters & (covariance.diagonal() > 0)
    return wider, float(
        np.sqrt(np.max(wider.diagonal()[estimated] / covariance.diagonal()[estimated]))
    )


@dataclass(frozen=True, eq=False)
class _Pinned:
    """An objective with direction·point held near a target."""

    objective: Objective
    direction: Array
    target: float
    slack: float

    def value(self, point: Array) -> float:
        return self.objective.value(point) + float(self._miss(point) ** 2) / 2

    def quadratic(self, point: Array) -> Quadratic:
        model, slope = self.objective.quadratic(point), self.direction / self.slack
        information = np.asarray(model.information) + np.outer(slope, slope)
        return replace(
            model, gradient=model.gradient + self._miss(point) * slope, information=information
        )

    def _miss(self, point: Array) -> float:
        return float(self.direction @ point - self.target) / self.slack
