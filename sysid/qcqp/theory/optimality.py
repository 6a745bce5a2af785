"""Is a point optimal? The KKT residual says so locally, and Lemma 5 globally."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import nnls

from sysid.common.checks import Array, positive_number
from sysid.common.errors import InputError
from sysid.qcqp.derivatives import jacobian, pencil
from sysid.qcqp.explicit import with_bounds_as_constraints
from sysid.qcqp.problem import QCQP, require_problem
from sysid.qcqp.proofs.duality import proved_bound
from sysid.qcqp.proofs.margin import Margin
from sysid.qcqp.proofs.rounding import absolute
from sysid.qcqp.tightening import with_implied_bounds


@dataclass(frozen=True, eq=False)
class Certificate:
    """Lemma 5 at a point. It is sufficient: one that does not hold disproves nothing."""

    holds: bool
    margin: float  # the least of Λ_ii − Σ_j≠i |Λ_ij|; if positive, the optimum is unique
    residual: float  # of the KKT conditions of (18)
    multipliers: Array = field(repr=False)  # numbered as in `regularity`


def kkt_residual(problem: QCQP, Y: ArrayLike) -> float:
    """Zero exactly at KKT points: the larger of the violation and the least stationarity error.

    That error is the norm of (∇q₀ + Σ τ_k ∇q_k, τ_k q_k for the inequalities), minimised over the
    multipliers, so no tolerance decides which constraints bind. The algebra is dense.
    """
    require_problem(problem)
    point = problem._point("Y", Y)
    return max(
        _multipliers(with_bounds_as_constraints(problem), point)[1], problem.violation(point)
    )


def certify(
    problem: QCQP,
    Y: ArrayLike,
    *,
    eta: float = 0.0,
    centre: ArrayLike | None = None,
    tolerance: float = 1e-4,
) -> Certificate:
    """Test whether (Y, YYᵀ) solves the round (2) with this `eta` and `centre`, by Lemma 5.

    With no penalty, a certificate that holds shows that Y is a global optimum of the problem.
    `tolerance` is the fraction of the objective by which a better point may still exist.
    """
    require_problem(problem)
    point = problem._point("Y", Y)
    eta = positive_number("eta", eta, or_zero=True)
    tolerance = positive_number("tolerance", tolerance)
    if eta and centre is None:
        raise InputError("A positive eta needs the centre of the round.")
    if centre is not None:
        problem = _penalised(problem, eta, problem._point("centre", centre))

    explicit = with_bounds_as_constraints(problem)
    tau, stationarity = _multipliers(explicit, point)
    violation = problem.violation(point)
    Lambda = pencil(explicit, np.append(1, tau))
    diagonal = Lambda.diagonal()
    dominance = diagonal - (abs(Lambda).sum(axis=1) - abs(diagonal))
    terms = pencil(absolute(explicit), np.append(1, abs(tau))).sum(axis=1)
    # Small errors in those conditions can hide a far better point, so they must yield a bound too.
    lower = proved_bound(with_implied_bounds(problem), tau[: len(problem._equality)], point)
    holds = (
        violation <= tolerance / 100
        and (dominance >= -1e-3 * tolerance * terms).all()
        and Margin(problem, tolerance).meets(point, lower)
    )
    return Certificate(bool(holds), float(dominance.min()), max(stationarity, violation), tau)


def _penalised(problem: QCQP, eta: float, centre: Array) -> QCQP:
    """(18): the problem with η‖Y − Y̌‖² added to its objective."""
    problem = problem._with_squares(np.ones(len(centre), dtype=bool))
    objective = sparse.eye_array(len(problem._constant), 1)
    squares = sparse.csr_array(np.equal(*problem._pairs)[None] * eta)
    return problem._with(
        _quadratic=problem._quadratic + objective @ squares,
        _linear=problem._linear - objective @ sparse.csr_array(2 * eta * centre.reshape(1, -1)),
        _constant=problem._constant + objective @ [eta * np.vdot(centre, centre)],
    )


def _multipliers(explicit: QCQP, Y: Array) -> tuple[Array, float]:
    """Non-negative least squares, with each equality's multiplier split into two signs."""
    gradients = jacobian(explicit, Y).toarray()
    gradient, q, equality = gradients[0], explicit._values(Y)[1:], explicit._equality
    if not len(q):
        return q, float(np.linalg.norm(gradient))
    columns = np.vstack([gradients[1:].T, np.diag(q)[~equality]])
    target = np.append(-gradient, np.zeros((~equality).sum()))
    split, residual = nnls(
        np.hstack([columns, -columns[:, equality]]), target, maxiter=100 * len(q)
    )
    tau = split[: len(q)]
    tau[equality] -= split[len(q) :]
    return tau, float(residual)
