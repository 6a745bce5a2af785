"""Descents on the likelihood of any plant, and the estimate that they give."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sysid.common.checks import Array
from sysid.common.policy import ONE_ERROR
from sysid.estimate.derivatives import Derivatives
from sysid.estimate.descent import CRAWL, Descent, descend
from sysid.estimate.lbfgs import lbfgs_descent
from sysid.estimate.likelihood import Likelihood
from sysid.estimate.output_error import OutputError, is_output_error
from sysid.estimate.posterior import Posterior, negative_log_posterior
from sysid.estimate.scoring import Scoring
from sysid.estimate.stability import RADIUS, Stabilised, stable_start
from sysid.model.modes import spectral_radius
from sysid.model.parameters import Parameters
from sysid.model.plant import Plant
from sysid.posing.problem import Problem

# The proportions of sensor and process noise to start from.
SHARES = {"both": (1.0, 1.0), "process": (0.0, 1.0), "measurement": (1.0, 0.0)}
PRECISE_SENSORS = (0.01, 1.0)  # where a real plant often has another optimum
TO_THE_END = 300  # iterations

LARGE = 200  # free entries, from which a step of scoring costs more than ten passes: 11 states
_LONG = 20_000  # equations; the search has then run on a part, and left little to do
_PASSES, _MOST_PASSES = 5, 200  # of L-BFGS, in place of one step of scoring, and in all
_TOLERANCE = 1e-5  # nats for each entry of θ: a two-hundredth of its standard error
_ROUGH = 0.02, (4, 0.5)  # the tolerance and the crawl; a better structure gains several nats
_HIGH_ORDER_GAIN = 0.002  # nats a sample, in a step: the innovations then fall by under 0.2%
_BARRIER_WEIGHTS = (1.0, 0.1, 0.01, 0.001)  # in nats; the last one's pull on θ is negligible


@dataclass(frozen=True, eq=False)
class Estimate:
    """A model in scaled units, and the name of the start that it came from."""

    start: str
    parameters: Parameters
    value: float  # of the objective that it was refined on
    converged: bool
    rms: float = np.inf  # the least-squares residual, if that was the objective
    derivatives: Derivatives | None = None  # near enough to here for the standard errors
    agreeing_starts: int = 1  # starts that have led here

    @property
    def theta(self) -> Array:
        return self.parameters.theta

    @property
    def correlated(self) -> bool:
        return bool(len(self.parameters.factor))

    @property
    def by_least_squares(self) -> bool:
        return bool(np.isfinite(self.rms))


class Refiner:
    """One plant on one problem."""

    def __init__(self, problem: Problem, plant: Plant) -> None:
        self.problem, self.plant = problem, plant.on(problem)
        self.likelihood = Likelihood(problem, self.plant)

    def on(self, problem: Problem) -> "Refiner":
        return self if problem is self.problem else Refiner(problem, self.plant)

    def within(self, lower: Array, upper: Array) -> "Refiner":
        """With these limits on θ."""
        plant = copy(self.plant)
        plant.lower, plant.upper = lower, upper
        return Refiner(self.problem, plant)

    @property
    def large(self) -> bool:
        return bool(self.plant.free.sum() + self.plant.held_basis > LARGE) and not self.plant.varies

    def dynamics(self, estimate: Estimate) -> Array:
        return self.likelihood.dynamics(estimate.parameters)

    def residuals(self, estimate: Estimate) -> Array:
        return self.likelihood.residuals(estimate.parameters)

    def allows(self, estimate: Estimate) -> bool:
        return not self.problem.stable or spectral_radius(self.dynamics(estimate)) < RADIUS

    def started(self, start: str, theta: Array, shares: tuple[float, float]) -> Estimate:
        theta = np.clip(theta, self.plant.lower, self.plant.upper)
        return self.unrefined(start, self.likelihood.with_noise(theta, *shares))

    def unrefined(self, start: str, at: Parameters) -> Estimate:
        at = self.likelihood.with_controller(at)
        return Estimate(start, at, negative_log_posterior(self.likelihood, at), converged=False)

    def maximum_likelihood(
        self,
        estimate: Estimate,
        iterations: int = TO_THE_END,
        *,
        rough: bool = False,
        needed: float = np.inf,
    ) -> Estimate:
        """If a plant that must be stable ends unstable, it descends again behind a barrier.
        A `rough` descent ends near enough to compare models. One that will clearly stay above a
        `needed` value gives up."""
        tolerance, crawl = _ROUGH if rough else (_TOLERANCE * max(estimate.theta.size, 1), CRAWL)
        if self.plant.held_basis:
            tolerance = _HIGH_ORDER_GAIN * self.problem.equations
            crawl = 3, 3 * tolerance
        descent = partial(descend, iterations=iterations, tolerance=tolerance, crawl=crawl)
        descent = partial(descent, needed=needed)
        if self.plant.varies:  # which may be integrated to a tolerance, and may have kinks
            descent = partial(descent, roughness=ONE_ERROR)
        free = self._unconstrained(estimate, iterations, descent, finely=not rough)
        if self.allows(free):
            return free
        at = (estimate if self.allows(estimate) else free).parameters
        origin = np.clip(0 * at.theta, self.plant.lower, self.plant.upper)
        inside = (stable_start(self.plant, theta) for theta in (at.theta, origin))
        at = replace(at, theta=next(theta for theta in inside if theta is not None))
        posterior = Posterior(Scoring(self.likelihood, at), self.plant.table)
        point = at.vector()
        for weight in _BARRIER_WEIGHTS[:1] if rough else _BARRIER_WEIGHTS:
            barred = Stabilised(posterior, at.theta.shape, weight)
            found = descent(barred, point)
            point = found.point
        reached = Estimate(estimate.start, at.at(point), posterior.value(point), found.converged)
        return replace(reached, agreeing_starts=estimate.agreeing_starts)

    def _by_output_error(self, estimate: Estimate, descent: Callable[..., Descent]) -> Estimate:
        objective = OutputError(self.likelihood, estimate.parameters)
        posterior = Posterior(objective, self.plant.table)
        found = descent(posterior, estimate.theta.ravel(), needed=np.inf)
        if not np.isfinite(found.value):
            return estimate
        reached = self.unrefined(estimate.start, objective.parameters(found.point))
        return replace(reached, converged=found.converged, agreeing_starts=estimate.agreeing_starts)

    def _unconstrained(
        self, estimate: Estimate, iterations: int, descent: Callable[..., Descent], *, finely: bool
    ) -> Estimate:
        """A large model first approaches its optimum by L-BFGS, and a short run does no more."""
        at, passes = estimate.parameters, min(_PASSES * iterations, _MOST_PASSES)
        if not finely and not self.large and is_output_error(self.likelihood, at):
            return self._by_output_error(estimate, descent)
        if self.large and not (estimate.correlated or self.plant.held_basis):
            at = lbfgs_descent(self.likelihood, at, passes)
            if passes < _MOST_PASSES and at is not estimate.parameters:
                approached = self.unrefined(estimate.start, at)
                return replace(approached, agreeing_starts=estimate.agreeing_starts)
        frugal = self.large or self.problem.equations > _LONG
        if self.plant.held_basis and not finely:  # its information is cheap, and its start far off
            frugal = False
        scoring = Scoring(self.likelihood, at, frugal=frugal)
        found = descent(Posterior(scoring, self.plant.table), at.vector())
        return Estimate(
            estimate.start,
            at.at(found.point),
            found.value,
            found.converged,
            derivatives=scoring.derivatives if frugal or (found.converged and finely) else None,
            agreeing_starts=estimate.agreeing_starts,
        )
