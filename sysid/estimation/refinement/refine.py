"""The two local refinements of a start, and the estimate that they give."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sysid.common.checks import Array
from sysid.estimation.refinement.descent import CRAWL, Descent, descend
from sysid.estimation.refinement.lbfgs import approach
from sysid.estimation.refinement.least_squares import ROUNDING, LeastSquares
from sysid.estimation.refinement.objective import Objective
from sysid.estimation.refinement.prior import Fenced
from sysid.estimation.refinement.scoring import Scoring
from sysid.estimation.refinement.stability import RADIUS, Stabilised, stable_start
from sysid.likelihood.derivatives import Derivatives
from sysid.likelihood.likelihood import Likelihood
from sysid.likelihood.parameters import Parameters
from sysid.likelihood.simulation import spectral_radius
from sysid.posing.problem import Problem

EXACT = 1e-9  # an RMS residual, in scaled units, that is only rounding
CLEAN = 1e-6  # below this the noise is too small for the filter to tell its kinds apart
NEARLY_CLEAN = 10 * CLEAN  # noise at which the filter's rounding may hide an exact fit

_LARGE = 200  # free entries, from which a step of scoring costs more than ten passes: 11 states
_LONG = 20_000  # equations; the search has then run on a part, and left little to do
_PASSES, _MOST_PASSES = 5, 200  # of L-BFGS, in place of one step of scoring, and in all
_TOLERANCE = 1e-5  # nats for each entry of θ: a two-hundredth of its standard error
_HASTY_STEPS, _HASTY_FALL = 3, 0.05  # the share of the residual that so many steps must remove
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
    contest: "Contest | None" = None
    feedback: Feedback | None = None
    derivatives: Derivatives | None = None  # near enough to here for the standard errors

    @property
    def theta(self) -> Array:
        return self.parameters.theta

    @property
    def correlated(self) -> bool:
        return bool(len(self.parameters.factor))


@dataclass(frozen=True, eq=False)
class Contest:
    """The likeliest estimate against its best rival, in held-out percent fit."""

    likeliest: Estimate
    its_fit: float
    rivals_fit: float
    sensor_noise_alone: bool  # or else the rival was another optimum of the same likelihood
    upset: bool


class Refiner:
    """Descents on one problem. With `stable`, every iterate of theirs is a stable model."""

    def __init__(
        self, problem: Problem, *, stable: bool = False, on_step: Callable[[], None]
    ) -> None:
        self.problem, self.stable, self._on_step = problem, stable, on_step
        self.likelihood = Likelihood(problem)

    def on(self, problem: Problem) -> "Refiner":
        return Refiner(problem, stable=self.stable, on_step=self._on_step)

    def stabilised(self) -> "Refiner":
        return Refiner(self.problem, stable=True, on_step=self._on_step)

    @property
    def large(self) -> bool:
        return bool(self.problem.free.sum() > _LARGE)

    def dynamics(self, estimate: Estimate) -> Array:
        """The plant's A."""
        n = self.likelihood.n
        return self.likelihood.system(estimate.parameters).A[:n, :n]

    def least_squares(
        self, start: str, theta: Array, iterations: int = 80, *, patient: bool = True
    ) -> Estimate:
        """Unless `patient`, it stops once the residual no longer falls as an exact fit's would."""
        objective = LeastSquares(self.problem)
        fenced, point = Fenced(objective, self.problem.free), self.problem.clip(theta).ravel()
        crawl = CRAWL if patient else (_HASTY_STEPS, _HASTY_FALL * self.problem.equations)
        found = self._descend(fenced, point, iterations, 1e-2, objective.nats(ROUNDING), crawl)
        theta = found.point.reshape(theta.shape)
        rms = objective.rms(theta) if np.isfinite(found.value) else np.inf
        noise = Parameters(theta, np.zeros(self.problem.sensors), np.full(len(theta), rms**2))
        return Estimate(start, noise, found.value, found.converged or rms < EXACT, rms)

    def unrefined(self, start: str, parameters: Parameters) -> Estimate:
        return Estimate(
            start, parameters, self._scoring(parameters).value(parameters.vector()), False
        )

    def maximum_likelihood(self, estimate: Estimate, iterations: int) -> Estimate:
        """A large model first approaches its optimum by L-BFGS, and a short run does no more."""
        at, passes = estimate.parameters, min(_PASSES * iterations, _MOST_PASSES)
        if self.large and not (self.stable or estimate.correlated):
            with np.errstate(all="ignore"):
                at = approach(self.likelihood, at, passes, self._on_step)
            if passes < _MOST_PASSES:
                return self.unrefined(estimate.start, at)
        frugal = self.large or self.problem.equations > _LONG
        scoring = Scoring(self.likelihood, at, frugal=frugal and not self.stable)
        tolerance = _TOLERANCE * at.theta.size
        found = self._descend(
            Fenced(scoring, self.problem.free), at.vector(), iterations, tolerance
        )
        return replace(
            estimate,
            parameters=at.at(found.point),
            value=found.value,
            converged=found.converged,
            derivatives=scoring.derivatives,
        )

    def _scoring(self, like: Parameters) -> Objective:
        return Fenced(Scoring(self.likelihood, like), self.problem.free)

    def _descend(
        self,
        objective: Objective,
        point: Array,
        iterations: int,
        tolerance: float,
        good_enough: float = -np.inf,
        crawl: tuple[int, float] = CRAWL,
    ) -> Descent:
        def run(objective: Objective, point: Array, good_enough: float = -np.inf) -> Descent:
            with np.errstate(all="ignore"):  # a wild trial step shows as an infinite value
                return descend(
                    objective,
                    point,
                    iterations=iterations,
                    tolerance=tolerance,
                    good_enough=good_enough,
                    crawl=crawl,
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
