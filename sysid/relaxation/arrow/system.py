"""The arrow system: block-tridiagonal in time, with a dense border for the model.

Its unknowns are changes of the chain (x[t], ξ[t]) and of the border (θ_k, α_k), where
ξ[t] = x̄_t − ‖x[t]‖² and α_k = ā_k − ‖a_k‖² are the lifts' excesses in (57e) and (57f).
Transition t and state k see them only through

    r = Δx_k[t+1] − a_k·Δx[t] − z[t]·Δθ_k    and    s = Δα_k + Δξ[t],

and the matrix is that of the quadratic form

    Σ_tk (rr·r² + 2 rs·r·s + ss·s² + 2 cross·Δa_k·Δx[t])  +  diagonal terms.

A round has all of this. Least squares has rr alone, and no columns for ξ and α.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from sysid.common.checks import Array, Mask
from sysid.common.symmetric import add_gram
from sysid.relaxation.arrow.iterative import Implicit
from sysid.relaxation.arrow.kernels import factor_chain, solve_chain, whiten_border

_PROBES = 3  # of the weight left on the residuals, which only preconditions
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

    def product(self, z: Array, chain: Array, border: Array) -> tuple[Array, Array]:
        """The arrow matrix, without its diagonal terms, times a step."""
        w, (n, d) = self._weights, (len(self._A), z.shape[1])
        x = chain[:, :n]
        r = np.roll(x, -1, axis=0) - x @ self._A.T - z @ border[:, :d].T
        if chain.shape[1] == n:
            return self._adjoint(z, w.rr * r)
        s = chain[:, n:] + border[:, d]
        on_x, on_theta = self._adjoint(z, w.rr * r + w.rs * s)
        on_theta[:, :n] += w.cross.T @ x
        on_s = w.rs * r + w.ss * s
        return (
            np.column_stack([on_x + w.cross @ border[:, :n], on_s.sum(axis=1)]),
            np.column_stack([on_theta, on_s.sum(axis=0)]),
        )

    def schur_operator(self, z: Array) -> Implicit:
        """`schur_complement` as products."""
        w, n, width = self._weights, len(self._A), self._slots.shape[1]
        still = np.zeros((len(z), width))

        def product(border: Array) -> Array:
            return self.product(z, -self.solve(self.product(z, still, border)[0]), border)[1]

        # Random forces of variance rr leave forces whose covariance is the weight that remains.
        left = []
        for noise in np.random.default_rng(0).standard_normal((_PROBES, *w.rr.shape)):
            force = np.sqrt(w.rr) * noise
            pull = np.column_stack([self._adjoint(z, force)[0], np.zeros((len(z), width - n))])
            chain = self.solve(pull)
            r = np.roll(chain[:, :n], -1, axis=0) - chain[:, :n] @ self._A.T
            left.append(force - w.rr * r - w.rs * chain[:, n:].sum(axis=1, keepdims=True))
        rows, columns = np.mean([force.T @ force for force in left], axis=0) / len(z), z.T @ z
        if width > n:
            columns = block_diag(columns, w.ss.sum() / rows.trace())
        return Implicit(product, rows, columns)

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
        return add_gram(schur, self._whitened_border(z, n * stride), -1.0)

    def _adjoint(self, z: Array, on_r: Array) -> tuple[Array, Array]:
        return np.roll(on_r, 1, axis=0) - on_r @ self._A, -on_r.T @ z

    def _whitened_border(self, z: Array, size: int) -> Iterator[Array]:
        w = self._weights
        rows, carry = np.empty((_CHUNK_ROWS, size)), np.empty((self._slots.shape[1], size))
        t = 0
        while t < len(z):
            t, filled = whiten_border(
                *(self._A, z, w.rr, w.rs, w.ss, w.cross),
                *(self._slots, self._sizes, self._inverse, self._link),
                *(t, carry, rows),
            )
            yield rows[:filled]
