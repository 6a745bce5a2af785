"""The likelihood as an objective, for Fisher's scoring."""

from dataclasses import dataclass

import numpy as np

from sysid.common.checks import Array
from sysid.estimate.derivatives import Derivatives
from sysid.estimate.likelihood import Likelihood
from sysid.estimate.objective import Quadratic
from sysid.kernel.kalman import Filtered
from sysid.model.parameters import Parameters

_STEEPEST_FALL = 100  # of a variance in one step, so that it nears zero quickly but safely
_LEAST_METRIC = 1e-3  # of its row's mean, so that a weakly determined entry does not leap
_STRIDE = 1.5  # of a curved entry in one step: a factor of 4.5, beyond which no linear model holds
_KEPT = 1e6  # numbers
_NEAR = 1.0  # nats for each parameter: about as far as chance moves the optimum
_FORESEEN = 0.5  # the share by which a step's gain may miss what the information promised


@dataclass(frozen=True, eq=False)
class _Visit:
    point: Array
    value: float
    gradient: Array


class Scoring:
    """−log L as a function of `like.vector()`, for one descent.

    The gradient costs one pass and the information many. A `frugal` descent starts near its optimum
    and computes the information once, well enough for the standard errors. It keeps that
    unless it goes far or gains much less than expected. In flat valleys that is the less reliable.
    """

    def __init__(self, likelihood: Likelihood, like: Parameters, *, frugal: bool = False) -> None:
        self._frugal = frugal
        self.derivatives: Derivatives | None = None  # the last that hold for the standard errors
        self._likelihood, self._like = likelihood, like
        self._moving = likelihood.moving(like)
        self._information = np.empty((0, 0))
        self._visits: list[_Visit] = []  # since the information was last computed
        self._first = frugal
        self._kept: dict[bytes, Filtered] = {}

    def value(self, point: Array) -> float:
        """The derivatives mostly follow at the same point, so a small filter is kept for them."""
        steps, states = self._likelihood.data.fresh.shape
        keep = steps * states**2 < _KEPT
        filtered = self._likelihood.filter(self._like.at(point), keep=keep)
        self._kept = {point.tobytes(): filtered} if keep else {}
        return filtered.value

    def quadratic(self, point: Array) -> Quadratic:
        at = self._like.at(point)
        here = self._likelihood.derivatives(at, self._kept.get(point.tobytes()))
        self._visits.append(_Visit(point, here.filtered.value, here.gradient))
        if not (self._frugal and self._foreseen()):
            self._information, self.derivatives = np.empty((0, 0)), None  # to make room
            self._information = here.information if self._first else here.curvature()
            # A plant that varies gives the information with the gradient, so keeping it is free.
            self.derivatives = here if self._first or self._likelihood.plant.varies else None
            self._visits, self._first = self._visits[-1:], False
        information, gradient = self._information, here.gradient

        metric = at.at(np.abs(information.diagonal()) + 1e-12)  # Marquardt's scaling
        least = _LEAST_METRIC * metric.theta.sum(axis=-1, keepdims=True) / (at.theta.shape[-1] or 1)
        np.maximum(metric.theta, least, out=metric.theta)
        plant, variances = self._likelihood.plant, at.variances
        lowest = np.clip(at.floor, variances / _STEEPEST_FALL, variances)
        lower = np.full(len(point), -np.inf)
        lower[: at.theta.size] = plant.lower.ravel()
        lower[at.coefficients :][: len(lowest)] = lowest
        upper = np.append(plant.upper, np.full(len(point) - at.theta.size, np.inf))
        if len(curved := np.flatnonzero(plant.table.curved)):
            # Each is damped at least as a typical one is, or else one that matters little would run
            # off to where it matters not at all (Transtrum, Machta and Sethna, Phys. Rev. E 83).
            metric.theta[curved] = np.maximum(metric.theta[curved], np.median(metric.theta[curved]))
            lower[curved] = np.maximum(lower[curved], point[curved] - _STRIDE)
            upper[curved] = np.minimum(upper[curved], point[curved] + _STRIDE)
        limits = (np.where(self._moving, limit, point) for limit in (lower, upper))
        return Quadratic(gradient, information, metric.vector(), *limits)

    def _foreseen(self) -> bool:
        """Whether the last step gained about what the information promised, near its origin."""
        if len(self._visits) < 2:
            return False
        origin, last, now = self._visits[0], *self._visits[-2:]
        step = now.point - last.point
        promised = -step @ (last.gradient + self._information @ step / 2)
        near = origin.value - now.value < _NEAR * self._moving.sum()
        return bool(near and abs(last.value - now.value - promised) < _FORESEEN * promised)
