"""Starts for named parameters: scattered about their natural sizes, the most likely first."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from sysid.common.checks import Array, Index
from sysid.common.threads import side_by_side
from sysid.estimate.refiner import PRECISE_SENSORS, SHARES, Estimate, Refiner
from sysid.model.parameter_table import ParameterTable
from sysid.model.parameters import Parameters
from sysid.posing.problem import Problem

_SLOWEST = 5  # time constants in a run
_SCATTER = 1.0  # of the logarithm of a parameter about its natural size
_MOST_RATES = 4  # that are tried in each other's places
_SHAPES = 2  # tries for each rate
_CLEAR_OF_ZERO = 0.5  # of θ: a twentieth of a parameter's natural size
_SIGNED_STEPS = 20  # iterations, while the signs are kept


@dataclass(frozen=True, eq=False)
class Scatter:
    """`natural(known)(rate)` gives the sizes of the parameters and then of the states, if these
    change at that rate a step and some parameters are known."""

    refiner: Refiner
    names: Sequence[str]
    coordinates: ParameterTable
    units: Array  # of the states
    natural: Callable[[Mapping[str, float]], Callable[[float], Array]]
    noise: str
    given: Array  # the values that every start takes; NaN for the others
    parts: Index  # for each, the first that plays the same part, perhaps in another run

    def guessed(self, name: str, known: Mapping[str, float]) -> Estimate:
        """From these values, with the other parameters at the sizes that suit them."""
        sizes = self.natural(known)(typical_rate(self.refiner.problem))
        natural = np.copysign(sizes[: len(self.names)], self.coordinates.sizes)
        natural = np.where(np.isnan(self.given), natural, self.given)
        values = [
            known.get(parameter, known.get(parameter.rpartition("[")[0], size))
            for parameter, size in zip(self.names, natural, strict=True)
        ]
        return self._started(name, np.array(values), SHARES[self.noise], sizes)

    def scattered(self, rng: np.random.Generator, *, signed: bool, shaken: bool) -> list[Estimate]:
        """For rates an e-fold apart. If `signed`, parameters that can be negative sometimes are.
        Unless `shaken`, one try at each rate has the natural sizes themselves."""
        count = len(self.names)
        natural = self.natural({})
        noises = [SHARES[self.noise]]
        if self.noise == "both":
            noises.append(PRECISE_SENSORS)
        slowest = 2 * np.log(typical_rate(self.refiner.problem))

        tries = []
        for rate in np.exp(np.arange(0, slowest - 1, -1)):
            sizes = natural(rate)
            for shape in range(_SHAPES):
                factors = np.exp(_SCATTER * rng.standard_normal(count))
                if shape == 0 and not shaken:
                    factors[:] = 1
                factors[signed & ~self.coordinates.scales & (rng.random(count) < 0.5)] *= -1
                values = np.copysign(sizes[:count], self.coordinates.sizes) * factors[self.parts]
                values = np.where(np.isnan(self.given), values, self.given)
                tries.append((values, noises[rng.integers(len(noises))], sizes))
        return _best_first(side_by_side(lambda start: self._started("search", *start), tries))

    def swapped(self, best: Estimate, dt: float, *, nonlinear: bool) -> list[Estimate]:
        """With two parameters exchanged that are both rates, or both time constants."""
        natural = self.natural({})
        values = self.coordinates.values(best.theta)
        sizes = natural(typical_rate(self.refiner.problem))
        # The power of the rate that each size goes with: 1 for a rate, and −1 for a time constant.
        fast = natural(1.0)[: len(values)]
        power = np.log(natural(math.e)[: len(values)] / fast)
        # In a nonlinear plant a rate's unit may hold a state's, and then its size says nothing.
        alone = (np.abs(np.log(fast * dt**power)) < _SCATTER) | nonlinear
        pure = (
            np.isclose(np.abs(power), 1, atol=0.05) & alone & ~self.refiner.plant.table.incidental
        )
        rates = np.unique(self.parts[pure & self.refiner.plant.free])
        if len(rates) > _MOST_RATES:
            return []

        starts = []
        for i, j in combinations(rates, 2):
            first, second = self.parts == i, self.parts == j
            if power[i] * power[j] > 0 and first.sum() == second.sum():
                swapped = values.copy()
                swapped[first], swapped[second] = values[second], values[first]
                starts.append(self._started("swap", swapped, SHARES[self.noise], sizes))
        return _best_first(starts)

    def best_signs(self, start: Estimate) -> Estimate:
        """Each parameter that may be negative is tried so, one after another."""
        plant, coordinates = self.refiner.plant, self.coordinates
        for part in np.unique(self.parts[~coordinates.scales & ~coordinates.offsets]):
            theta = np.where(self.parts == part, -start.theta, start.theta)
            if ((plant.lower <= theta) & (theta <= plant.upper)).all():
                other = self.refiner.unrefined(start.start, replace(start.parameters, theta=theta))
                if other.value < start.value:
                    start = other
        return start

    def keeping_signs(self, start: Estimate, iterations: int = _SIGNED_STEPS) -> Estimate:
        """A first stretch of its descent. While the rest is wrong a rate is easily driven to zero,
        which cuts off the states behind it for good."""
        plant, theta = self.refiner.plant, start.theta
        signed = ~self.coordinates.scales & ~self.coordinates.offsets
        if not (signed.any() or plant.varies):
            return start
        edge = np.clip(theta, -_CLEAR_OF_ZERO, _CLEAR_OF_ZERO)
        lower = np.where(signed & (theta > 0), np.maximum(plant.lower, edge), plant.lower)
        upper = np.where(signed & (theta < 0), np.minimum(plant.upper, edge), plant.upper)
        end = self.refiner.within(lower, upper).maximum_likelihood(start, iterations, rough=True)
        return replace(end, converged=end.converged and not (signed & (end.theta == edge)).any())

    def _started(
        self, name: str, values: Array, shares: tuple[float, float], sizes: Array
    ) -> Estimate:
        likelihood = self.refiner.likelihood
        states = sizes[len(values) :] / self.units
        at = likelihood.with_noise(self.coordinates.theta(values), *shares, states)
        if self._levels.any():
            at = likelihood.with_noise(self._with_best_offsets(at), *shares, states)
        return self.refiner.unrefined(name, at)

    @property
    def _levels(self) -> np.ndarray:
        return self.coordinates.offsets & np.isnan(self.given)

    def _with_best_offsets(self, at: Parameters) -> Array:
        """A level may lie many spreads from zero, as in kelvin. Innovations are linear in it."""
        likelihood, plant = self.refiner.likelihood, self.refiner.plant
        seen = ~np.isnan(likelihood.data.y)
        steps = np.eye(len(at.theta))[self._levels]
        here, *moved = (
            likelihood.filter(replace(at, theta=at.theta + step)).residuals[seen]
            for step in (0, *steps)
        )
        if not np.isfinite([here, *moved]).all():
            return at.theta
        change = np.linalg.lstsq(np.transpose(moved - here), -here, rcond=1e-6)[0] @ steps
        return np.clip(at.theta + change, plant.lower, plant.upper)


def _best_first(starts: Sequence[Estimate]) -> list[Estimate]:
    """Without those whose likelihood cannot be computed."""
    finite = [start for start in starts if np.isfinite(start.value)]
    return sorted(finite, key=lambda start: start.value)


def typical_rate(problem: Problem) -> float:
    """Midway, in logarithms, between the fastest and the slowest that a log shows well."""
    return float(np.sqrt(min(_SLOWEST / (problem.duration + 1), 1)))
