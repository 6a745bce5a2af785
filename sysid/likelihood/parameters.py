"""Everything that the likelihood depends on, and its form as one vector."""

from dataclasses import dataclass, replace

import numpy as np

from sysid.common.checks import Array

LEAST_VARIANCE = 1e-15  # in scaled units; the filter's own rounding is about this large


@dataclass(frozen=True, eq=False)
class Parameters:
    """θ, the sensors' noise variances r, and the process noise's covariance Q = diag(q) + GGᵀ.

    If each state has a disturbance of its own, `factor` is empty. Otherwise it holds the lower
    triangle of G, which makes Q a covariance with no constraint, and q is only a floor.
    """

    theta: Array
    r: Array
    q: Array
    factor: Array

    def vector(self) -> Array:
        return np.concatenate([self.theta.ravel(), self.r, self.q, self.factor])

    @classmethod
    def from_vector(cls, vector: Array, shape: tuple[int, ...]) -> "Parameters":
        n, d = shape
        theta, r, q, factor = np.split(vector, [n * d, n * d + n, n * d + 2 * n])
        return cls(theta.reshape(shape), r, q, factor)

    @classmethod
    def from_covariance(cls, theta: Array, r: Array, Q: Array) -> "Parameters":
        """Q must be positive definite."""
        G = np.asarray(np.linalg.cholesky(Q), dtype=float)
        return cls(theta, r, np.zeros(len(Q)), G[np.tril_indices_from(G)])

    @property
    def G(self) -> Array:
        G = np.zeros((len(self.q),) * 2)
        if len(self.factor):
            G[np.tril_indices_from(G)] = self.factor
        return G

    @property
    def Q(self) -> Array:
        return np.diag(self.q) + self.G @ self.G.T

    @property
    def floor(self) -> float:
        """The least variance. Without one, a noise-free channel makes the likelihood unbounded."""
        return max(LEAST_VARIANCE, 1e-8 * float(np.mean(self.Q.diagonal() + self.r)))

    def correlated(self) -> "Parameters":
        """Nearly the same model, with disturbances that are free to act on several states."""
        G = np.diag(np.sqrt(self.q + 1e-3 * (self.q + self.r).mean()))
        return replace(self, q=np.full_like(self.q, self.floor), factor=G[np.tril_indices_from(G)])
