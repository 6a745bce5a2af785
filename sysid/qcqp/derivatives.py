"""Gradients and Hessians of the stacked functions. Index 0 is the objective."""

import numpy as np
from scipy import sparse

from sysid.common.checks import Array
from sysid.qcqp.problem import QCQP


def pencil(problem: QCQP, tau: Array) -> sparse.csr_array:
    """Σ τ_k A_k, as in (8)."""
    return symmetric(problem, tau @ problem._quadratic)


def symmetric(problem: QCQP, coefficients: Array) -> sparse.csr_array:
    """The symmetric A for which tr(AX) has these coefficients on the problem's pairs."""
    n = problem.shape[0]
    half = sparse.csr_array((coefficients / 2, tuple(problem._pairs)), shape=(n, n))
    return half + half.T


def gradient(problem: QCQP, Y: Array, tau: Array) -> Array:
    """Σ τ_k ∇q_k(Y), in the shape of Y."""
    return 2 * pencil(problem, tau) @ Y + (tau @ problem._linear).reshape(Y.shape)


def jacobian(problem: QCQP, Y: Array) -> sparse.csr_array:
    """(6) for every function: row k is ∇q_k(Y) = 2 A_k Y + 2 B_k, flattened."""
    flat, y = problem._flat, Y.ravel()
    i, j = flat._pairs
    pair = np.tile(np.arange(len(i)), 2)
    of_products = sparse.csr_array((y[np.append(j, i)], (pair, np.append(i, j))), (len(i), len(y)))
    return flat._quadratic @ of_products + flat._linear
