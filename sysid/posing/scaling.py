"""Centring and scaling, so that units do not matter, and the way back."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array
from sysid.posing.problem import Problem


class Frame(NamedTuple):
    """value = centre + unit·scaled, for each of some channels."""

    centre: Array
    unit: Array

    @classmethod
    def of(cls, series: Array, *, centred: bool = True, factor: float = 1.0) -> "Frame":
        """The level of each column's finite values, and their spread times the factor."""
        centre, unit = np.zeros(series.shape[1]), np.ones(series.shape[1])
        for k, column in enumerate(series.T):
            if len(values := column[np.isfinite(column)]):
                centre[k], unit[k] = level_and_spread(values, centred)
        return cls(centre, factor * unit)

    def scaled(self, values: Array) -> Array:
        return (values - self.centre) / self.unit

    def unscaled(self, scaled: Array) -> Array:
        return self.centre + self.unit * scaled


class Frames(NamedTuple):
    """The units in which a plant's signals are of order 1."""

    states: Frame
    sensors: Frame
    inputs: Frame


@dataclass(frozen=True, eq=False)
class Scaling:
    """z = centre + scale·z̃ for each regressor. The offset's column of ones is left alone.

    With feedthrough, it is the folded θ and its states that scale in this way.
    """

    centre: Array
    scale: Array
    n: int
    offset: bool

    @classmethod
    def of(cls, problem: Problem) -> "Scaling":
        """Every channel gets an RMS of 1/√n, so that a state vector has an RMS norm of 1."""
        n, sensors = problem.n, problem.sensors
        centre, spread = np.zeros(problem.lower.shape[1]), np.ones(problem.lower.shape[1])
        for k in range(sensors):
            values = problem.samples[~problem.unknown[:, k], k]
            centre[k], spread[k] = level_and_spread(values, problem.offset)
        spread[sensors:n] = np.exp(np.log(spread[:sensors]).mean())
        acting = problem.linked if problem.linked.any() else problem.first
        for j in range(problem.m):
            values = problem.drive[acting, j]
            centre[n + j], spread[n + j] = level_and_spread(values, problem.offset)
        if problem.direct:
            centre[problem.of_D], spread[problem.of_D] = centre[problem.of_B], spread[problem.of_B]
        spread[: len(spread) - problem.offset] *= np.sqrt(n)
        return cls(centre, spread, n, problem.offset)

    def apply(self, problem: Problem) -> Problem:
        n, issued, of_B = self.n, problem.issued, problem.of_B
        noise = problem.noise
        wobble = problem.wobble
        of_sensors = self.scale[: problem.sensors] ** -2
        return replace(
            problem,
            issued=None if issued is None else (issued - self.centre[of_B]) / self.scale[of_B],
            samples=(problem.samples - self.centre[:n]) / self.scale[:n],
            drive=(problem.drive - self.centre[n:]) / self.scale[n:],
            lower=problem.lower / self._entry_scale,
            upper=problem.upper / self._entry_scale,
            sensor_noise=problem.sensor_noise.scaled(of_sensors),
            noise=None if noise is None else noise * of_sensors[:, None] ** [0, 1],
            wobble=None if wobble is None else wobble / self.scale[of_B] ** 2,
        )

    def undo(self, problem: Problem) -> Problem:
        inverse = replace(self, centre=-self.centre / self.scale, scale=1 / self.scale)
        return inverse.apply(problem)

    def frame(self, columns: slice) -> Frame:
        return Frame(self.centre[columns], self.scale[columns])

    def shifted(self, levels: Array) -> "Scaling":
        """With these scaled levels added to the measured states on the way back."""
        return replace(
            self,
            centre=self.centre + self.scale * np.pad(levels, (0, len(self.scale) - len(levels))),
        )

    def scale_theta(self, theta: Array) -> Array:
        theta = theta.copy()
        if self.offset:
            theta[:, -1] += theta @ self.centre - self.centre[: self.n]
        return theta / self._entry_scale

    def unscale_theta(self, theta: Array) -> Array:
        theta = self.unscale_change(theta)
        if self.offset:
            theta[..., -1] += self.centre[: self.n]
        return theta

    def unscale_change(self, change: Array) -> Array:
        """The linear part of `unscale_theta`, on the last two axes: it carries errors across."""
        change = change * self._entry_scale
        if self.offset:
            change[..., -1] -= change @ self.centre
        return change

    def unscale_states(self, states: Array) -> Array:
        return self.centre[: self.n] + self.scale[: self.n] * states

    @property
    def _entry_scale(self) -> Array:
        return self.scale[: self.n, None] / self.scale


def level_and_spread(values: Array, centred: bool) -> tuple[float, float]:
    """Only a model with an offset can absorb a shift. A constant channel is scaled by its size."""
    size = np.abs(values).max()
    if size == 0:
        return 0.0, 1.0
    level = size * np.mean(values / size) if centred else 0.0
    spread = size * np.sqrt(np.mean(((values - level) / size) ** 2))
    return (level, spread) if spread > 1e-13 * size else (values[0], size)
