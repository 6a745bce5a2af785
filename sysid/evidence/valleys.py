"""Errors along a flat or curved valley of the likelihood, which its curvature at the top misjudges.

The least determined direction is followed to either side, with everything else refitted, until the
likelihood has fallen as it would at three standard errors. Where that is further than the curvature
says, the longer side takes the place of that direction in the covariance.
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
_STRIDES = 3  # each at most doubles the distance
_ITERATIONS = 4  # at each
_PIN = 0.05  # the slack of the pinned direction, in standard errors


def widened(likelihood: Likelihood, at: Parameters, covariance: Array) -> tuple[Array, float]:
    """θ's covariance, and the most that any standard error grew by."""
    variances, directions = np.linalg.eigh(covariance)
    error, direction = float(np.sqrt(max(variances[-1], 0))), directions[:, -1]
    scoring, top = Scoring(likelihood, at), at.vector()
    along, least = np.pad(direction, (0, len(top) - len(direction))), scoring.value(top)
    falls = [scoring.value(top + side * _REACH * error * along) - least for side in (-1, 1)]
    if not error or all(1 / _AS_EXPECTED < 2 * fall / _REACH**2 < _AS_EXPECTED for fall in falls):
        return covariance, 1.0

    plant, sides = likelihood.plant, []
    for side in (-1, 1):
        point, distance, reached = top, side * _REACH * error, 0.0
        for _ in range(_STRIDES):
            pinned = _Pinned(scoring, along, along @ top + distance, _PIN * error)
            start = point + (distance - reached) * along
            start[: len(direction)] = start[: len(direction)].clip(
                plant.lower.ravel(), plant.upper.ravel()
            )
            point = descend(pinned, start, iterations=_ITERATIONS, tolerance=0.05).point
            deviations = np.sqrt(2 * max(scoring.value(point) - least, 0.5))
            if deviations > 0.9 * _REACH:
                break
            reached, distance = distance, distance * min(_REACH / deviations, 2)
        sides.append((point - top)[: len(direction)] / deviations)

    rest = covariance - error**2 * np.outer(direction, direction)
    known = covariance.diagonal() + (covariance.diagonal() == 0)
    growths = [np.sqrt(np.max((rest.diagonal() + side**2) / known)) for side in sides]
    longer = sides[int(np.argmax(growths))]
    if not 1 < max(growths) < np.inf:
        return covariance, 1.0
    shortfall = max(error**2 - float(longer @ direction) ** 2, 0)
    return rest + np.outer(longer, longer) + shortfall * np.outer(direction, direction), max(
        growths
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
