"""The Schur complement of a large model, known only by its products.

Forming it costs p² for each unknown cell, where p grows as n². A product costs n² a row. Conjugate
gradients need a few dozen, given the preconditioner W ⊗ ZᵀZ, where Z holds the regressors and W is
the mean weight left on a row's residuals once the states have adapted.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator, cg

from sysid.common.checks import Array, Mask

LARGE_BORDER = 800  # entries, from which conjugate gradients are the faster: about 22 states

_MOST_PRODUCTS = 300
_RIDGE = 1e-10  # relative; keeps ZᵀZ definite where regressors are collinear


@dataclass(frozen=True, eq=False)
class Implicit:
    """A symmetric matrix on a border's entries, row by row. It is roughly `rows` ⊗ `columns`."""

    product: Callable[[Array], Array]  # from one border to another
    rows: Array
    columns: Array

    def __matmul__(self, vector: Array) -> Array:
        return self.product(vector.reshape(len(self.rows), -1)).ravel()

    def solver(self, diagonal: Array, free: Mask, tolerance: float) -> Callable[[Array], Array]:
        """Solves with this matrix plus `diagonal`, on the free entries, to a relative residual."""
        shape, width = (len(self.rows), len(self.columns)), len(self.columns)
        columns = self.columns + _RIDGE * self.columns.trace() / width * np.eye(width)
        weights, U = eigh(self.rows)
        shifts, V = eigh(np.diag(np.median(diagonal.reshape(shape), axis=0)), columns)
        spectrum = np.maximum(weights, _RIDGE * weights[-1])[:, None] + np.maximum(shifts, 0)

        def operator(apply: Callable[[Array], Array]) -> LinearOperator:
            def on_free(values: Array) -> Array:
                vector = np.zeros(len(free))
                vector[free] = values
                return apply(vector).ravel()[free]

            return LinearOperator((free.sum(),) * 2, on_free, dtype=float)

        matrix = operator(lambda vector: self @ vector + diagonal * vector)
        inverse = operator(lambda vector: U @ (U.T @ vector.reshape(shape) @ V / spectrum) @ V.T)
        return lambda right: cg(matrix, right, rtol=tolerance, maxiter=_MOST_PRODUCTS, M=inverse)[0]
