"""The arrow system: block-tridiagonal in time, with a dense border for the model.

Its unknowns are changes of the chain (x[t], ξ[t]) and of the border (θ_k, α_k), where
ξ[t] = x̄_t − ‖x[t]‖² and α_k = ā_k − ‖a_k‖² are the lifts' excesses in (57e) and (57f).
Transition t and state k see them only through

    r = Δx_k[t+1] − a_k·Δx[t] − z[t]·Δθ_k    and    s = Δα_k + Δξ[t],

and the matrix is that of the quadratic form

    Σ_tk (rr·r² + 2 rs·r·s + ss·s² + 2 cross·Δa_k·Δx[t])  +  diagonal terms.

A round has all of this. Least squares has rr alone, and no columns for ξ and α.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dsyrk

from sysid.common.checks import Array, Mask
from sysid.relaxation.arrow.kernels import factor_chain, mirror_upper, solve_chain, whiten_border

_CHUNK_ROWS = 384  # enough for SYRK's full rate, and few enough to stay in cache


@dataclass(frozen=True, eq=False)
class Weights:
    """The coefficients of the quadratic form, each (T, n) and zero in the last row of a run."""

    rr: Array
    rs: Array
    ss: Array
    cross: Array


class Chain:
    """Eliminates the states, for one pattern of unknown entries and any weights."""

    def __init__(self, unknown: Mask) -> None:
        steps, width = unknown.shape
        self._sizes = unknown.sum(axis=1, dtype=np.int32)
        self._slots = np.argsort(~unknown, axis=1, kind="stable").astype(np.int32)
        self._inverse = np.empty((steps, width, width))
        self._link = np.empty((steps, width, width))

    def factor(self, A: Array, weights: Weights, diagonal: Array) -> None:
        self._A, self._weights = np.array(A, order="C"), weights
        if not factor_chain(
            self._A,
            *(weights.rr, weights.rs, weights.ss, diagonal),
            *(self._slots, self._sizes, self._inverse, self._link),
        ):
            raise np.linalg.LinAlgError("the states' block is not positive definite")

    def solve(self, right: Array) -> Array:
        """The states' answer to `right` with the model held fixed; zero where they are known."""
        return solve_chain(self._inverse, self._link, self._slots, self._sizes, right)

    def schur_complement(self, z: Array) -> Array:
        """The matrix left on the border, row by row of (θ, α), without its diagonal terms."""
        w, n = self._weights, len(self._A)
        width = self._slots.shape[1]
        d = z.shape[1]
        stride = d + width - n
        schur = np.zeros((n * stride, n * stride), order="F")
        for k in range(n):
            block = schur[k * stride : (k + 1) * stride, k * stride : (k + 1) * stride]
            block[:d, :d] = (z.T * w.rr[:, k]) @ z
            if stride > d:
                block[:d, d] = -w.rs[:, k] @ z
                block[d, d] = w.ss[:, k].sum()

        rows = np.empty((_CHUNK_ROWS, n * stride))
        carry = np.empty((width, n * stride))
        t = 0
        while t < len(z):
            t, filled = whiten_border(
                *(self._A, z, w.rr, w.rs, w.ss, w.cross),
                *(self._slots, self._sizes, self._inverse, self._link),
                *(t, carry, rows),
            )
            if filled:
                dsyrk(-1.0, rows[:filled].T, beta=1.0, c=schur, overwrite_c=True)
        mirror_upper(schur)
        return schur
