"""The plant in its natural units, and many points to start from, the likeliest first."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sysid.common.checks import Array
from sysid.data.equations.binding import Binding
from sysid.estimation.physical.refiner import EquationRefiner
from sysid.estimation.physical.sizes import natural_sizes
from sysid.estimation.refinement.refine import Estimate
from sysid.estimation.search.optima import PRECISE_SENSORS, SHARES
from sysid.likelihood.parameters import LEAST_VARIANCE, Parameters
from sysid.likelihood.physical.coordinates import Coordinates
from sysid.likelihood.physical.plant import EquationPlant
from sysid.likelihood.plants import initial_variance
from sysid.posing.problem import Problem
from sysid.posing.scaling import Scaling

_SLOWEST = 5  # time constants in a run
_SCATTER = 1.0  # of the logarithm of a parameter about its natural size
_UNSEEN = 10  # times a measured state's prior variance, since a hidden one's unit is a guess
_LEVEL = 1e-3  # of the noises at first, as a variance in scaled units
_SHAPES = 2  # tries for each rate


def natural_plant(binding: Binding, problem: Problem, scaling: Scaling) -> EquationPlant:
    sizes = natural_sizes(binding, scaling, {}).at(_typical_rate(problem))
    of_parameters, units = np.split(sizes, [len(binding.parameters)])
    coordinates = Coordinates.of(binding, of_parameters)
    read = [binding.sensors.index(name) for name in binding.measured]
    first = initial_variance(problem)
    prior = np.full(len(units), _UNSEEN * first.max())
    units[: len(read)], prior[: len(read)] = scaling.scale[read], first[read]
    centre = scaling.centre[read] if len(read) == len(units) else None
    return EquationPlant(binding, coordinates, scaling, units, centre, prior, *coordinates.limits())


def guessed(
    refiner: EquationRefiner, name: str, known: Mapping[str, float], noise: str
) -> Estimate:
    """From these values, with the other parameters at the sizes that suit them."""
    binding, coordinates = refiner.plant.binding, refiner.plant.coordinates
    sizes = natural_sizes(binding, refiner.plant.scaling, known).at(_typical_rate(refiner.problem))
    natural = np.copysign(sizes[: len(binding.parameters)], coordinates.sizes)
    values = [known.get(one, size) for one, size in zip(binding.parameters, natural, strict=True)]
    theta = coordinates.theta(np.array(values))
    return started(refiner, name, theta, SHARES[noise], sizes[len(values) :])


def scattered(
    refiner: EquationRefiner, noise: str, rng: np.random.Generator, *, signed: bool
) -> list[Estimate]:
    """For rates an e-fold apart. If `signed`, parameters that can be negative sometimes are."""
    plant, count = refiner.plant, len(refiner.plant.lower)
    natural, coordinates = natural_sizes(plant.binding, plant.scaling, {}), plant.coordinates
    found: list[Estimate] = []
    for rate in np.exp(np.arange(0, 2 * np.log(_typical_rate(refiner.problem)) - 1, -1)):
        sizes = natural.at(rate)
        for shape in range(_SHAPES):
            shaken = shape or signed or plant.binding.discrete  # where rates change nothing
            factors = np.exp(_SCATTER * rng.standard_normal(count) * bool(shaken))
            flipped = signed & ~coordinates.scales & (rng.random(count) < 0.5)
            values = np.copysign(sizes[:count], coordinates.sizes) * np.where(flipped, -1, 1)
            kinds = [SHARES[noise], *[PRECISE_SENSORS] * (noise == "both")]
            shares = kinds[rng.integers(len(kinds))]
            theta = coordinates.theta(values * factors)
            found.append(started(refiner, "search", theta, shares, sizes[count:]))
    return sorted((one for one in found if np.isfinite(one.value)), key=lambda one: one.value)


def started(
    refiner: EquationRefiner, name: str, theta: Array, shares: tuple[float, float], states: Array
) -> Estimate:
    """With noises in these shares for states of these sizes, at the level that suits θ. The value
    is what that level would give if every variance scaled with it."""
    likelihood, plant, problem = refiner.likelihood, refiner.plant, refiner.problem
    r = np.full(problem.sensors, _LEVEL * shares[0])
    q = _LEVEL * shares[1] * (states / plant.units) ** 2
    wander = np.full(likelihood.sensing.wandering, 0.1 / likelihood.n)
    at = Parameters(theta, problem.sensor_noise.imposed(r), q, wander)
    if plant.coordinates.offsets.any():
        at = _with_best_offsets(refiner, at)
    filtered, seen = likelihood.filter(at), ~np.isnan(likelihood.data.y)
    surprise = max(float(np.mean(filtered.residuals[seen] ** 2)), LEAST_VARIANCE / _LEVEL)
    value = np.sum(1 + np.log(2 * np.pi * surprise * filtered.variances[seen])) / 2
    at = replace(at, r=problem.sensor_noise.imposed(r * surprise), q=q * surprise)
    return Estimate(name, at, float(value) if np.isfinite(value) else np.inf, False)


def _with_best_offsets(refiner: EquationRefiner, at: Parameters) -> Parameters:
    """A level may lie many spreads from zero, as in kelvin. The innovations are linear in it."""
    likelihood, plant = refiner.likelihood, refiner.plant
    seen, steps = ~np.isnan(likelihood.data.y), np.eye(len(at.theta))[plant.coordinates.offsets]
    here, *moved = (
        likelihood.filter(replace(at, theta=at.theta + step)).residuals[seen]
        for step in (0, *steps)
    )
    if not np.isfinite([here, *moved]).all():
        return at
    change = np.linalg.lstsq(np.transpose(moved - here), -here, rcond=1e-6)[0] @ steps
    return replace(at, theta=np.clip(at.theta + change, plant.lower, plant.upper))


def _typical_rate(problem: Problem) -> float:
    """Midway, in logarithms, between the fastest and the slowest that a log shows well."""
    return float(np.sqrt(min(_SLOWEST / (problem.step_in_run.max() + 1), 1)))
