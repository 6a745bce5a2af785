"""The covariance of θ from its information matrix, and the entries that have none."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas, eigh, lapack
from scipy.special import ndtri, stdtrit

from sysid.common.checks import Array, Mask
from sysid.common.policy import POLICY
from sysid.common.symmetric import add_gram, taken
from sysid.estimate.derivatives import Derivatives
from sysid.estimate.refiner import Estimate, Refiner
from sysid.estimate.starts.least_squares import LeastSquares
from sysid.model.parameters import CLEAN, Parameters
from sysid.posing.feedthrough import unfold_gradient
from sysid.posing.problem import Problem
from sysid.uncertainty.information import information_on_theta
from sysid.uncertainty.valleys import Valley, followed, widened

SINGULAR = 1e-11  # information, relative to each entry's own, that is only rounding
_SINGULAR_IF_COPIED = 1e-12  # where the matrices' slopes are exact, and not differences
_WEAK = 1e-8  # and that needs a closer look
_INVOLVED = 1e-3  # the share of a flat direction by which it must move something to count


@dataclass(frozen=True, eq=False)
class Uncertainty:
    covariance: Array  # of θ's entries, row by row, across the flat directions; zero if known
    flat: Array  # unit directions, as columns, in which the likelihood does not change
    undetermined: Mask  # shaped like θ
    local: Array  # the standard errors before any valley widened them
    valley: Valley = ()

    def carried(self, slopes: Array) -> Array:
        """The covariance of quantities with these slopes, a row for each. A variance is infinite
        where a flat direction moves its quantity."""
        covariance = slopes @ self.covariance @ slopes.T
        change = np.linalg.norm(slopes @ self.flat, axis=1)
        moved = np.flatnonzero(change > _INVOLVED * np.linalg.norm(slopes, axis=1))
        covariance[moved, moved] = np.inf
        return covariance

    def unwidened(self) -> "Uncertainty":
        """With the local standard errors, for whatever takes in the valley by itself."""
        sizes = np.sqrt(self.covariance.diagonal())
        shares = np.divide(self.local, sizes, out=np.ones(len(sizes)), where=sizes > 0)
        return replace(self, covariance=self.covariance * np.outer(shares, shares))

    def visible_in(self, slopes: Array) -> "Uncertainty":
        """With only the flat directions that move these quantities."""
        _, sizes, mixtures = np.linalg.svd(slopes @ self.flat, full_matrices=False)
        visible = mixtures[sizes > _INVOLVED**2 * np.linalg.norm(slopes)]
        return replace(self, flat=self.flat @ visible.T)


def spread(
    refiner: Refiner, estimate: Estimate, expected: Parameters, *, coloured: bool = False
) -> Uncertainty:
    """With `coloured` residuals the information promises too much, and the scatter is measured.

    At 100 states the covariance takes 2 GB, so it is changed in place wherever that can be done.
    """
    plant, at, equations = refiner.plant, estimate.parameters, refiner.problem.equations
    free, gauge = plant.free.ravel(), plant.gauge(at.theta)
    basis = np.empty((free.sum(), 0)) if gauge is None else gauge[free]
    covariance, null = _inverted(refiner, estimate, expected, basis)
    # The residual is smaller than the noise by the share of it that the fit has absorbed.
    covariance *= equations / max(equations - len(basis) + basis.shape[1], 1)
    flat = np.zeros((free.size, null.shape[1]))
    flat[free] = null
    if not free.all():
        of_free, covariance = covariance, np.zeros((free.size, free.size))
        covariance[np.ix_(free, free)] = of_free
    undetermined = covariance.diagonal() > plant.useless(at.theta).ravel() ** 2
    undetermined |= np.linalg.norm(flat, axis=1) > _INVOLVED

    # The prior's pull away from the likelihood's optimum counts as an error too.
    biases = plant.table.prior_gradient(at.theta)[0][None] @ covariance
    if coloured and estimate.derivatives and (gauge is not None or not undetermined.any()):
        scatter = np.where(free, jackknife_scatter(estimate.derivatives), 0)
        scatter[:, free] -= scatter[:, free] @ basis @ basis.T
        biases = np.vstack([biases, scatter])
    local = np.sqrt(np.abs(covariance.diagonal()) + np.sum(biases**2, axis=0))
    valley: Valley = ()
    # Among hidden states of a free basis, a valley would mostly be a change of that.
    if estimate.derivatives and not (refiner.large or basis.size):
        valley = followed(refiner.likelihood, at, covariance)
        covariance = widened(covariance, flat, at.theta, valley)
    covariance = add_gram(np.asfortranarray(covariance.T), [biases]).T if free.size else covariance
    return Uncertainty(covariance, flat, undetermined.reshape(at.theta.shape), local, valley)


def _inverted(
    refiner: Refiner, estimate: Estimate, expected: Parameters, basis: Array
) -> tuple[Array, Array]:
    """The inverse of the information on the free entries, and the unit directions where it has
    none. Those in `basis` are held still."""
    information, free = information_on_theta(refiner, estimate, expected), refiner.plant.free
    information = information if free.all() else taken(information, np.flatnonzero(free))
    if not (np.isfinite(information.sum()) and information.trace() > 0):
        return np.zeros(information.shape), np.eye(len(information))
    level = np.full(len(information), information.trace() / len(information))
    if basis.size:
        information += np.median(information.diagonal()) * basis @ basis.T
    if not estimate.by_least_squares:
        # Sensors can differ in precision by many orders, so judge each entry on its own scale.
        level = np.maximum(information.diagonal(), 1.0)
    inverse, weak, strengths = _partial_inverse(_divided(information, level))
    del information
    null = strengths < (
        _SINGULAR_IF_COPIED if refiner.plant.copies and not refiner.plant.varies else SINGULAR
    )
    problem = refiner.problem
    if estimate.rms < CLEAN and weak.size and problem.equations > len(basis) - basis.shape[1]:
        weak, strengths, null = _remeasured(problem, estimate, weak, inverse, level[0])
    inverse = add_gram(inverse, [(weak[:, ~null] / np.sqrt(strengths[~null])).T]).T
    inverse, flat = _divided(inverse, level), weak[:, null] / np.sqrt(level)[:, None]
    if basis.size:
        across = np.eye(len(basis)) - basis @ basis.T
        inverse = across @ inverse @ across
    return inverse, flat / np.linalg.norm(flat, axis=0)


def _divided(matrix: Array, level: Array) -> Array:
    """Each entry by the geometric mean of its row's level and its column's, in place."""
    matrix /= np.sqrt(level)
    matrix /= np.sqrt(level)[:, None]
    return matrix


def jackknife_scatter(derivatives: Derivatives) -> Array:
    """Rows whose Gram matrix is θ's covariance, widened as Student's t for so few blocks."""
    upper, blocks = (1 + POLICY.confidence) / 2, POLICY.blocks
    widening = stdtrit(blocks - 1, upper) / ndtri(upper) * np.sqrt(1 - 1 / blocks)
    return np.nan_to_num(widening * derivatives.jackknife(blocks))


def _partial_inverse(matrix: Array) -> tuple[Array, Array, Array]:
    """The inverse of a symmetric matrix off its weak eigenvectors, then those and their values.
    Only the inverse's upper triangle is filled, in Fortran's order."""
    upper, diagonal = matrix.T if matrix.flags.c_contiguous else matrix, matrix.diagonal().copy()
    if not lapack.dpotrf(upper, clean=False, overwrite_a=True)[1]:
        lapack.dpotri(upper, overwrite_c=True)
        if upper.trace() * _WEAK < 1:
            return upper, np.empty((len(matrix), 0)), np.empty(0)
    np.fill_diagonal(upper, diagonal)  # the lower triangle is as it was
    values, vectors = eigh(upper, lower=True, overwrite_a=True, check_finite=False)
    weak = values < _WEAK
    vectors[:, ~weak] /= np.sqrt(values[~weak])
    return blas.dsyrk(1.0, vectors[:, ~weak]), vectors[:, weak], values[weak]


def _remeasured(
    problem: Problem, estimate: Estimate, weak: Array, strong_inverse: Array, level: float
) -> tuple[Array, Array, Mask]:
    """The weak directions of a clean fit, their strengths, and which of them are null.

    JᵀJ cannot tell a weak direction from a null one, since forming it squares the rounding, but
    J can. A direction is null if it moves the residuals little more than their size accounts for.
    """
    objective, theta = LeastSquares(problem), estimate.theta
    z, unit = problem.regressors(objective.states(theta)), objective.variance(theta) * level

    def responses(vectors: Array) -> Array:
        directions = np.zeros((vectors.shape[1], *theta.shape))
        directions[:, problem.free] = vectors.T
        return np.array([objective.response(theta, direction) for direction in directions])

    # One Newton step clears the vectors of the strong directions that rounding mixed into them.
    gradients = unfold_gradient(problem, theta, responses(weak).mT @ z)[:, problem.free]
    weak = weak + blas.dsymm(1 / unit, strong_inverse, gradients.T)
    mixing, sizes, _ = np.linalg.svd(
        responses(weak).reshape(weak.shape[1], -1), full_matrices=False
    )
    null = sizes < np.sqrt(problem.equations) * max(1e-8, 10 * estimate.rms)
    return weak @ mixing, sizes**2 / unit, null
