"""Gram matrices of more rows than memory holds at once."""

from collections.abc import Iterable

from scipy.linalg.blas import dsyrk

from sysid.common.checks import Array
from sysid.common.compiled import compiled


def add_gram(total: Array, chunks: Iterable[Array], weight: float = 1.0) -> Array:
    """total + weight·Σ chunkᵀchunk, in place. Only the upper triangle of `total` is read, and it
    must be in Fortran's order."""
    for rows in chunks:
        if rows.size:
            dsyrk(weight, rows.T, beta=1.0, c=total, overwrite_c=True)
    mirror_upper(total)
    return total


@compiled
def mirror_upper(matrix: Array) -> None:
    """Copy the upper triangle onto the lower, in strips that stay in cache."""
    for strip in range(0, len(matrix), 8):
        for i in range(strip + 1, len(matrix)):
            for j in range(strip, min(strip + 8, i)):
                matrix[i, j] = matrix[j, i]
