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


class Derivatives:
    """∇q_k(Y) = 2 A_k Y + 2 B_k, prepared for many evaluations."""

    def __init__(self, problem: QCQP) -> None:
        n = problem.shape[0]
        terms = problem._quadratic.tocoo()
        i, j = problem._pairs[:, terms.col]
        slots, slot = np.unique(
            np.tile(terms.row.astype(np.intp), 2) * n + np.append(i, j), return_inverse=True
        )
        # Each row of `hessians` is a non-zero row of some 2 A_k: row `row` of function `function`.
        self.function, self.row = np.divmod(slots, n)
        entries = np.tile(terms.data, 2), (slot, np.append(j, i))
        self.hessians = sparse.csr_array(entries, shape=(len(slots), n))
        every = np.arange(len(slots))
        self._gather = sparse.csr_array((np.ones(len(slots)), (self.row, every)), (n, len(slots)))
        self._linear, self._linear_transposed = problem._linear, problem._linear.T.tocsr()

    def jacobian(self, Y: Array) -> Array:
        """(6) for every function, as a dense matrix."""
        jacobian = self._linear.toarray()
        jacobian.reshape(-1, *Y.shape)[self.function, self.row] += self.hessians @ Y
        return jacobian

    def gradient(self, Y: Array, tau: Array) -> Array:
        """Σ τ_k ∇q_k(Y), flattened."""
        curved = self._gather @ (tau[self.function, None] * (self.hessians @ Y))
        return curved.ravel() + self._linear_transposed @ tau
