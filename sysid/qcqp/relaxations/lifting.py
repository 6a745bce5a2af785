"""The lifted variable z = (Y, the entries of X that matter), and the cones that tie X to YYᵀ."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sysid.common.checks import Array, Mask
from sysid.qcqp.problem import QCQP, Indices

# One constraint for many blocks compiles far faster, but older versions take only one matrix.
_BATCHED_PSD = np.lib.NumpyVersion(cp.__version__) >= "1.9.0"


class Lifting:
    """Where each entry of Y and X sits in z. X has the `lifted` rows' diagonal and some pairs."""

    def __init__(self, problem: QCQP, lifted: Mask, *, every_pair: bool) -> None:
        self.n, self.m = problem._lower.shape
        self.rows = np.flatnonzero(lifted)
        i, j = problem._pairs
        self.groups = _connected(problem, lifted) if every_pair else []
        if self.groups:
            within = (groups[:, np.triu_indices(groups.shape[1], 1)] for groups in self.groups)
            i, j = np.hstack([np.hstack(list(pairs)) for pairs in within])
        self.i, self.j = i[i != j], j[i != j]
        self._keys = np.sort(np.append(self.rows * (self.n + 1), self.i * self.n + self.j))
        self.size = self.n * self.m + len(self._keys)
        # q̄ = functions @ z + c
        self.functions = sparse.csr_array(
            problem._linear @ self.Y(np.arange(self.n))
            + problem._quadratic @ self.X(*problem._pairs)
        )

    def Y(self, rows: Indices) -> sparse.csr_array:
        """The map from z to Y[rows].ravel()."""
        return self.pick(self.where_Y(rows))

    def X(self, i: Indices, j: Indices) -> sparse.csr_array:
        """The map from z to X[i, j]."""
        return self.pick(self.where_X(i, j))

    def where_Y(self, rows: Indices) -> Indices:
        return rows[..., None] * self.m + np.arange(self.m)

    def where_X(self, i: Indices, j: Indices) -> Indices:
        keys = np.minimum(i, j) * self.n + np.maximum(i, j)
        return self.n * self.m + np.searchsorted(self._keys, keys)

    def pick(self, where: Indices) -> sparse.csr_array:
        """The map from z to z[where].ravel(), with 0 wherever the index is negative."""
        at = np.flatnonzero(where >= 0)
        entries = np.ones(len(at)), (at, where.ravel()[at])
        return sparse.csr_array(entries, shape=(where.size, self.size))

    def read(self, z: Array) -> tuple[Array, Array]:
        """Y, and the diagonal of X − YYᵀ on the lifted rows."""
        Y = z[: self.n * self.m].reshape(self.n, self.m).copy()
        return Y, z[self.where_X(self.rows, self.rows)] - (Y[self.rows] ** 2).sum(axis=1)

    def spread(self, z: Array) -> sparse.coo_array:
        """An S with SSᵀ = X − YYᵀ on each group. Rows of different groups are independent."""
        Y, S = self.read(z)[0], sparse.coo_array((self.n, self.n))
        for groups in self.groups:
            i, j = np.broadcast_arrays(groups[:, :, None], groups[:, None, :])
            variances, axes = np.linalg.eigh(z[self.where_X(i, j)] - Y[groups] @ Y[groups].mT)
            factors = axes * np.sqrt(variances.clip(min=0))[:, None]
            S += sparse.coo_array((factors.ravel(), (i.ravel(), j.ravel())), S.shape)
        return S


def sdp_order(problem: QCQP) -> int:
    """The order of one block that would cost as much as all of the SDP's."""
    m = problem._lower.shape[1]
    shapes = (groups.shape for groups in _connected(problem, problem._quadratic_rows))
    return round(sum(count * (size + m) ** 3 for count, size in shapes if size > 1) ** (1 / 3))


def _connected(problem: QCQP, lifted: Mask) -> list[Indices]:
    """The groups of rows that pairs connect, as one (count, size) array for each size."""
    links = sparse.coo_array(
        (np.ones(problem._pairs.shape[1]), tuple(problem._pairs)), (len(lifted),) * 2
    )
    rows = np.flatnonzero(lifted)
    labels = connected_components(links, directed=False)[1][rows]
    rows, sizes = rows[np.argsort(labels, kind="stable")], np.bincount(labels)[np.sort(labels)]
    return [rows[sizes == size].reshape(-1, size) for size in np.unique(sizes)]


def _paraboloids(z: cp.Variable, height: sparse.csr_array, base: sparse.csr_array) -> cp.Constraint:
    """h ≥ ‖b‖² for each h in height @ z and its share b of base @ z, as ‖(h − 1, 2b)‖ ≤ h + 1."""
    count, h = height.shape[0], height @ z
    body = cp.reshape(2 * base @ z, (base.shape[0] // count, count), order="F")
    return cp.SOC(h + 1, cp.vstack([cp.reshape(h - 1, (1, count), order="F"), body]))


def _diagonal(at: Lifting, z: cp.Variable) -> cp.Constraint:
    """X_ii ≥ ‖Y_i‖², which is (2e) with i = j."""
    return _paraboloids(z, at.X(at.rows, at.rows), at.Y(at.rows))


def _parabolic(at: Lifting, z: cp.Variable) -> list[cp.Constraint]:
    """(2d) and (2e)."""
    i, j = at.i, at.j
    return [
        _paraboloids(z, at.X(i, i) + at.X(j, j) + 2 * sign * at.X(i, j), at.Y(i) + sign * at.Y(j))
        for sign in (-1, 1)
    ]


def _socp(at: Lifting, z: cp.Variable) -> list[cp.Constraint]:
    """X_ii X_jj ≥ X_ij²."""
    ii, jj, ij = at.X(at.i, at.i), at.X(at.j, at.j), at.X(at.i, at.j)
    return [cp.SOC((ii + jj) @ z, cp.vstack([(ii - jj) @ z, 2 * ij @ z]))]


def _schur_blocks(at: Lifting, z: cp.Variable, groups: Indices) -> list[cp.Constraint]:
    """[[X, Y], [Yᵀ, I]] ⪰ 0, which is X ⪰ YYᵀ, on each group of rows."""
    count, k = groups.shape
    where = np.full((count, k + at.m, k + at.m), -1)
    where[:, :k, :k] = at.where_X(groups[:, :, None], groups[:, None, :])
    where[:, :k, k:] = at.where_Y(groups)
    where[:, k:, :k] = at.where_Y(groups).transpose(0, 2, 1)
    identity = np.zeros(where.shape)
    identity[:, k:, k:] = np.eye(at.m)
    batches = (
        [(where, identity)] if _BATCHED_PSD and count > 1 else zip(where, identity, strict=True)
    )
    return [cp.PSD(cp.reshape(at.pick(w) @ z + I.ravel(), w.shape, order="C")) for w, I in batches]


def _pairwise(at: Lifting, z: cp.Variable) -> list[cp.Constraint]:
    """Our reading of S^(2+m): each 2×2 principal block of X − YYᵀ is positive semidefinite."""
    return _schur_blocks(at, z, np.column_stack([at.i, at.j]))


def _sdp(at: Lifting, z: cp.Variable) -> list[cp.Constraint]:
    """X − YYᵀ may be taken as zero between rows that no pairs connect, so it splits into blocks."""
    return [
        cone for groups in at.groups if groups.shape[1] > 1 for cone in _schur_blocks(at, z, groups)
    ]


RELAXATIONS: dict[str, Callable[[Lifting, cp.Variable], list[cp.Constraint]]] = {
    "parabolic": _parabolic,
    "socp": _socp,
    "pairwise": _pairwise,
    "sdp": _sdp,
}


def cones(relaxation: str, at: Lifting, z: cp.Variable) -> list[cp.Constraint]:
    """The convex constraints that stand in for X = YYᵀ."""
    diagonal = [_diagonal(at, z)] if len(at.rows) else []
    return diagonal + (RELAXATIONS[relaxation](at, z) if len(at.i) else [])
