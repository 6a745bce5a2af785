"""Finding which entries are zero.

Near its optimum the likelihood is a quadratic, so any pattern can be scored without refitting. The
weakest links are dropped a few at a time, since each one gone makes the others clearer, and any
that is missed comes back. What stays passes Benjamini and Hochberg's test (J. R. Stat. Soc. B 57).
"""

from copy import copy
from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import ndtri

from sysid.common.checks import Array, Mask
from sysid.common.pace import announce, go_on
from sysid.common.policy import POLICY
from sysid.evidence.information import information_on_theta
from sysid.likelihood.parameters import CLEAN
from sysid.optimise.refiner import Refiner
from sysid.select.candidate import Candidate
from sysid.select.compare import logger
from sysid.starts.survey import least_squares

_AT_A_TIME = 4  # of the links that fail, the weakest one in so many goes
_RIDGE = 1e-9  # relative


def sparsest(best: Candidate) -> Candidate:
    """Twice, since the noise is better known once most of the zeros are."""
    links = best.plant.links(best.estimate.theta).ravel()
    for _ in range(2 if links.any() and go_on() else 0):
        announce("finding the zeros")
        estimate, free = best.estimate, best.plant.free.ravel()
        theta, zero = estimate.theta.flatten(), np.zeros(len(free), dtype=bool)
        if estimate.rms < CLEAN or best.exact:
            zero = links & free & (np.abs(theta) < CLEAN**0.75)
        else:
            information = information_on_theta(best.refiner, estimate, estimate.parameters)
            given = information[np.ix_(free, free)], theta[free], links[free], int(links.sum())
            zero[free], theta[free] = _pattern(*given)
            best = replace(best, estimate=replace(estimate, derivatives=None))
        if not zero.any():
            break
        logger.info("%d entries cannot be told from zero: refitting", zero.sum())
        best = _without(
            best, zero.reshape(estimate.theta.shape), theta.reshape(estimate.theta.shape)
        )
    estimate = best.estimate
    if estimate.derivatives or estimate.by_least_squares:
        return best
    return replace(best, estimate=best.refiner.maximum_likelihood(estimate))


def _pattern(information: Array, theta: Array, links: Mask, tested: int) -> tuple[Mask, Array]:
    """The zeros among the `links`, and θ given those."""
    unit = (np.abs(information.diagonal()) + 1) ** -0.5
    H = np.nan_to_num(information * np.outer(unit, unit)) + _RIDGE * np.eye(len(unit))
    pull, kept, seen = H @ (theta / unit), np.ones(len(theta), dtype=bool), set()
    while True:
        inverse = cho_solve(cho_factor(H[np.ix_(kept, kept)]), np.eye(kept.sum()))
        moved, sizes, shared = np.zeros(len(theta)), np.zeros(len(theta)), H[np.ix_(~kept, kept)]
        moved[kept] = inverse @ pull[kept]
        sizes[kept] = np.abs(moved[kept]) / np.sqrt(inverse.diagonal())
        left = H.diagonal()[~kept] - np.sum(shared @ inverse * shared, axis=1)
        sizes[~kept] = np.abs(pull[~kept] - shared @ moved[kept]) / np.sqrt(
            np.maximum(left, _RIDGE)
        )
        needed = -ndtri(POLICY.suspicion * max(int(np.sum(kept & links)), 1) / tested / 2)
        weak = np.flatnonzero(kept & links & (sizes < needed))
        missed = np.flatnonzero(~kept & (sizes > needed))
        if not (len(weak) or (len(missed) and kept.tobytes() not in seen)):
            return ~kept, moved * unit
        seen.add(kept.tobytes())
        if len(weak):
            kept[weak[np.argsort(sizes[weak])[: -(-len(weak) // _AT_A_TIME)]]] = False
        else:
            kept[missed[sizes[missed].argmax()]] = True


def _without(best: Candidate, zero: Mask, theta: Array) -> Candidate:
    plant, estimate = copy(best.plant), best.estimate
    plant.lower, plant.upper = (np.where(zero, 0.0, side) for side in (plant.lower, plant.upper))
    problem = best.problem
    if plant.black_box:
        plant.problem, problem = (
            replace(one, lower=plant.lower, upper=plant.upper) for one in (plant.problem, problem)
        )
    refiner, theta = Refiner(problem, plant), np.clip(theta, plant.lower, plant.upper)
    if estimate.by_least_squares:
        return Candidate(refiner, least_squares(refiner, (estimate.start, theta)))
    start = refiner.unrefined(estimate.start, replace(estimate.parameters, theta=theta))
    return Candidate(refiner, refiner.maximum_likelihood(start))
