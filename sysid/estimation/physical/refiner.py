"""Descents on the likelihood of equations."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.estimation.refinement.descent import descend
from sysid.estimation.refinement.objective import Quadratic
from sysid.estimation.refinement.refine import CLEAN, Estimate, Refiner
from sysid.estimation.refinement.scoring import Scoring
from sysid.likelihood.parameters import Parameters
from sysid.likelihood.physical.plant import EquationLikelihood, EquationPlant
from sysid.likelihood.plants import widened
from sysid.posing.problem import Problem

_STRIDE = 1.5  # of θ in one step: a factor of 4.5, beyond which no linear model holds
_TOLERANCE = 1e-4  # nats: a hundredth of a standard error
_LEAST_UNIT = 1e-6  # of the old one, for a hidden state that never moves


class EquationRefiner(Refiner):
    likelihood: EquationLikelihood

    def __init__(self, problem: Problem, plant: EquationPlant, on_step: Callable[[], None]) -> None:
        self.problem, self.plant, self.stable, self.on_step = problem, plant, False, on_step
        self.likelihood = EquationLikelihood(problem, plant)

    def on(self, problem: Problem) -> "EquationRefiner":
        return EquationRefiner(problem, self.plant, self.on_step)

    def within(self, lower: Array, upper: Array) -> "EquationRefiner":
        """With these limits on θ."""
        plant = replace(self.plant, lower=lower, upper=upper)
        return EquationRefiner(self.problem, plant, self.on_step)

    def unrefined(self, start: str, parameters: Parameters) -> Estimate:
        return Estimate(start, parameters, self.likelihood.value(parameters), False)

    def maximum_likelihood(
        self, estimate: Estimate, iterations: int, tolerance: float = _TOLERANCE
    ) -> Estimate:
        at = estimate.parameters
        objective = _Striding(Scoring(self.likelihood, at), ~self.plant.coordinates.offsets)
        found = descend(
            objective, at.vector(), iterations=iterations, tolerance=tolerance, on_step=self.on_step
        )
        return Estimate(estimate.start, at.at(found.point), found.value, found.converged)

    def is_exact(self, at: Parameters) -> bool:
        """Whether every sensor's typical prediction is right to rounding."""
        misses = np.abs(self.likelihood.filter(at).innovations)
        return all(np.median(e[e == e]) < CLEAN for e in misses.T if (e == e).any())

    def in_own_units(self, at: Parameters) -> tuple["EquationRefiner", Parameters]:
        """The same model, with each hidden state centred and scaled as it has turned out to be, so
        that the prior on its first value is as wide as a measured state's."""
        plant, problem, n = self.plant, self.problem, self.likelihood.n
        smoothed = self.likelihood.smooth(at, np.eye(n, self.likelihood.data.fresh.shape[1]))
        states = plant.users_states(at, smoothed.states[:, :n], problem.drive)
        doubt = np.median(smoothed.variances, axis=0) + _LEAST_UNIT**2
        spread = np.sqrt(problem.n * (states.var(axis=0) + doubt * plant.units**2))
        hidden = np.arange(n) >= len(plant.binding.measured)
        units, centre = np.where(hidden, spread, plant.units), states.mean(axis=0)
        first = (states[problem.first] - centre) / units
        prior = widened(np.maximum(np.mean(first**2, axis=0), 1 / problem.n), len(first))
        if not np.isfinite(prior).all():
            return self, at
        ratio, moved = plant.units / units, replace(plant, units=units, centre=centre, prior=prior)
        factor = (ratio[:, None] * at.G)[np.tri(n, dtype=bool)][: len(at.factor)]
        refiner = EquationRefiner(problem, moved, self.on_step)
        return refiner, replace(at, q=at.q * ratio**2, factor=factor)


@dataclass(frozen=True, eq=False)
class _Striding:
    """Scoring with short steps in θ. Every entry is damped at least as a typical one is, or else
    one that matters little would run off to where it matters not at all (Transtrum, Machta and
    Sethna, Phys. Rev. E 83, 2011)."""

    scoring: Scoring
    curved: Mask

    def value(self, point: Array) -> float:
        return self.scoring.value(point)

    def quadratic(self, point: Array) -> Quadratic:
        model, curved = self.scoring.quadratic(point), np.flatnonzero(self.curved)
        if len(curved):
            model.metric[curved] = np.maximum(model.metric[curved], np.median(model.metric[curved]))
            model.lower[curved] = np.maximum(model.lower[curved], point[curved] - _STRIDE)
            model.upper[curved] = np.minimum(model.upper[curved], point[curved] + _STRIDE)
        return model
