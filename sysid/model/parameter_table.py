"""Coordinates θ in which parameters of any size move by steps of order 1.

A *scale*, such as a resistance, keeps its sign and moves by factors: p = size·e^θ. An *offset* is
linear: p = origin + size·θ. Any other moves by factors while it is large and can still pass through
zero: p = size·sinh(θ)/10.
"""

from dataclasses import dataclass

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.data.equations.binding import Binding

_KNEE = 0.1  # of its size, below which a parameter moves linearly
_REACH = 25.0  # of θ: ten orders of magnitude from the size that the log suggests
_NONLINEAR_REACH = 70.0  # a factor before an exponential, as Arrhenius's, can lie much further


@dataclass(frozen=True, eq=False)
class ParameterTable:
    sizes: Array  # negative for a parameter that is bounded or guessed to be
    scales: Mask
    offsets: Mask
    least: Array  # the bounds on the parameters
    most: Array
    reach: float = _REACH
    origins: Array | float = 0.0  # of the offsets

    @classmethod
    def of(cls, binding: Binding, sizes: Array) -> "ParameterTable":
        stated, names = binding.equations, binding.parameters
        free = -np.inf, np.inf
        least, most = np.reshape([stated.bounds.get(name, free) for name in names], (-1, 2)).T
        guesses = np.array([stated.guess.get(name, np.nan) for name in names])
        signs = np.where((most <= 0) | (guesses < 0), -1, 1)
        # Bounds on both sides of zero say that the sign is open.
        either_sign = (-np.inf < least) & (least < 0) & (most > 0)
        scales = binding.scales & ~either_sign & (least < most)
        scales &= ~binding.lags
        least = np.where(binding.lags & np.isinf(least) & (most >= 0), 0, least)
        offsets = (binding.offsets | binding.lags) & ~scales
        reach = _REACH if binding.linear else _NONLINEAR_REACH
        return cls(sizes * signs, scales, offsets, least, most, reach)

    def values(self, theta: Array) -> Array:
        curved = np.where(self.offsets, 0, theta)
        curved = np.where(self.scales, np.exp(curved), _KNEE * np.sinh(curved))
        values = self.origins + self.sizes * np.where(self.offsets, theta, curved)
        return np.where(self.least < self.most, values, self.least)

    def theta(self, values: Array) -> Array:
        """The nearest that is in reach."""
        shares = (np.clip(values, self.least, self.most) - self.origins) / self.sizes
        logarithms = np.log(np.maximum(shares, np.exp(-self.reach)))
        curved = np.where(self.scales, logarithms, np.arcsinh(shares / _KNEE))
        return np.where(self.offsets, shares, np.clip(curved, -self.reach, self.reach))

    def slopes(self, theta: Array) -> Array:
        """dp/dθ."""
        values = self.values(theta)
        curved = np.where(self.scales, values / self.sizes, np.hypot(values / self.sizes, _KNEE))
        return self.sizes * np.where(self.offsets, 1, curved)

    def astray(self, theta: Array) -> Array:
        """How far each is from its natural size, as a logarithm."""
        ratios = np.maximum(np.abs(self.values(theta) / self.sizes), np.exp(-_REACH))
        return np.where(self.offsets | (self.least == self.most), 0, np.log(ratios))

    def limits(self) -> tuple[Array, Array]:
        ends = self.theta(self.least), self.theta(self.most)
        return np.minimum(*ends), np.maximum(*ends)
