"""Starts for named parameters: scattered about their natural sizes, the likeliest first."""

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
            known.get(one, known.get(one.rpartition("[")[0], size))
            for one, size in zip(self.names, natural, strict=True)
        ]
        return self._started(name, np.array(values), SHARES[self.noise], sizes)

    def scattered(self, rng: np.random.Generator, *, signed: bool, shaken: bool) -> list[Estimate]:
        """For rates an e-fold apart. If `signed`, parameters that can be negative sometimes are.
        Unless `shaken`, one try at each rate has the natural sizes themselves."""
        count, natural, tries = len(self.names), self.natural({}), []
        kinds = [SHARES[self.noise], *[PRECISE_SENSORS] * (self.noise == "both")]
        for rate in np.exp(np.arange(0, 2 * np.log(typical_rate(self.refiner.problem)) - 1, -1)):
            sizes = natural(rate)
            for shape in range(_SHAPES):
                factors = np.exp(_SCATTER * rng.standard_normal(count) * (shaken or shape > 0))
                factors[signed & ~self.coordinates.scales & (rng.random(count) < 0.5)] *= -1
                values = np.copysign(sizes[:count], self.coordinates.sizes) * factors[self.parts]
                values = np.where(np.isnan(self.given), values, self.given)
                tries.append((values, kinds[rng.integers(len(kinds))], sizes))
        found = side_by_side(lambda one: self._started("search", *one), tries)
        return sorted((one for one in found if np.isfinite(one.value)), key=lambda one: one.value)

    def swapped(self, best: Estimate, dt: float, *, nonlinear: bool) -> list[Estimate]:
        """With two parameters exchanged that are both rates, or both time constants."""
        natural, values = self.natural({}), self.coordinates.values(best.theta)
        fast, sizes = natural(1.0)[: len(values)], natural(typical_rate(self.refiner.problem))
        power = np.log(natural(math.e)[: len(values)] / fast)
        # In a nonlinear plant a rate's unit may hold a state's, and then its size says nothing.
        alone = (np.abs(np.log(fast * dt**power)) < _SCATTER) | nonlinear
        pure = (
            np.isclose(np.abs(power), 1, atol=0.05) & alone & ~self.refiner.plant.table.incidental
        )
        found, rates = [], np.unique(self.parts[pure & self.refiner.plant.free])
        for i, j in combinations(rates if len(rates) <= _MOST_RATES else (), 2):
            one, other = self.parts == i, self.parts == j
            if power[i] * power[j] > 0 and one.sum() == other.sum():
                moved = values.copy()
                moved[one], moved[other] = values[other], values[one]
                found.append(self._started("swap", moved, SHARES[self.noise], sizes))
        return sorted((one for one in found if np.isfinite(one.value)), key=lambda one: one.value)

    def best_signs(self, runner: Estimate) -> Estimate:
        """Each parameter that may be negative is tried so, one after another."""
        plant, coordinates = self.refiner.plant, self.coordinates
        for part in np.unique(self.parts[~coordinates.scales & ~coordinates.offsets]):
            theta = np.where(self.parts == part, -runner.theta, runner.theta)
            if ((plant.lower <= theta) & (theta <= plant.upper)).all():
                other = self.refiner.unrefined(
                    runner.start, replace(runner.parameters, theta=theta)
                )
                runner = other if other.value < runner.value else runner
        return runner

    def keeping_signs(self, runner: Estimate, iterations: int = _SIGNED_STEPS) -> Estimate:
        """A first stretch of its descent. While the rest is wrong a rate is easily driven to zero,
        which cuts off the states behind it for good."""
        plant, theta = self.refiner.plant, runner.theta
        signed = ~self.coordinates.scales & ~self.coordinates.offsets
        if not (signed.any() or plant.varies):
            return runner
        edge = np.clip(theta, -_CLEAR_OF_ZERO, _CLEAR_OF_ZERO)
        lower = np.where(signed & (theta > 0), np.maximum(plant.lower, edge), plant.lower)
        upper = np.where(signed & (theta < 0), np.minimum(plant.upper, edge), plant.upper)
        end = self.refiner.within(lower, upper).maximum_likelihood(runner, iterations, rough=True)
        return replace(end, converged=end.converged and not (signed & (end.theta == edge)).any())

    def _started(
        self, name: str, values: Array, shares: tuple[float, float], sizes: Array
    ) -> Estimate:
        likelihood, states = self.refiner.likelihood, sizes[len(values) :] / self.units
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
        seen, steps = ~np.isnan(likelihood.data.y), np.eye(len(at.theta))[self._levels]
        here, *moved = (
            likelihood.filter(replace(at, theta=at.theta + step)).residuals[seen]
            for step in (0, *steps)
        )
        if not np.isfinite([here, *moved]).all():
            return at.theta
        change = np.linalg.lstsq(np.transpose(moved - here), -here, rcond=1e-6)[0] @ steps
        return np.clip(at.theta + change, plant.lower, plant.upper)


def typical_rate(problem: Problem) -> float:
    """Midway, in logarithms, between the fastest and the slowest that a log shows well."""
    return float(np.sqrt(min(_SLOWEST / (problem.duration + 1), 1)))
