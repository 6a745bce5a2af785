"""What `identify` asks of a kind of model, beyond a plant's matrices: its starts and its report."""

from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.threads import side_by_side
from sysid.data.log import Log
from sysid.data.model import Model
from sysid.data.parts import Estimates
from sysid.data.settings import Settings
from sysid.data.status import Status
from sysid.data.warning import FitWarning
from sysid.diagnostics.identifiability import Verdict
from sysid.estimate.multistart import Multistart
from sysid.estimate.refiner import SHARES, Estimate, Refiner
from sysid.estimate.starts.origins import STARTS, Start
from sysid.model.fitted import FittedModel
from sysid.model.fitted_matrices import FittedMatrices
from sysid.model.parameters import CLEAN, NEARLY_CLEAN, Parameters
from sysid.model.plant import Plant
from sysid.posing.posing import scaled_problem
from sysid.posing.problem import Problem
from sysid.posing.scaling import Scaling
from sysid.relaxation.rounds import Record
from sysid.uncertainty.covariance import Uncertainty


@dataclass(eq=False)
class SearchLog:
    """What a kind met while it gave its starts."""

    tried: Sequence[Start] = ()
    scattered: bool = False  # they disagreed, which is a sign of several optima
    unconfirmed: bool = False  # and they still did when there were no more
    contradicted: bool = False  # a model with more freedom did clearly better
    rounds: Sequence[Record] = ()  # of (57), with θ in the user's units
    status: Status | None = None  # if no descent has the last word
    warnings: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class SearchOptions:
    """What a search may start from."""

    near: Sequence[tuple["Kind", Estimate]] = ()  # fits of this model structure or of others
    afresh: bool = True  # or else only from those, and `also`
    also: Sequence[Start] = ()
    start: Model | None = None  # the user's, in place of fresh starts
    origins: Collection[str] = STARTS  # some can be left out, to see what each adds
    search_log: SearchLog = field(default_factory=SearchLog)


@dataclass(frozen=True, eq=False)
class Solution:
    """What a kind makes its report from."""

    theta: Array
    errors: Uncertainty
    level: Array  # the mean of the baselines and the drift, scaled
    states: Array  # smoothed, in the user's units
    intensities: Array  # the disturbances as estimated and as expected, in the user's units


class Kind(Plant):
    """A plant for one log and one model structure. `problem` is scaled, and has every row."""

    # The options that mean nothing for it, each with what to do instead.
    refused: ClassVar[Mapping[str, str]] = {}
    because = "Equations fix the structure of the model"
    # Whether only its responses count, so that a model that simulates better is a better model.
    black_box: ClassVar[bool] = False
    nonlinear = False  # if so, disturbances can make up for a model that is far from right
    suspects = "The plant may not be linear, or an input may be missing"  # if nothing else fits
    unfinished = (
        "Fix or bound some parameters (bounds, --bounds), or give a guess (guess, --guess)."
    )
    units: Array  # of its states

    def __init__(
        self, runs: Sequence[Log], settings: Settings, problem: Problem, scaling: Scaling
    ) -> None:
        self.log, self.settings, self.problem, self.scaling = runs[0], settings, problem, scaling

    @classmethod
    def implied(cls, log: Log, settings: Settings) -> Settings:
        """With what the kind itself fixes."""
        return settings

    @classmethod
    def of(cls, runs: Sequence[Log], settings: Settings, lead_in: int | None = None) -> Self:
        return cls(runs, settings, *scaled_problem(runs, settings, lead_in=lead_in))

    def around(self, options: SearchOptions) -> Self:
        """The plant for a search with these options."""
        return self

    @abstractmethod
    def starts(self, multistart: Multistart, options: SearchOptions) -> Iterator[list[Estimate]]:
        """Batches of starts, for as long as the optima that they reach may not be the best."""

    @abstractmethod
    def adapted(self, other: Self, theta: Array) -> list[Array]:
        """Starts from the θ of another model structure."""

    @abstractmethod
    def links(self, theta: Array) -> Mask:
        """The entries that may turn out to be zero, as θ is then too."""

    def slower_alias(self, problem: Problem, theta: Array) -> Array | None:
        """A more plausible θ that the samples can hardly tell from this one."""
        return None

    def penalty(self, problem: Problem, estimate: Estimate) -> float:
        """The nats by which this estimate must beat another."""
        return 0.0

    def finalists(self, multistart: Multistart) -> tuple[Refiner, list[Estimate]]:
        """The optima of the search, best first, with the plant that the best belongs to."""
        return multistart.refiner, multistart.optima

    def objections(
        self, refiner: Refiner, estimate: Estimate, search_log: SearchLog
    ) -> list[FitWarning]:
        """Warnings from a comparison with other kinds of model."""
        return []

    def reproduces(self, refiner: Refiner, estimate: Estimate) -> bool:
        """Whether every sensor's typical prediction is right to rounding."""
        likelihood = refiner.likelihood
        # Behind a fine encoder the predictions are that good too, and the disturbances are real.
        if self.varies and estimate.parameters.Q.max() > NEARLY_CLEAN**2:
            return False
        innovations = likelihood.sensing.by_sensor(
            likelihood.filter(estimate.parameters).innovations
        )
        sampled = ~np.isnan(innovations).all(axis=0)
        return bool((np.nanmedian(np.abs(innovations[:, sampled]), axis=0) < CLEAN).all())

    @abstractmethod
    def verdict(
        self, problem: Problem, optima: Sequence[Estimate], errors: Uncertainty, *, optimal: bool
    ) -> Verdict:
        """What the log leaves open, in the user's own terms."""

    @abstractmethod
    def model(self, solution: Solution) -> tuple[Model, Array]:
        """In the user's units, with the covariance of [[A B offset], [C D sensor_offset]] row by
        row. That may take the memory of the solution's errors."""

    def fitted(self, solution: Solution, **common: Any) -> FittedModel:
        """What the fit keeps. `common` has the fields that do not depend on the kind."""
        model, covariance = self.model(solution)
        return FittedMatrices(model=model, model_covariance=covariance, **common)

    @abstractmethod
    def users_states(self, at: Parameters, states: Array, level: Array) -> Array:
        """From those of its system, at every row."""

    def estimates(self, optima: Sequence[Estimate], errors: Uncertainty, spare: int) -> Estimates:
        """Its named parameters, with `spare` degrees of freedom."""
        return Estimates()

    def batch(
        self, refiner: Refiner, starts: Sequence[Start], options: SearchOptions
    ) -> list[Estimate]:
        """The nearby fits, these starts and the further ones of the options, with their noises."""
        points: list[tuple[str, Array, Parameters | None]] = []
        for other, estimate in options.near:
            noises = self._noises_from(other, estimate, refiner)
            points += [
                (estimate.start, theta, noises) for theta in self.adapted(other, estimate.theta)
            ]
        points += [(name, theta, None) for name, theta in (*starts, *options.also)]

        def started(point: tuple[str, Array, Parameters | None]) -> Estimate:
            name, theta, noises = point
            if noises is None:
                return refiner.started(name, theta, SHARES[self.settings.noise])
            theta = np.clip(theta, self.lower, self.upper)
            return refiner.unrefined(name, replace(noises, theta=theta))

        return side_by_side(started, points)

    def _noises_from(
        self, other: "Kind", estimate: Estimate, refiner: Refiner
    ) -> Parameters | None:
        """Those of another fit in this one's units, if it has the same noise model."""
        at = estimate.parameters
        alike = (
            other.settings.noise == self.settings.noise
            and len(at.q) == len(self.units)
            and len(at.wander) == refiner.likelihood.sensing.wandering
        )
        if estimate.by_least_squares or not alike:
            return None
        if _controlled_inputs(other.settings) != _controlled_inputs(self.settings):
            at = at.open()
        ratios = other.scaling.scale[: len(at.r)] / self.scaling.scale[: len(at.r)]
        r = self.problem.sensor_noise.imposed(at.r * ratios**2)
        return replace(at.in_units(other.units / self.units), r=r)


def _controlled_inputs(settings: Settings) -> Sequence[int]:
    return settings.law.inputs if settings.law else ()
