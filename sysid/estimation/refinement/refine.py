"""The two local refinements of a start, and the estimate that they give."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sysid.common.checks import Array
from sysid.estimation.refinement.descent import Descent, descend
from sysid.estimation.refinement.least_squares import ROUNDING, LeastSquares
from sysid.estimation.refinement.prior import Fenced
from sysid.estimation.refinement.stability import RADIUS, Stabilised, spectral_radius, stable_start
from sysid.likelihood.likelihood import Likelihood
from sysid.likelihood.objective import Objective
from sysid.likelihood.parameters import Parameters
from sysid.posing.problem import Problem

EXACT = 1e-9  # an RMS residual, in scaled units, that is only rounding
CLEAN = 1e-6  # below this the noise is too small for the filter to tell its kinds apart

_BARRIER_WEIGHTS = (1.0, 0.1, 0.01, 0.001)  # in nats; the last one's pull on θ is negligible


@dataclass(frozen=True, eq=False)
class Feedback:
    """A controller that acted on disturbances which the log does not show."""

    inputs: tuple[int, ...]
    information: Array | None = None  # on θ, if the controller was fitted along with the plant
    dithered: bool = True


@dataclass(frozen=True, eq=False)
class Estimate:
    """A candidate model in scaled units, and the name of the start that it came from."""

    start: str
    parameters: Parameters
    value: float  # of the objective that it was refined on
    converged: bool
    rms: float = np.inf  # the least-squares residual, if that was the objective
    by_simulation: bool = False  # preferred to a likelier optimum that simulates far worse
    feedback: Feedback | None = None

    @property
    def theta(self) -> Array:
        return self.parameters.theta


class Refiner:
    """Descents on one problem. With `stable`, every iterate of theirs is a stable model."""

    def __init__(
        self, problem: Problem, *, stable: bool = False, on_step: Callable[[], None]
    ) -> None:
        self.problem, self.stable, self._on_step = problem, stable, on_step
        self.likelihood = Likelihood(problem)
        self._fenced = Fenced(self.likelihood, problem.free)

    def on(self, problem: Problem) -> "Refiner":
        return Refiner(problem, stable=self.stable, on_step=self._on_step)

    def least_squares(self, start: str, theta: Array, iterations: int) -> Estimate:
        objective = LeastSquares(self.problem)
        fenced, point = Fenced(objective, self.problem.free), self.problem.clip(theta).ravel()
        found = self._descend(fenced, point, iterations, 1e-2, objective.nats(ROUNDING))
        theta = found.point.reshape(theta.shape)
        rms = objective.rms(theta) if np.isfinite(found.value) else np.inf
        noise = Parameters(theta, np.zeros(len(theta)), np.full(len(theta), rms**2), np.empty(0))
        return Estimate(start, noise, found.value, found.converged or rms < EXACT, rms)

    def unrefined(self, start: str, parameters: Parameters) -> Estimate:
        return Estimate(start, parameters, self._fenced.value(parameters.vector()), False)

    def maximum_likelihood(self, estimate: Estimate, iterations: int) -> Estimate:
        found = self._descend(self._fenced, estimate.parameters.vector(), iterations, 1e-4)
        parameters = self.likelihood.parameters(found.point)
        return replace(
            estimate, parameters=parameters, value=found.value, converged=found.converged
        )

    def _descend(
        self,
        objective: Objective,
        point: Array,
        iterations: int,
        tolerance: float,
        good_enough: float = -np.inf,
    ) -> Descent:
        def run(objective: Objective, point: Array, good_enough: float = -np.inf) -> Descent:
            with np.errstate(all="ignore"):  # a wild trial step shows as an infinite value
                return descend(
                    objective,
                    point,
                    iterations=iterations,
                    tolerance=tolerance,
                    good_enough=good_enough,
                    on_step=self._on_step,
                )

        if not self.stable:
            return run(objective, point, good_enough)
        shape, size = self.problem.lower.shape, self.problem.lower.size
        theta = stable_start(self.problem, point[:size].reshape(shape))
        if theta is None:
            return Descent(point, np.inf, converged=False)
        found = Descent(np.append(theta, point[size:]), np.inf, converged=False)
        for weight in _BARRIER_WEIGHTS:
            found = run(Stabilised(objective, shape, weight), found.point)
        return replace(found, value=objective.value(found.point))


def is_stable(estimate: Estimate) -> bool:
    return spectral_radius(estimate.theta) < RADIUS
