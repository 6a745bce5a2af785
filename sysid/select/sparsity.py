"""Finding which entries are zero.

Near its optimum the likelihood is a quadratic, so any pattern can be scored without refitting. The
weakest links are dropped a few at a time, since each one gone makes the others clearer, and any
that was dropped wrongly comes back. What stays passes Benjamini and Hochberg's test (J. R. Stat.
Soc. B 57).
"""

import math
from copy import copy
from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import ndtri

from sysid.common.checks import Array, Mask
from sysid.common.pace import announce, go_on
from sysid.common.policy import POLICY
from sysid.estimate.refiner import Estimate, Refiner
from sysid.estimate.starts.survey import least_squares
from sysid.model.parameters import CLEAN
from sysid.select.candidate import Candidate
from sysid.select.compare import logger
from sysid.uncertainty.information import information_on_theta

_PASSES = 3
_DROP_ONE_IN = 4  # of the links that fail, at a time
_RIDGE = 1e-9  # relative


def sparsest(dense: Candidate) -> Candidate:
    """The candidate with its insignificant links fixed at zero.

    Each pattern is tested anew at its own optimum, where the quadratic is nearer the truth.
    """
    shape = dense.estimate.theta.shape
    links = dense.plant.links(dense.estimate.theta).ravel()
    if not links.any():
        return dense
    free = dense.plant.free.ravel()

    best = dense
    for _ in range(_PASSES):
        announce("finding the zeros")
        dropped = free & ~best.plant.free.ravel()
        theta, zero = best.estimate.theta.flatten(), dropped.copy()
        if best.estimate.rms < CLEAN or dense.exact:
            zero |= links & (np.abs(theta) < CLEAN**0.75)
        elif go_on():
            information, linear = _quadratic(dense, best)
            zero[free], theta[free] = _pattern(
                information, linear, theta[free], links[free], ~dropped[free]
            )
        if np.array_equal(zero, dropped):
            break
        logger.info("%d entries cannot be told from zero: refitting", zero.sum())
        best = _refitted(dense, best.estimate, zero.reshape(shape), theta.reshape(shape))
    return best


def _quadratic(dense: Candidate, best: Candidate) -> tuple[Array, Array]:
    """H and b, where log L ≈ b·θ − θ·H·θ/2 around `best`, in the free entries of `dense`."""
    at, free = best.estimate.parameters, dense.plant.free.ravel()
    theta = at.theta.flatten()
    known = dense.estimate.derivatives if best is dense else None
    derivatives = known or dense.refiner.likelihood.derivatives(at)
    H = information_on_theta(dense.refiner, replace(best.estimate, derivatives=derivatives), at)
    b = H @ theta - derivatives.gradient[: len(theta)]
    b -= H[:, ~free] @ theta[~free]
    return H[np.ix_(free, free)], b[free]


def _pattern(
    information: Array, linear: Array, current: Array, links: Mask, kept: Mask
) -> tuple[Mask, Array]:
    """The zeros among the `links`, and θ given those, where log L is linear·θ − θ·information·θ/2.

    The search begins with the entries that are `kept`. What the quadratic does not determine stays
    at its `current` value.
    """
    unit = (np.abs(information.diagonal()) + 1) ** -0.5
    H = np.nan_to_num(information * np.outer(unit, unit)) + _RIDGE * np.eye(len(unit))
    b = np.nan_to_num(linear * unit) + _RIDGE * current / unit
    visited = set()
    while True:
        theta, z = _z_scores(H, b, kept)
        discoveries = max(int(np.sum(kept & links)), 1)
        needed = -ndtri(POLICY.false_discovery * discoveries / links.sum() / 2)
        weak = np.flatnonzero(kept & links & (z < needed))
        wanted = np.flatnonzero(~kept & (z > needed))
        pattern = kept.tobytes()
        if len(weak):
            count = math.ceil(len(weak) / _DROP_ONE_IN)
            kept[weak[np.argsort(z[weak])[:count]]] = False
        elif len(wanted) and pattern not in visited:
            kept[wanted[z[wanted].argmax()]] = True
        else:
            return ~kept, theta * unit
        visited.add(pattern)


def _z_scores(H: Array, b: Array, kept: Mask) -> tuple[Array, Array]:
    """The θ that maximises b·θ − θ·H·θ/2 with only the `kept` entries, and each entry's distance
    from zero in standard errors: by Wald's test if it is kept, and by the score test if not."""
    covariance = cho_solve(cho_factor(H[np.ix_(kept, kept)]), np.eye(kept.sum()))
    theta = np.zeros(len(b))
    theta[kept] = covariance @ b[kept]

    z = np.zeros(len(b))
    z[kept] = np.abs(theta[kept]) / np.sqrt(covariance.diagonal())
    coupling = H[np.ix_(~kept, kept)]
    scores = b[~kept] - coupling @ theta[kept]
    variances = H.diagonal()[~kept] - np.sum(coupling @ covariance * coupling, axis=1)
    z[~kept] = np.abs(scores) / np.sqrt(np.maximum(variances, _RIDGE))
    return theta, z


def _refitted(dense: Candidate, estimate: Estimate, zero: Mask, theta: Array) -> Candidate:
    """With these entries fixed at zero, from this θ and the noises of `estimate`."""
    plant = copy(dense.plant)
    plant.lower = np.where(zero, 0.0, plant.lower)
    plant.upper = np.where(zero, 0.0, plant.upper)
    problem = dense.problem
    if plant.black_box:
        plant.problem = replace(plant.problem, lower=plant.lower, upper=plant.upper)
        problem = replace(problem, lower=plant.lower, upper=plant.upper)

    refiner = Refiner(problem, plant)
    theta = np.clip(theta, plant.lower, plant.upper)
    if estimate.by_least_squares:
        return Candidate(refiner, least_squares(refiner, (estimate.start, theta)))
    start = refiner.unrefined(estimate.start, replace(estimate.parameters, theta=theta))
    return Candidate(refiner, refiner.maximum_likelihood(start))
