"""Definitions 1 to 4, and the η above which Theorems 1 and 2 promise a tight round."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from sysid.common.checks import Array, positive_number
from sysid.qcqp.derivatives import jacobian, symmetric
from sysid.qcqp.explicit import with_bounds_as_constraints
from sysid.qcqp.local.binaries import LocalSearch
from sysid.qcqp.problem import QCQP, Indices, require_problem


@dataclass(frozen=True, eq=False)
class Regularity:
    """Section 2.1 at one point. Every estimate errs on the side that keeps the theorems true."""

    distance: float  # (3): an upper bound, from a local search; exactly 0 at a feasible point
    quasi_binding: Indices  # (4): exact at a feasible point, and otherwise a superset
    singularity: float  # (7): exact at a feasible point, and otherwise a lower bound
    rho1: float  # (9): upper bounds, at most Σ‖A_k‖; exact with one quadratic constraint
    rho2: float
    eta: float  # (10) or (12): sufficient, and usually far from necessary; infinite if (11) fails

    @property
    def glicq(self) -> bool:
        """Definition 3. At an infeasible point True is certain, and False is not."""
        return self.singularity > 0


def regularity(problem: QCQP, Y: ArrayLike, *, tolerance: float = 1e-7) -> Regularity:
    """How near to feasible and how regular Y is, and the η that makes a round from it tight.

    The theorems penalise every row, so give `sequential` weights of 1 if some row of Y is in no
    quadratic term. Bounds count as constraints, numbered after the others: fixed entries, lower
    bounds, upper bounds. Values within `tolerance` of zero count as zero. The algebra is dense.
    """
    require_problem(problem)
    point = problem._point("Y", Y)
    tolerance = positive_number("tolerance", tolerance)
    d = _distance(problem, point, tolerance)
    problem = with_bounds_as_constraints(problem)
    rho1, rho2 = _pencil_norms(problem)
    if d == math.inf:
        return Regularity(d, np.arange(len(problem._equality)), 0.0, rho1, rho2, math.inf)

    gradients = jacobian(problem, point).toarray()
    slopes, curvatures = np.linalg.norm(gradients, axis=1), _spectral_norms(problem)
    expanded = (problem._values(point) + slopes * d + curvatures * d**2)[1:]  # (5)
    binding = problem._equality | (expanded >= -tolerance)  # (4)
    s = _singularity(gradients[1:][binding])

    eta = math.inf
    if (room := s - 2 * (rho1 + rho2) * d) > 0:  # (11)
        norm1, norm2 = _one_norm(symmetric(problem, _row(problem, 0))), curvatures[0]
        pull = slopes[0] + norm2 * d
        eta = norm1 + norm2 + (2 * rho1 * norm1 * d + 2 * (2 * rho1 + rho2) * pull) / room  # (12a)
        slack = -expanded[~binding]
        slope = slopes[1:][~binding]
        curvature = curvatures[1:][~binding]
        nearness = np.sqrt(curvature / slack) + (slope + 2 * curvature * d) / slack
        eta = max(eta, norm2 + pull * nearness.max(initial=0))  # (12b); with d = 0 these are (10)
    return Regularity(d, np.flatnonzero(binding), s, rho1, rho2, float(eta))


def _distance(problem: QCQP, Y: Array, tolerance: float) -> float:
    """The distance to a feasible point found by local projection; infinite if none was found."""
    if problem.violation(Y) <= tolerance:
        return 0.0
    n, size = len(Y), Y.size
    i, j = problem._pairs
    terms = problem._quadratic[1:].tocoo()
    A = sparse.coo_array((terms.data, (terms.row, (i * n + j)[terms.col])), (terms.shape[0], n * n))
    own = len(problem._equality) - problem._binary.sum()
    projection = QCQP._from_stacked(
        (n, size // n),
        sparse.vstack([sparse.eye_array(n).reshape((1, n * n)), A.tocsr()[:own]]),
        sparse.vstack([sparse.coo_array(-Y.reshape(1, size)), problem._linear[1 : own + 1] / 2]),
        np.append(0, problem._constant[1 : own + 1]),
        problem._equality[:own],
        lower=problem._lower,
        upper=problem._upper,
        binary=problem._binary,
    )
    local = LocalSearch(projection)
    # Y itself can be a saddle, such as the centre of a sphere.
    nudge = 1e-3 * (1 + abs(Y)) * np.cos(np.arange(size)).reshape(Y.shape)
    for start in (Y, Y + nudge):
        rough = local.descend(start, round_first=True).Y
        for nearest in (local.sharpen(rough, tolerance).Y, rough):
            if problem.violation(nearest) <= tolerance:
                return float(np.linalg.norm(nearest - Y))
    return math.inf


def _singularity(gradients: Array) -> float:
    """(7), with n·m for the limit on its rows. With no rows nothing can be dependent."""
    rows, columns = gradients.shape
    if not 0 < rows <= columns:
        return 0.0 if rows else math.inf
    values = np.linalg.svd(gradients, compute_uv=False)
    return float(values[-1]) if values[-1] > columns * np.finfo(float).eps * values[0] else 0.0


def _pencil_norms(problem: QCQP) -> tuple[float, float]:
    """Bounds on (9) by Cauchy–Schwarz, never above the paper's Σ‖A_k‖.

    For a unit τ, |Σ τ_k A_k| ≤ √(Σ A_k ∘ A_k) in each entry, and ‖Σ τ_k A_k‖₂² ≤ ‖Σ A_k²‖₂.
    """
    constraints = problem._quadratic[1:]
    rho1 = _one_norm(symmetric(problem, np.sqrt(constraints.power(2).sum(axis=0))))
    n, terms = problem.shape[0], constraints.tocoo()
    i, j = problem._pairs[:, terms.col]
    # The non-zero rows of every A_k, one below the other.
    rows, row = np.unique(
        np.tile(terms.row.astype(np.intp), 2) * n + np.append(i, j), return_inverse=True
    )
    stacked = sparse.csr_array((np.tile(terms.data / 2, 2), (row, np.append(j, i))), (len(rows), n))
    return rho1, min(rho1, math.sqrt(_two_norm(stacked.T @ stacked)))


def _spectral_norms(problem: QCQP) -> Array:
    norms = np.zeros(len(problem._constant))
    for k in np.flatnonzero(np.diff(problem._quadratic.indptr)):
        norms[k] = _two_norm(symmetric(problem, _row(problem, int(k))))
    return norms


def _row(problem: QCQP, k: int) -> Array:
    return problem._quadratic[[k]].toarray().ravel()


def _one_norm(A: sparse.csr_array) -> float:
    return float(abs(A).sum(axis=0).max())


def _two_norm(A: sparse.csr_array) -> float:
    used = np.flatnonzero(abs(A).sum(axis=0))
    return float(abs(np.linalg.eigvalsh(A[used][:, used].toarray())).max(initial=0))
