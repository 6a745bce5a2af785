"""A QCQP's functions and derivatives, under the names by which the local solver calls them."""

import numpy as np
from scipy import sparse

from sysid.common.checks import Array
from sysid.qcqp.problem import QCQP, Indices

Pattern = tuple[Indices, Indices]


class Callbacks:
    """For a problem in a vector. Each value is one constant sparse matrix times a vector."""

    def __init__(self, problem: QCQP) -> None:
        n = problem.shape[0]
        self._pairs = i, j = problem._pairs
        table = sparse.hstack([problem._quadratic, problem._linear], "csr")
        self._objective, self._constraints = table[:1], table[1:]
        self._constants = problem._constant[1:]

        # (6). Each entry is affine in x, so it is linear in (x, 1).
        terms, linear = problem._quadratic.tocoo(), problem._linear.tocoo()
        (rows, columns), slopes = _entries(
            np.concatenate([terms.row, terms.row, linear.row]),
            np.concatenate([i[terms.col], j[terms.col], linear.col]),
            np.concatenate([j[terms.col], i[terms.col], np.full(linear.nnz, n)]),
            np.concatenate([terms.data, terms.data, linear.data]),
            n + 1,
        )
        aim = rows == 0
        self._gradient_pattern, self._gradient = columns[aim], slopes[aim]
        self._jacobian_pattern, self._jacobian = (rows[~aim] - 1, columns[~aim]), slopes[~aim]

        # The lower triangle of the Lagrangian's Hessian is linear in the functions' weights.
        self._hessian_pattern, self._hessian = _entries(
            np.maximum(i, j)[terms.col],
            np.minimum(i, j)[terms.col],
            terms.row,
            terms.data * np.where(i == j, 2, 1)[terms.col],
            len(problem._constant),
        )

    def objective(self, x: Array) -> float:
        """Without its constant, which would only hide the last digits."""
        return float((self._objective @ self._monomials(x))[0])

    def constraints(self, x: Array) -> Array:
        return self._constraints @ self._monomials(x) + self._constants

    def gradient(self, x: Array) -> Array:
        dense = np.zeros(len(x))
        dense[self._gradient_pattern] = self._gradient @ np.append(x, 1)
        return dense

    def jacobianstructure(self) -> Pattern:
        return self._jacobian_pattern

    def jacobian(self, x: Array) -> Array:
        return self._jacobian @ np.append(x, 1)

    def hessianstructure(self) -> Pattern:
        return self._hessian_pattern

    def hessian(self, x: Array, tau: Array, weight: float) -> Array:
        return self._hessian @ np.append(weight, tau)

    def _monomials(self, x: Array) -> Array:
        i, j = self._pairs
        return np.concatenate([x[i] * x[j], x])


def _entries(
    rows: Indices, columns: Indices, factors: Indices, values: Array, size: int
) -> tuple[Pattern, sparse.csr_array]:
    """Each (row, column) once, and the map from a vector to Σ values·vector[factors] at each."""
    width = int(columns.max(initial=0)) + 1
    places, place = np.unique(rows.astype(np.intp) * width + columns, return_inverse=True)
    sums = sparse.csr_array((values, (place, factors)), (len(places), size))
    return (places // width, places % width), sums
