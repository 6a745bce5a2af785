"""The likelihood as an objective, for Fisher's scoring."""

from dataclasses import dataclass

import numpy as np

from sysid.common.checks import Array
from sysid.estimation.refinement.objective import Quadratic
from sysid.likelihood.derivatives import Derivatives
from sysid.likelihood.likelihood import Likelihood
from sysid.likelihood.parameters import Parameters

_STEEPEST_FALL = 100  # of a variance in one step, so that it nears zero quickly but safely
_LEAST_METRIC = 1e-3  # of its row's mean, so that a weakly determined entry does not leap
_NEAR = 1.0  # nats for each parameter: about as far as chance moves the optimum
_FORESEEN = 0.5  # the share by which a step's gain may miss what the information promised


@dataclass(frozen=True, eq=False)
class _Visit:
    point: Array
    value: float
    gradient: Array
    information: Array
    renewed_at: float  # the value where the information was last computed


class Scoring:
    """−log L as a function of `like.vector()`, for one descent.

    The gradient costs one pass and the information many. A `frugal` descent starts near its optimum
    and computes the information once, well enough for the standard errors. It then corrects that as
    in BFGS, unless it goes far or is taken by surprise. In flat valleys that is the less reliable.
    """

    def __init__(self, likelihood: Likelihood, like: Parameters, *, frugal: bool = False) -> None:
        self._frugal = frugal
        self.derivatives: Derivatives | None = None  # at the start, for as long as they hold
        self._likelihood, self._like = likelihood, like
        self._moving = likelihood.moving(like)
        self._last: _Visit | None = None

    def value(self, point: Array) -> float:
        return self._likelihood.value(self._like.at(point))

    def quadratic(self, point: Array) -> Quadratic:
        at = self._like.at(point)
        here = self._likelihood.derivatives(at)
        value, gradient = here.filtered.value, here.gradient
        if self._frugal and self._last is None:
            self._last = _Visit(point, value, gradient, here.information, value)
            self.derivatives = here
        elif self._frugal and (corrected := self._corrected(point, value, gradient)):
            self._last = corrected
        else:
            self._last = _Visit(point, value, gradient, here.curvature(), value)
            self.derivatives = None
        information = self._last.information

        metric = at.at(np.abs(information.diagonal()) + 1e-12)  # Marquardt's scaling
        least = _LEAST_METRIC * metric.theta.sum(axis=-1, keepdims=True) / (at.theta.shape[-1] or 1)
        np.maximum(metric.theta, least, out=metric.theta)
        plant, variances = self._likelihood.plant, at.variances
        lowest = np.clip(at.floor, variances / _STEEPEST_FALL, variances)
        lower = np.concatenate([plant.lower.ravel(), lowest, np.full(len(at.factor), -np.inf)])
        upper = np.append(plant.upper, np.full(len(point) - at.theta.size, np.inf))
        limits = (np.where(self._moving, limit, point) for limit in (lower, upper))
        return Quadratic(gradient, information, metric.vector(), *limits)

    def _corrected(self, point: Array, value: float, gradient: Array) -> _Visit | None:
        last = self._last
        if last is None or abs(last.renewed_at - value) > _NEAR * self._moving.sum():
            return None
        step, change = point - last.point, gradient - last.gradient
        expected = last.information @ step
        promised = -step @ (last.gradient + expected / 2)
        if not (abs(last.value - value - promised) < _FORESEEN * promised and change @ step > 0):
            return None
        information = last.information + np.outer(change, change / (change @ step))
        information -= np.outer(expected, expected / (expected @ step))
        return _Visit(point, value, gradient, information, last.renewed_at)
