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
    holds the variances of baselines and drift. `law` and `dither` are a controller's.
    """

    theta: Array
    r: Array
    q: Array
    wander: Array = field(default_factory=_empty)
    factor: Array = field(default_factory=_empty)
    law: Array = field(default_factory=_empty)
    dither: Array = field(default_factory=_empty)

    def vector(self) -> Array:
        return np.concatenate([self.theta.ravel(), self.law.ravel(), self.variances, self.factor])

    def linear_vector(self) -> Array:
        """With the lower triangle of GGᵀ in the factor's place, so that Q is linear in it."""
        if not len(self.factor):
            return self.vector()
        G = self.G
        return replace(self, factor=(G @ G.T)[np.tri(len(G), dtype=bool)]).vector()

    def at(self, vector: Array) -> "Parameters":
        """Parameters of the same sizes, with these values."""
        parts, begin = {}, 0
        for name in ("theta", "law", "r", "q", "wander", "dither", "factor"):
            old = getattr(self, name)
            parts[name] = vector[begin : (begin := begin + old.size)].reshape(old.shape)
        return Parameters(**parts)

    def with_covariance(self, Q: Array) -> "Parameters":
        """Q must be positive definite."""
        G = np.asarray(np.linalg.cholesky(Q), dtype=float)
        return replace(self, q=np.zeros(len(Q)), factor=G[np.tri(len(G), dtype=bool)])

    @property
    def coefficients(self) -> int:
        """How many entries come before the variances."""
        return self.theta.size + self.law.size

    @property
    def variances(self) -> Array:
        return np.concatenate([self.r, self.q, self.wander, self.dither])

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
        """The same noises, for states that are so many times larger. A law would not hold."""
        factor = (ratios[:, None] * self.G)[np.tri(len(ratios), dtype=bool)][: len(self.factor)]
        at = replace(self, q=self.q * ratios**2, factor=factor)
        return at if np.allclose(ratios, 1, rtol=0.01) else at.open()

    def open(self) -> "Parameters":
        return replace(self, law=_empty(), dither=_empty())

    def correlated(self) -> "Parameters":
        """Nearly the same model, with disturbances that are free to act on several states."""
        freed = self.with_covariance(np.diag(self.q + _SEED_SHARE * self.level))
        return replace(freed, q=np.full_like(self.q, self.floor))
