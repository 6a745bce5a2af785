"""Profile likelihood, where a standard error is too large for its parabola to be trusted.

A loosely determined parameter is moved step by step, with all the others refitted, until the
likelihood has fallen as far as the interval allows (Venzon and Moolgavkar, Applied Statistics 37,
1988). Every point on the way is a plausible model, so it widens the other intervals too.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sysid.common.checks import Array
from sysid.estimation.physical.refiner import EquationRefiner
from sysid.estimation.physical.search import Found
from sysid.estimation.refinement.refine import Estimate
from sysid.evidence.parameters import Spread

_LOOSE = 0.15  # a standard error of θ, and so roughly a share of the parameter
_MOST_PROFILES = 2  # since the loose parameters mostly share a valley or two
_FIRST_STEP, _LONGEST_STEP = 1.0, 1.5  # of θ
_ENDLESS = 4.0  # a valley that spans a factor of 55 is taken to go on
_NEAR = 0.9  # of the fall's root, from which the rest is extrapolated
_ITERATIONS, _TOLERANCE = 5, 0.1


def plausible(found: Found, errors: Spread, quantile: float) -> Array:
    """Rows of θ, with the estimate first. An entry is infinite where nothing stops it."""
    refiner, best = found.refiner, found.estimate
    plant, sizes = refiner.plant, np.sqrt(errors.covariance.diagonal())
    # Near zero θ magnifies a parameter's error, but the model is linear in it there.
    curved = plant.coordinates.scales | (np.abs(best.theta) > 1) & ~plant.coordinates.offsets
    astray = np.where(errors.undetermined, plant.coordinates.astray(best.theta), 0)
    astray *= np.where(plant.coordinates.scales, 1, np.sign(best.theta) * (astray > 0))  # as in θ
    vanished = np.abs(astray).max(initial=0) > _ENDLESS
    loose = np.where(curved & ~(vanished & errors.undetermined), sizes, 0)
    close = (rival for rival in found.rivals if rival.value < best.value + quantile**2 / 2)
    points = [best.theta, *(rival.theta for rival in close if not _mirror(rival, best))]
    if vanished:
        # Where a term has vanished the likelihood is a plateau, so leap back to its edge.
        k = np.abs(astray).argmax()
        leap = abs(astray[k]) - _ENDLESS / 2
        points += _profile(refiner, best, int(k), -astray / abs(astray[k]), leap, quantile)
    for k in np.argsort(-loose)[: min(np.sum(loose > _LOOSE), _MOST_PROFILES)]:
        along = errors.covariance[k] / errors.covariance[k, k]
        for side in (-1, 1):
            first = min(quantile * sizes[k], _FIRST_STEP)
            points += _profile(refiner, best, int(k), side * along, first, quantile)
    return np.array(points)


def _profile(
    refiner: EquationRefiner, best: Estimate, k: int, along: Array, step: float, quantile: float
) -> Iterator[Array]:
    """The root of twice the fall in log L is nearly linear in the distance, which guides it."""
    plant, at, root, distance = refiner.plant, best.parameters, 0.0, 0.0
    own = np.arange(len(along)) == k
    while distance < _ENDLESS:
        theta = np.clip(at.theta + step * along, plant.lower, plant.upper)
        if theta[k] == at.theta[k]:
            return
        held = refiner.within(np.where(own, theta, plant.lower), np.where(own, theta, plant.upper))
        start = replace(best, parameters=replace(at, theta=theta))
        end = held.maximum_likelihood(start, _ITERATIONS, _TOLERANCE)
        if (
            not end.converged and end.value > best.value + quantile**2 / 2
        ):  # which may be mere haste
            end = held.maximum_likelihood(end, 2 * _ITERATIONS, _TOLERANCE)
        reached = np.sqrt(2 * max(end.value - best.value, 0))
        share = (quantile - root) / max(reached - root, 1e-9)
        if reached > _NEAR * quantile:
            yield at.theta + min(share, 1 / _NEAR) * (end.theta - at.theta)
            return
        yield end.theta
        along, distance = (end.theta - at.theta) / step, distance + min(step, _LONGEST_STEP)
        at, root, step = end.parameters, reached, step * min(share - 1, 2)
        step = np.clip(step, distance / 2, _LONGEST_STEP)
    running = np.abs(along) > 0.5
    yield np.where(running, np.copysign(np.inf, along), at.theta)


def _mirror(rival: Estimate, best: Estimate) -> bool:
    """Whether it has a hidden state upside down."""
    return bool(((rival.theta * best.theta < -1) & np.isclose(rival.theta, -best.theta, 0.2)).any())
