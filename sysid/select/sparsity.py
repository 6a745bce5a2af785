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
from sysid.estimate.refiner import Estimate, Refiner
from sysid.estimate.starts.survey import least_squares
from sysid.model.parameters import CLEAN
from sysid.select.candidate import Candidate
from sysid.select.compare import logger
from sysid.uncertainty.information import information_on_theta

_PASSES = 3
_AT_A_TIME = 4  # of the links that fail, the weakest one in so many goes
_RIDGE = 1e-9  # relative


def sparsest(dense: Candidate) -> Candidate:
    """Each pattern is tested anew at its own optimum, where the quadratic is nearer the truth."""
    plant, best, shape = dense.plant, dense, dense.estimate.theta.shape
    links, free = plant.links(dense.estimate.theta).ravel(), plant.free.ravel()
    for _ in range(_PASSES if links.any() else 0):
        announce("finding the zeros")
        at, before = best.estimate.parameters, free & ~best.plant.free.ravel()
        theta, zero = at.theta.flatten(), before.copy()
        if best.estimate.rms < CLEAN or dense.exact:
            zero |= links & (np.abs(theta) < CLEAN**0.75)
        elif go_on():
            known = dense.estimate.derivatives if best is dense else None
            derivatives = known or dense.refiner.likelihood.derivatives(at)
            information = information_on_theta(
                dense.refiner, replace(best.estimate, derivatives=derivatives), at
            )
            pull = information @ theta - derivatives.gradient[: len(theta)]
            pull -= information[:, ~free] @ theta[~free]
            zero[free], theta[free] = _pattern(
                information[np.ix_(free, free)], pull[free], theta[free], links[free], ~before[free]
            )
        if np.array_equal(zero, before):
            break
        logger.info("%d entries cannot be told from zero: refitting", zero.sum())
        best = _without(dense, best.estimate, zero.reshape(shape), theta.reshape(shape))
    return best


def _pattern(
    information: Array, pull: Array, near: Array, links: Mask, kept: Mask
) -> tuple[Mask, Array]:
    """The zeros among the `links`, and θ given those, where log L is pull·θ − θ·information·θ/2.
    What that leaves open stays `near`."""
    unit = (np.abs(information.diagonal()) + 1) ** -0.5
    H = np.nan_to_num(information * np.outer(unit, unit)) + _RIDGE * np.eye(len(unit))
    pull, seen = np.nan_to_num(pull * unit) + _RIDGE * near / unit, set()
    while True:
        inverse = cho_solve(cho_factor(H[np.ix_(kept, kept)]), np.eye(kept.sum()))
        moved, sizes, shared = np.zeros(len(near)), np.zeros(len(near)), H[np.ix_(~kept, kept)]
        moved[kept] = inverse @ pull[kept]
        sizes[kept] = np.abs(moved[kept]) / np.sqrt(inverse.diagonal())
        left = H.diagonal()[~kept] - np.sum(shared @ inverse * shared, axis=1)
        sizes[~kept] = np.abs(pull[~kept] - shared @ moved[kept]) / np.sqrt(
            np.maximum(left, _RIDGE)
        )
        needed = -ndtri(
            POLICY.false_discovery * max(int(np.sum(kept & links)), 1) / links.sum() / 2
        )
        weak = np.flatnonzero(kept & links & (sizes < needed))
        missed = np.flatnonzero(~kept & (sizes > needed))
        if not (len(weak) or (len(missed) and kept.tobytes() not in seen)):
            return ~kept, moved * unit
        seen.add(kept.tobytes())
        if len(weak):
            kept[weak[np.argsort(sizes[weak])[: -(-len(weak) // _AT_A_TIME)]]] = False
        else:
            kept[missed[sizes[missed].argmax()]] = True


def _without(dense: Candidate, estimate: Estimate, zero: Mask, theta: Array) -> Candidate:
    plant = copy(dense.plant)
    plant.lower, plant.upper = (np.where(zero, 0.0, side) for side in (plant.lower, plant.upper))
    problem = dense.problem
    if plant.black_box:
        plant.problem, problem = (
            replace(one, lower=plant.lower, upper=plant.upper) for one in (plant.problem, problem)
        )
    refiner, theta = Refiner(problem, plant), np.clip(theta, plant.lower, plant.upper)
    if estimate.by_least_squares:
        return Candidate(refiner, least_squares(refiner, (estimate.start, theta)))
    start = refiner.unrefined(estimate.start, replace(estimate.parameters, theta=theta))
    return Candidate(refiner, refiner.maximum_likelihood(start))
