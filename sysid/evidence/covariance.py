"""The covariance of θ from its information matrix, and the entries that have none."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas, eigh, lapack, null_space, orth
from scipy.special import ndtri, stdtrit

from sysid.common.checks import Array, Mask
from sysid.common.gram import add_gram
from sysid.estimation.refinement.least_squares import LeastSquares
from sysid.estimation.refinement.prior import fence_pull
from sysid.estimation.refinement.refine import CLEAN, Estimate
from sysid.evidence.valleys import Waypoint, waypoints, widened
from sysid.likelihood.derivatives import Derivatives
from sysid.likelihood.likelihood import Likelihood
from sysid.likelihood.parameters import Parameters
from sysid.likelihood.simulation import runs_away
from sysid.posing.direct import unfold_gradient
from sysid.posing.problem import Problem

_WEAK = 1e-8  # information, relative to the mean, that needs a closer look
_SINGULAR = 1e-12  # and that is only rounding
_BLOCKS = 12  # of the jackknife: few, so that each outlasts the residuals' memory
_MOST_FOLLOWED = 200  # entries, up to which a flat valley is followed
_DOUBTED = 1.3  # times a variance's estimate, which its posterior mean must exceed to matter
_MANY = 20_000  # equations, which leave no such doubt that matters
_USELESS = 30.0  # a standard error, in scaled units, that says nothing of an entry


@dataclass(frozen=True, eq=False)
class Uncertainty:
    covariance: Array  # of θ's entries, row by row; zero for known ones
    undetermined: Mask  # shaped like θ
    unknowns: int  # the free entries of θ, less those that only choose the hidden states' basis
    growth: float = 1.0  # of any standard error, once a flat valley had been followed
    valley: Sequence[Waypoint] = ()


def uncertainty(
    problem: Problem, estimate: Estimate, expected: Parameters, *, coloured: bool = False
) -> Uncertainty:
    """With `coloured` residuals the information promises too much, and the scatter is measured.

    At 100 states the covariance takes 3 GB, so it is changed in place wherever that can be done.
    """
    free = problem.free.ravel()
    basis = _basis_changes(problem, estimate.theta)[free]
    unknowns = int(free.sum()) - basis.shape[1]
    inverted = _inverted(problem, estimate, expected, basis)
    if inverted is None:
        return Uncertainty(np.zeros((free.size, free.size)), problem.free, unknowns)
    covariance, null = inverted
    # The residual is smaller than the noise by the share of it that the fit has absorbed.
    covariance *= problem.equations / max(problem.equations - unknowns, 1)
    if not free.all():
        of_free, covariance = covariance, np.zeros((free.size, free.size))
        covariance[np.ix_(free, free)] = of_free

    growth, valley = 1.0, []
    useless = covariance.diagonal() > _USELESS**2
    # Among hidden states a valley would mostly be a change of basis.
    misled = estimate.feedback or problem.hidden or null.size or useless.any()
    if estimate.derivatives and not misled and free.size <= _MOST_FOLLOWED:
        given = Likelihood(problem), estimate.parameters, covariance
        with np.errstate(all="ignore"):
            valley = waypoints(*given)
        covariance, growth = widened(*given, valley)
    undetermined = covariance.diagonal() > _USELESS**2
    undetermined[free] |= np.linalg.norm(null, axis=1) > 1e-3

    # Whatever pulls the estimate away from the likelihood's optimum counts as an error too.
    pulls = [_feedback_pull(problem, estimate), fence_pull(estimate.theta.ravel(), problem.free)[0]]
    biases = np.where(free, pulls, 0) @ covariance
    if coloured and estimate.derivatives:
        scatter = np.where(free, jackknife_scatter(estimate.derivatives), 0)
        scatter[:, free] -= scatter[:, free] @ basis @ basis.T
        biases = np.vstack([biases, scatter])
    covariance = add_gram(np.asfortranarray(covariance.T), [biases]).T
    return Uncertainty(
        covariance, undetermined.reshape(problem.free.shape), unknowns, growth, valley
    )


def _inverted(
    problem: Problem, estimate: Estimate, expected: Parameters, basis: Array
) -> tuple[Array, Array] | None:
    """The inverse of the information on the free entries, and the directions where it has none.
    Those in `basis` are held still."""
    information, free = _information(problem, estimate, expected), problem.free.ravel()
    information = information if free.all() else information[np.ix_(free, free)]
    if not np.isfinite(information).all() or not information.trace() > 0:
        return None
    level = np.full(len(information), information.trace() / len(information))
    if basis.size:
        information += np.median(information.diagonal()) * basis @ basis.T
    if not np.isfinite(estimate.rms):
        # Sensors can differ in precision by many orders, so judge each entry on its own scale.
        level = np.maximum(information.diagonal(), 1.0)
    inverse, weak, strengths = _partial_inverse(_divided(information, level))
    del information
    null = strengths < _SINGULAR
    spare = problem.equations > len(basis) - basis.shape[1]
    if estimate.rms < CLEAN and weak.size and spare:
        weak, strengths, null = _remeasured(problem, estimate, weak, inverse, level[0])
    inverse = add_gram(inverse, [(weak[:, ~null] / np.sqrt(strengths[~null])).T]).T
    inverse = _divided(inverse, level)
    if basis.size:
        across = np.eye(len(basis)) - basis @ basis.T
        inverse = across @ inverse @ across
    return inverse, weak[:, null]


def _divided(matrix: Array, level: Array) -> Array:
    """Each entry by the geometric mean of its row's level and its column's, in place."""
    matrix /= np.sqrt(level)
    matrix /= np.sqrt(level)[:, None]
    return matrix


def jackknife_scatter(derivatives: Derivatives) -> Array:
    """Rows whose Gram matrix is θ's covariance, widened as Student's t for so few blocks."""
    widening = stdtrit(_BLOCKS - 1, 0.975) / ndtri(0.975) * np.sqrt(1 - 1 / _BLOCKS)
    with np.errstate(all="ignore"):
        return np.nan_to_num(widening * derivatives.jackknife(_BLOCKS))


def _information(problem: Problem, estimate: Estimate, expected: Parameters) -> Array:
    if estimate.feedback and estimate.feedback.information is not None:
        return estimate.feedback.information.copy()
    if np.isfinite(estimate.rms):
        return LeastSquares(problem).information(estimate.theta)
    derivatives = estimate.derivatives or Likelihood(problem).derivatives(estimate.parameters)
    # A disturbance that was estimated at zero, but need not be, would make θ seem too well known.
    doubted = (expected.q > _DOUBTED * estimate.parameters.q).any()
    if doubted and estimate.theta.size <= _MOST_FOLLOWED and problem.equations < _MANY:
        derivatives = Likelihood(problem).derivatives(expected)
    return derivatives.information_on(np.arange(estimate.theta.size))


def _feedback_pull(problem: Problem, estimate: Estimate) -> Array:
    """The force that biases an unstable plant's fit if its controller knew more than the log does.

    The likelihood's term ½Σ log S corrects for what the filter cannot know of the state. Inputs
    from a controller that saw the true state betray it, and then that term pulls θ away. A log
    hardly tells which controller it had, so the errors allow for the whole pull.
    """
    joint = estimate.feedback and estimate.feedback.information is not None
    if joint or np.isfinite(estimate.rms) or not runs_away(problem, estimate.theta):
        return np.zeros(estimate.theta.size)
    silent = replace(problem, samples=0 * problem.samples, drive=0 * problem.drive)
    gradient = Likelihood(silent).derivatives(estimate.parameters).gradient
    return np.nan_to_num(gradient[: estimate.theta.size])


def _partial_inverse(matrix: Array) -> tuple[Array, Array, Array]:
    """The inverse of a symmetric matrix off its weak eigenvectors, then those and their values.
    Only the inverse's upper triangle is filled, in Fortran's order."""
    upper, failed = lapack.dpotrf(matrix.T)
    if not failed:
        upper = lapack.dpotri(upper, overwrite_c=True)[0]
        if np.sqrt(2) * lapack.dlange("F", upper) * _WEAK < 1:
            return upper, np.empty((len(matrix), 0)), np.empty(0)
    del upper
    values, vectors = eigh(matrix.T, overwrite_a=True, check_finite=False)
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


def _basis_changes(problem: Problem, theta: Array) -> Array:
    """Orthonormal changes of θ that only redefine the hidden states and keep the known entries.

    Adding ε times a state, or the constant, to a hidden state turns θ into θ + ε(Eθ − θE).
    """
    n, d = theta.shape
    changes = []
    for hidden in range(problem.sensors, n):
        for source in [*range(n), *[d - 1] * problem.offset]:
            change = np.zeros((n, d))
            change[hidden] = theta[source] if source < n else np.eye(d)[-1]
            change[:, source] -= theta[:, hidden]
            change[:, problem.of_D] = 0
            changes.append(change.ravel())
    if not changes:
        return np.empty((n * d, 0))
    tangents = np.transpose(changes)
    if not problem.free.all():
        tangents = tangents @ null_space(tangents[~problem.free.ravel()], rcond=1e-9)
    return orth(tangents) if tangents.size else tangents
