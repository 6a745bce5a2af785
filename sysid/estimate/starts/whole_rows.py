"""The Gauss–Newton matrix of least squares, where each row is measured whole or not at all.

Across a gap of g steps the states absorb all but n combinations Σ_j W_j r[t+j] of the residuals,
and the W_j depend only on A and g. So all the gaps of one length give

    Σ_jk W_jᵀW_k ⊗ Σ_t z[t+j] z[t+k]ᵀ.

That is g² Kronecker products, where the arrow system adds an outer product for each unknown cell.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sysid.common.checks import Array
from sysid.posing.problem import Problem


@dataclass(frozen=True, eq=False)
class WholeRows:
    begins: dict[int, np.ndarray]  # the complete rows that a gap follows, by its length

    @classmethod
    def of(cls, problem: Problem) -> "WholeRows | None":
        """None if some row is measured in part, or if the arrow system takes fewer flops."""
        rows = np.flatnonzero(problem.sampled)
        same_run = np.diff(problem.run[rows]) == 0
        begins, lengths = rows[:-1][same_run], np.diff(rows)[same_run]
        distinct = np.unique(lengths)
        if not problem.complete[rows].all() or 2 * distinct @ distinct >= problem.unknown.sum():
            return None
        return cls({int(length): begins[lengths == length] for length in distinct})

    def information(self, A: Array, z: Array) -> Array:
        """On θ's entries, row by row, for the regressors z."""
        n, d = len(A), z.shape[1]
        total = np.zeros((n, d, n, d))
        for gap, W in zip(range(1, max(self.begins, default=0) + 1), _unabsorbed(A), strict=False):
            if gap in self.begins:
                Z = z[self.begins[gap][:, None] + np.arange(gap)].reshape(-1, gap * d)
                left = (W.T @ W).reshape(gap, n, gap, n).transpose(1, 3, 0, 2).reshape(n, n, -1)
                right = (Z.T @ Z).reshape(gap, d, gap, d).transpose(0, 2, 1, 3).reshape(-1, d * d)
                for row, weights in zip(total, left, strict=True):
                    row += (weights @ right).reshape(n, d, d).transpose(1, 0, 2)
        return total.reshape(n * d, n * d)


def _unabsorbed(A: Array) -> Iterator[Array]:
    """[W_0 … W_(g−1)] for g = 1, 2, …, with orthonormal rows.

    One state at a time is eliminated by a rotation, as powers of an unstable A would lose digits.
    """
    n = len(A)
    W = np.eye(n)
    while True:
        yield W
        rotation = np.linalg.qr(np.vstack([W[:, -n:], -A]), mode="complete")[0][:, n:].T
        W = np.hstack([rotation[:, :n] @ W, rotation[:, n:]])
