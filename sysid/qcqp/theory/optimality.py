"""Is a point optimal? The KKT residual says so locally, and Lemma 5 globally."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import nnls

from sysid.common.checks import Array, Mask, positive_number
from sysid.common.errors import InputError
from sysid.qcqp.derivatives import Derivatives, pencil
from sysid.qcqp.problem import QCQP, require_problem
from sysid.qcqp.theory.explicit import with_bounds_as_constraints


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
    return certify(problem, Y).residual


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
    `tolerance` is the residual allowed, relative to the terms of the gradient that must cancel.
    """
    require_problem(problem)
    point = problem._point("Y", Y)
    eta = positive_number("eta", eta, or_zero=True)
    tolerance = positive_number("tolerance", tolerance)
    if eta and centre is None:
        raise InputError("A positive eta needs the centre of the round.")
    pull = 0.0 if centre is None else 2 * eta * (point - problem._point("centre", centre)).ravel()

    explicit = with_bounds_as_constraints(problem)
    jacobian = Derivatives(explicit).jacobian(point)
    slack = explicit._values(point)[1:]
    tau, stationarity = _multipliers(jacobian[0] + pull, jacobian[1:], slack, explicit._equality)
    violation = problem.violation(point)

    Lambda = pencil(explicit, np.append(1, tau))
    diagonal, sums = Lambda.diagonal(), abs(Lambda).sum(axis=1)
    margin = float((eta + diagonal - (sums - abs(diagonal))).min())
    curvature = abs(explicit._quadratic[[0]].data).max(initial=0)
    size = curvature * max(np.linalg.norm(point), tolerance)
    size += np.linalg.norm(explicit._linear[[0]].data) + np.linalg.norm(pull)
    holds = (
        violation <= tolerance / 100
        and stationarity <= tolerance * size
        and margin >= -1e-3 * tolerance * sums.max()
    )
    return Certificate(bool(holds), margin, max(stationarity, violation), tau)


def _multipliers(gradient: Array, jacobian: Array, q: Array, equality: Mask) -> tuple[Array, float]:
    """Non-negative least squares, with each equality's multiplier split into two signs."""
    if not len(q):
        return q, float(np.linalg.norm(gradient))
    columns = np.vstack([jacobian.T, np.diag(q)[~equality]])
    target = np.append(-gradient, np.zeros((~equality).sum()))
    split, residual = nnls(
        np.hstack([columns, -columns[:, equality]]), target, maxiter=100 * len(q)
    )
    tau = split[: len(q)]
    tau[equality] -= split[len(q) :]
    return tau, float(residual)
