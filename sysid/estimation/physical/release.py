"""The free model, fitted from where the equations left off.

It contains them, so it can only gain. If it gains no more than chance would give, the equations are
at their best optimum and nothing in the log contradicts them. If it gains more, it shows where a
better optimum may lie.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from sysid.common.checks import Array
from sysid.estimation.physical.refiner import EquationRefiner
from sysid.estimation.refinement.descent import descend
from sysid.estimation.refinement.refine import Estimate
from sysid.estimation.refinement.scoring import Scoring
from sysid.likelihood.likelihood import Likelihood
from sysid.likelihood.parameters import Parameters
from sysid.likelihood.system import System

_CHANCE = 1e-5  # a p-value of the likelihood ratio
_ITERATIONS = 30
_CRAWL = (2, 0.1)  # steps, and the share of a clear gain that they must make to go on


@dataclass(frozen=True, eq=False)
class Release:
    system: System
    gain: float  # in nats
    extra: int  # unknowns

    @property
    def clearly_better(self) -> bool:
        return self.gain > _clear_gain(self.extra)


class _Released:
    """θ = [[A B], [C D]]. A change of basis can keep C as it is, and Q keeps its shape."""

    def __init__(self, system: System, direct: bool) -> None:
        self.theta = np.block([[system.A, system.B], [system.C, system.D]])
        self.prior, self._Q, n = system.prior, system.Q, len(system.A)
        self._level = system.Q.diagonal().mean()
        free = np.ones(self.theta.shape, dtype=bool)
        free[n:], free[n:, n:-1] = False, direct
        self.lower, self.upper = (np.where(free, end, self.theta) for end in (-np.inf, np.inf))
        basis = (n - np.linalg.matrix_rank(system.C)) * (n + 1)
        self.unknowns = int(free.sum() - basis)

    def system(self, theta: Array, Q: Array, R: Array) -> System:
        n, shaped = len(self.prior), self._Q * (Q[0, 0] / (self._level or 1))
        return System(
            theta[:n, :n], theta[:n, n:], theta[n:, :n], theta[n:, n:], shaped, R, self.prior
        )

    def starting_at(self, at: Parameters) -> Parameters:
        return Parameters(self.theta, at.r, self._level * np.eye(len(self.prior))[0], at.wander)


def release(refiner: EquationRefiner, estimate: Estimate) -> Release:
    plant, at = refiner.plant, estimate.parameters
    system = plant.system(at.theta, at.Q, at.r)
    free = _Released(system, direct=bool(system.D[:, :-1].any()))
    start, extra = (
        free.starting_at(at),
        max(free.unknowns - int(np.sum(plant.lower < plant.upper)), 1),
    )
    found = descend(
        Scoring(Likelihood(refiner.problem, free), start),
        start.vector(),
        iterations=_ITERATIONS,
        tolerance=_CRAWL[1],
        crawl=(_CRAWL[0], _CRAWL[1] * _clear_gain(extra)),
        on_step=refiner.on_step,
    )
    end = start.at(found.point)
    return Release(free.system(end.theta, end.Q, end.r), estimate.value - found.value, extra)


def _clear_gain(extra: int) -> float:
    """By Wilks's theorem."""
    return float(chdtri(extra, _CHANCE)) / 2
