"""Errors along a flat or curved valley of the likelihood, which its curvature at the top misjudges.

The least determined direction is followed to either side, with everything else refitted, until the
likelihood has fallen as it would at three standard errors. Where that is further than the curvature
says, the covariance grows to take in the points on the way, and the valley's width at each.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh

from sysid.common.checks import Array, Mask
from sysid.estimation.refinement.descent import descend
from sysid.estimation.refinement.objective import Objective, Quadratic
from sysid.estimation.refinement.scoring import Scoring
from sysid.likelihood.likelihood import Likelihood
from sysid.likelihood.parameters import Parameters

_REACH = 3.0  # standard errors
_AS_EXPECTED = 1.5  # the factor within which a straight step's fall needs no closer look
_STRIDES = 10  # to each side
_FIRST_STRIDE, _LONGEST_STRIDE = 0.05, 0.3  # in scaled units; longer ones leave a curved valley
_ITERATIONS = 6  # at each
_PIN = 0.05  # the slack of the pinned direction, as a share of the stride


@dataclass(frozen=True, eq=False)
class Waypoint:
    """A model in the valley, as unlikely as one that lies this many standard errors off."""

    at: Parameters
    deviations: float  # at least 1
    across: Array  # θ's covariance there, across the valley

    @property
    def left(self) -> float:
        """The share of the allowed fall that remains to be spent across the valley."""
        return max(1 - (self.deviations / _REACH) ** 2, 0)


def waypoints(likelihood: Likelihood, at: Parameters, covariance: Array) -> list[Waypoint]:
    """None if the likelihood falls as θ's covariance says."""
    # The offset trades against every level and slow pole, and says little of the plant.
    matters = _beside_offset(likelihood, at)
    variances, directions = np.linalg.eigh(covariance * np.outer(matters, matters))
    if not variances[-1] > 0:
        return []
    error = float(np.sqrt(variances[-1]))
    step = covariance @ directions[:, -1] / error  # of one standard error
    across = covariance - np.outer(step, step)
    least = likelihood.value(at)

    def as_expected(side: int) -> bool:
        """After a straight step, and the Newton step across it that a bend would allow."""
        moved = replace(at, theta=at.theta + side * _REACH * step.reshape(at.theta.shape))
        there = likelihood.derivatives(moved)
        gradient = there.gradient[: len(step)]
        fall = there.filtered.value - least - gradient @ across @ gradient / 2
        return bool(1 / _AS_EXPECTED < 2 * fall / _REACH**2 < _AS_EXPECTED)

    if as_expected(-1) and as_expected(1):
        return []
    first = step * min(_REACH, _FIRST_STRIDE / error)
    return [point for side in (-1, 1) for point in _followed(likelihood, at, least, side * first)]


def _followed(
    likelihood: Likelihood, at: Parameters, least: float, stride: Array
) -> Iterator[Waypoint]:
    """By continuation: each stride carries on from the last, and the rest is refitted across it."""
    scoring, plant, matters = (
        Scoring(likelihood, at),
        likelihood.plant,
        _beside_offset(likelihood, at),
    )
    point, size = at.vector(), at.theta.size
    for _ in range(_STRIDES):
        start, length = point.copy(), np.linalg.norm(stride * matters)
        start[:size] = np.clip(point[:size] + stride, plant.lower.ravel(), plant.upper.ravel())
        along = np.pad(stride * matters / length, (0, len(point) - size))
        pinned = _Pinned(scoring, along, along @ start, _PIN * float(length) / _REACH)
        found = descend(pinned, start, iterations=_ITERATIONS, tolerance=0.05)
        deviations = float(np.sqrt(max(2 * (found.value - least), 1.0)))
        if not deviations < _REACH + 1 and not found.converged:
            stride = stride / 3  # it overshot a bend
            continue
        across = _covariance(pinned.quadratic(found.point))[:size, :size]
        yield Waypoint(at.at(found.point), deviations, across)
        stride, point = (found.point - point)[:size], found.point
        if deviations > 0.9 * _REACH or not stride.any():
            return
        stride *= min(2, _LONGEST_STRIDE / np.linalg.norm(stride * matters))


def widened(
    likelihood: Likelihood, at: Parameters, covariance: Array, valley: Sequence[Waypoint]
) -> tuple[Array, float]:
    """θ's covariance with the valley taken in, and the most that any standard error grew by."""
    free = covariance.diagonal() > 0
    wider, among = covariance.copy(), np.ix_(free, free)
    for point in valley:
        change = (point.at.theta - at.theta).ravel() / point.deviations
        with suppress(np.linalg.LinAlgError, ValueError):
            wanted = np.outer(change, change) + point.left * point.across
            wider[among] = _covering(wider[among], wanted[among])
    estimated = _beside_offset(likelihood, at) & free
    growth = wider.diagonal()[estimated] / covariance.diagonal()[estimated]
    return wider, float(np.sqrt(growth.max(initial=1)))


def _covering(one: Array, other: Array) -> Array:
    """The larger of two covariances along each of the axes that they share."""
    ratios, axes = eigh(other, one)
    return one + one @ axes * np.maximum(ratios - 1, 0) @ axes.T @ one


def _covariance(model: Quadratic) -> Array:
    """Zero for the entries that are held."""
    information = np.asarray(model.information)
    unit = (model.lower < model.upper) * (np.abs(information.diagonal()) + 1) ** -0.5
    units = np.outer(unit, unit)
    return np.linalg.pinv(np.nan_to_num(information * units), 1e-10, hermitian=True) * units


def _beside_offset(likelihood: Likelihood, at: Parameters) -> Mask:
    return np.tile(np.arange(at.theta.shape[1]) < likelihood.problem.of_D.stop, len(at.theta))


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
