"""Everything that the likelihood depends on, and its form as one vector."""

from dataclasses import dataclass, field, replace

import numpy as np

from sysid.common.checks import Array

LEAST_VARIANCE = 1e-15  # in scaled units; the filter's own rounding is about this large
EXACT = 1e-9  # an RMS residual, in scaled units, that is only rounding
CLEAN = 1e-6  # below this the noise is too small for the filter to tell its kinds apart
NEARLY_CLEAN = 10 * CLEAN  # noise at which the filter's rounding may hide an exact fit
_LEAST_SHARE = 1e-8  # of the mean variance: a sensor 10,000 times as precise as the others
_SEED_SHARE = 1e-3  # a factor must start off zero, where its gradient vanishes


def _empty() -> Array:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Parameters:
    """The coefficients θ, the sensors' variances r, and the disturbances' Q = diag(q) + GGᵀ.

    If each state has a disturbance of its own, `factor` is empty. Otherwise it holds the lower
    triangle of G, which makes Q a covariance with no constraint, and q is only a floor. `wander`
    holds the variances of baselines and drift.
    """

    theta: Array
    r: Array
    q: Array
    wander: Array = field(default_factory=_empty)
    factor: Array = field(default_factory=_empty)

    def vector(self) -> Array:
        return np.concatenate([self.theta.ravel(), self.r, self.q, self.wander, self.factor])

    def linear_vector(self) -> Array:
        """With the lower triangle of GGᵀ in the factor's place, so that Q is linear in it."""
        if not len(self.factor):
            return self.vector()
        G = self.G
        return replace(self, factor=(G @ G.T)[np.tri(len(G), dtype=bool)]).vector()

    def at(self, vector: Array) -> "Parameters":
        """Parameters of the same sizes, with these values."""
        a = self.theta.size
        b = a + len(self.r)
        c = b + len(self.q)
        d = c + len(self.wander)
        theta = vector[:a].reshape(self.theta.shape)
        return Parameters(theta, vector[a:b], vector[b:c], vector[c:d], vector[d:])

    def with_covariance(self, Q: Array) -> "Parameters":
        """Q must be positive definite."""
        G = np.asarray(np.linalg.cholesky(Q), dtype=float)
        return replace(self, q=np.zeros(len(Q)), factor=G[np.tri(len(G), dtype=bool)])

    @property
    def variances(self) -> Array:
        return np.concatenate([self.r, self.q, self.wander])

    @property
    def G(self) -> Array:
        G = np.zeros((len(self.q),) * 2)
        if len(self.factor):
            G[np.tri(len(G), dtype=bool)] = self.factor
        return G

    @property
    def Q(self) -> Array:
        G = self.G
        return np.diag(self.q) + G @ G.T

    @property
    def level(self) -> float:
        """The noise of both kinds on a typical state."""
        return float(self.q.sum() + self.factor @ self.factor + self.r.sum()) / len(self.q)

    @property
    def floor(self) -> float:
        """The least variance. Without one, a noise-free channel makes the likelihood unbounded."""
        return max(LEAST_VARIANCE, _LEAST_SHARE * self.level)

    def in_units(self, ratios: Array) -> "Parameters":
        """The same noises, for states that are so many times larger."""
        factor = (ratios[:, None] * self.G)[np.tri(len(ratios), dtype=bool)][: len(self.factor)]
        return replace(self, q=self.q * ratios**2, factor=factor)

    def correlated(self) -> "Parameters":
        """Nearly the same model, with disturbances that are free to act on several states."""
        freed = self.with_covariance(np.diag(self.q + _SEED_SHARE * self.level))
        return replace(freed, q=np.full_like(self.q, self.floor))
