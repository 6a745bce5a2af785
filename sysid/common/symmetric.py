"""Symmetric matrices that may be too large to copy: at 100 states the information takes 2 GB."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
from scipy.linalg import lapack
from scipy.linalg.blas import dsyrk

from sysid.common.checks import Array, Mask
from sysid.common.threads import side_by_side

_STRIP = 192  # rows at a time: enough for a product's full rate
_COPIED = 1500  # rows, up to which a copy costs less than the care to avoid it
_BELOW_DIAGONAL = np.tri(_STRIP, k=-1, dtype=bool)


def strips(rows: int) -> list[slice]:
    return [slice(begin, min(begin + _STRIP, rows)) for begin in range(0, rows, _STRIP)]


def add_gram(total: Array, chunks: Iterable[Array], weight: float = 1.0) -> Array:
    """total + weight·Σ chunkᵀchunk, in place. Only the upper triangle of `total` is read, and it
    must be in Fortran's order."""
    for rows in chunks:
        if rows.size:
            dsyrk(weight, rows.T, beta=1.0, c=total, overwrite_c=True)
    mirror_upper(total)
    return total


def add_gram_on_all_cores(total: Array, chunks: Iterator[Array], weight: float = 1.0) -> None:
    """As `add_gram`, to the leading block of a matrix in C's order. Each strip is a task, and so is
    making the next chunk."""

    def add(rows: Array, strip: slice) -> None:
        total[strip, : strip.stop] += (weight * rows[:, strip]).T @ rows[:, : strip.stop]

    rows = next(chunks, None)
    while rows is not None:
        next_chunk = partial(next, chunks, None)
        longest_first = reversed(strips(rows.shape[1]))
        sums = [partial(add, rows, strip) for strip in longest_first]
        rows = side_by_side(lambda task: task(), [next_chunk, *sums])[0]
    mirror_upper(total.T)


def taken(matrix: Array, index: np.ndarray) -> Array:
    """These rows and columns, in the memory of `matrix`, which is lost."""
    size = len(index)
    if len(matrix) <= _COPIED:
        return matrix.take(index, axis=0).take(index, axis=1)
    for strip in strips(len(matrix)):
        matrix[strip, :size] = matrix[strip].take(index, axis=1)
    for strip in strips(size):
        matrix[:size, strip] = matrix[index, strip]
    packed = matrix.reshape(-1)[: size * size].reshape(size, size)
    for strip in strips(size):
        packed[strip] = matrix[strip, :size]
    return packed


def solve(matrix: Array, diagonal: Array, among: Mask, right: Array) -> Array:
    """With the rows and columns `among` of matrix + diag(diagonal), which must be positive
    definite. A large one lends one triangle to the factor, and gets it back from the other."""
    if among.sum() <= _COPIED:
        part = matrix.copy() if among.all() else matrix[np.ix_(among, among)]
        part.flat[:: len(part) + 1] += diagonal[among]
        solution, failed = lapack.dposv(part.T, right, overwrite_a=True)[1:]
    else:
        lower = matrix.T if matrix.flags.c_contiguous else matrix
        kept = matrix.diagonal().copy()
        for k in np.flatnonzero(~among):
            lower[k, :k] = lower[k:, k] = 0
        np.fill_diagonal(lower, np.where(among, kept + diagonal, 1))
        padded = np.zeros((len(among), *right.shape[1:]))
        padded[among] = right
        solution, failed = lapack.dposv(lower, padded, lower=True, overwrite_a=True)[1:]
        solution = solution[among]
        np.fill_diagonal(lower, kept)
        mirror_upper(lower)
    if failed:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return solution


def mirror_upper(matrix: Array) -> None:
    """Copy the upper triangle onto the lower, a strip at a time, so that no copy is large."""
    for strip in strips(len(matrix)):
        block = matrix[strip, strip]
        np.copyto(block, block.T, where=_BELOW_DIAGONAL[: len(block), : len(block)])
        matrix[strip.stop :, strip] = matrix[strip, strip.stop :].T
