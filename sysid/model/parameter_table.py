"""The one table of a model's parameters: name, transform, bounds, prior and scope.

The optimisers move θ, in which a parameter p of any size takes steps of order 1:

    LINEAR      p = origin + size·θ      a level, a dead time, or a scaled entry of a matrix
    LOGARITHM   p = size·e^θ             a scale, such as a resistance, which keeps its sign
    SINH        p = size·sinh(θ)/10      any other: by factors while it is large, yet through zero

The prior is on θ. In scaled units a model's entries are of order 1, but when states are nearly
collinear the likelihood can gain a little by huge entries that cancel, and such models simulate
badly. So an entry beyond a bound pays the cost of a Cauchy prior. Within the bound the cost is
exactly zero, and an ordinary fit is plain maximum likelihood. The pull fades with distance, so an
entry that the log shows to be large is left alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sysid.common.checks import Array, Index, Mask
from sysid.common.policy import POLICY

LINEAR, LOGARITHM, SINH = range(3)
SHARED = -1  # in place of a run

_KNEE = 0.1  # of its size, below which a SINH parameter moves linearly
_REACH = 25.0  # of θ: ten orders of magnitude from the size that the log suggests


@dataclass(frozen=True, eq=False, kw_only=True)
class ParameterTable:
    """Each array has an entry for each parameter."""

    names: Sequence[str]  # empty for the entries of free matrices
    transform: Index
    sizes: Array  # negative for a parameter that is bounded or guessed to be
    origins: Array
    least: Array  # the bounds on the parameters; equal where one is known
    most: Array
    has_prior: Mask
    run: Index  # the only run that it acts on, or SHARED
    role: Index  # the first parameter that plays the same part, perhaps in another run
    levels: Mask  # those that only set a level, and say little of the dynamics
    dead_times: Mask
    incidental: Mask  # those that only say how a run began, and are no part of the model
    reach: float = _REACH  # how far θ may go, unless it is LINEAR

    @classmethod
    def linear(cls, least: Array, most: Array, **columns: np.ndarray) -> "ParameterTable":
        """Shared parameters that are θ itself, except where the `columns` say otherwise."""
        count = len(least)
        none = np.zeros(count, dtype=bool)
        table = cls(
            names=(),
            transform=np.full(count, LINEAR),
            sizes=np.ones(count),
            origins=np.zeros(count),
            least=least,
            most=most,
            has_prior=none,
            run=np.full(count, SHARED),
            role=np.arange(count),
            levels=none,
            dead_times=none,
            incidental=none,
        )
        return replace(table, **columns)  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.transform)

    @cached_property
    def scales(self) -> Mask:
        return np.asarray(self.transform == LOGARITHM)

    @cached_property
    def offsets(self) -> Mask:
        return np.asarray(self.transform == LINEAR)

    @cached_property
    def curved(self) -> Mask:
        """Those that a linear model of the likelihood holds for only over short steps."""
        return ~self.offsets | self.dead_times

    def values(self, theta: Array) -> Array:
        exponent = np.where(self.offsets, 0, theta)
        shares = np.where(self.scales, np.exp(exponent), _KNEE * np.sinh(exponent))
        values = self.origins + self.sizes * np.where(self.offsets, theta, shares)
        return np.where(self.least < self.most, values, self.least)

    def theta(self, values: Array) -> Array:
        """The nearest that is in reach."""
        shares = (np.clip(values, self.least, self.most) - self.origins) / self.sizes
        logarithms = np.log(np.maximum(shares, np.exp(-self.reach)))
        exponent = np.where(self.scales, logarithms, np.arcsinh(shares / _KNEE))
        return np.where(self.offsets, shares, np.clip(exponent, -self.reach, self.reach))

    def slopes(self, theta: Array) -> Array:
        """dp/dθ."""
        shares = self.values(theta) / self.sizes
        of_exponent = np.where(self.scales, shares, np.hypot(shares, _KNEE))
        return self.sizes * np.where(self.offsets, 1, of_exponent)

    def astray(self, theta: Array) -> Array:
        """How far each is from its natural size, as a logarithm."""
        ratios = np.maximum(np.abs(self.values(theta) / self.sizes), np.exp(-_REACH))
        return np.where(self.offsets | (self.least == self.most), 0, np.log(ratios))

    def limits(self) -> tuple[Array, Array]:
        """The bounds on θ."""
        ends = self.theta(self.least), self.theta(self.most)
        return np.minimum(*ends), np.maximum(*ends)

    def prior_cost(self, theta: Array) -> float:
        """−log of the prior, up to a constant."""
        return float(np.log1p(self._excess(theta) ** 2).sum())

    def prior_gradient(self, theta: Array) -> tuple[Array, Array]:
        """That of the cost, and the curvature of the parabola that touches the cost from above."""
        excess = self._excess(theta)
        curvature = 2 * (excess != 0) / (1 + excess**2)
        return curvature * excess, curvature

    def _excess(self, theta: Array) -> Array:
        theta = theta.ravel()
        return (
            np.copysign(np.maximum(np.abs(theta) - POLICY.cauchy_threshold, 0), theta)
            * self.has_prior
        )
