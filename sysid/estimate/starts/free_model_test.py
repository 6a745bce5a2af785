"""The free model, fitted from where a plant with fewer parameters left off.

It contains that plant, so it can only gain. If it gains no more than chance would give, the plant
is at its best optimum, nothing in the log contradicts it, and no further start is needed.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from sysid.common.checks import Array
from sysid.common.policy import POLICY
from sysid.estimate.descent import descend
from sysid.estimate.likelihood import Likelihood
from sysid.estimate.refiner import Estimate, Refiner
from sysid.estimate.scoring import Scoring
from sysid.kernel.system import System
from sysid.model.plant import Entries

_ITERATIONS = 30
_TOLERANCE = 0.1  # nats
_CRAWL_STEPS = 2
_CRAWL_SHARE = 0.1  # of a clear gain, that so many steps must make to go on


@dataclass(frozen=True, eq=False)
class FreeModelTest:
    gain: float  # in nats
    extra: int  # unknowns

    @property
    def clearly_better(self) -> bool:
        return self.gain > _clear_gain(self.extra)


class _Released(Entries):
    """A change of basis can keep C as it is. Q keeps its shape, and q[0] is its size."""

    def __init__(self, theta: Array, moving: np.ndarray, like: System) -> None:
        super().__init__(theta, moving, like.prior)
        self._shape = like.Q / (like.Q.diagonal().mean() or 1)

    def system(self, theta: Array, Q: Array, R: Array) -> System:
        return super().system(theta, self._shape * Q[0, 0], R)


def against_free_model(refiner: Refiner, estimate: Estimate) -> FreeModelTest:
    """The likelihood-ratio test of this estimate against the free model of its order."""
    at, n = estimate.parameters, refiner.likelihood.n
    system = refiner.plant.system(at.theta, at.Q, at.r)
    theta = np.block([[system.A, system.B], [system.C, system.D]])
    moving = np.zeros(theta.shape, dtype=bool)
    moving[:n] = True
    if system.D[:, :-1].any():  # the plant has feedthrough
        moving[n:, n:-1] = True
    basis = (n - np.linalg.matrix_rank(system.C)) * (n + 1)  # entries that only choose it
    extra = int(max(moving.sum() - basis - refiner.plant.free.sum(), 1))

    q = np.zeros(n)
    q[0] = system.Q.diagonal().mean()
    start = replace(at, theta=theta, q=q, factor=np.empty(0))
    objective = Scoring(Likelihood(refiner.problem, _Released(theta, moving, system)), start)
    crawl = _CRAWL_STEPS, _CRAWL_SHARE * _clear_gain(extra)
    end = descend(objective, start.vector(), _ITERATIONS, _TOLERANCE, crawl=crawl)
    return FreeModelTest(estimate.value - end.value, extra)


def _clear_gain(extra: int) -> float:
    """The nats that chance does not give to so many more unknowns, by Wilks's theorem."""
    return float(chdtri(extra, POLICY.false_alarm)) / 2
