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

    near: Sequence[tuple["Kind", Estimate]] = ()  # fits of this form or of others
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
    """A plant for one log under one form's settings. `problem` is scaled, and has every row."""

    # The options that mean nothing for it, each with what to do instead.
    refused: ClassVar[Mapping[str, str]] = {}
    because = "Equations fix the form of the model"
    # Whether only its responses count, so that a model that simulates better is a better model.
    black_box: ClassVar[bool] = False
    nonlinear = False  # nonlinear: disturbances can then make up for a model that is far from right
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

    @abstractmethod
    def starts(
        self, multistart: Multistart, search_options: SearchOptions
    ) -> Iterator[list[Estimate]]:
        """Batches of starts, for as long as the optima that they reach may not be the best."""

    @abstractmethod
    def adapted(self, other: Self, theta: Array) -> list[Array]:
        """Starts from the θ of another form."""

    @abstractmethod
    def links(self, theta: Array) -> Mask:
        """The entries that may turn out to be zero, as θ is then too."""

    def twin(self, problem: Problem, theta: Array) -> Array | None:
        """A more plausible θ that the samples can hardly tell from this one."""
        return None

    def doubt(self, problem: Problem, estimate: Estimate) -> float:
        """The nats by which this estimate must beat another."""
        return 0.0

    def finalists(self, multistart: Multistart) -> tuple[Refiner, list[Estimate]]:
        """The ends of the search, best first, with the plant that the best belongs to."""
        return multistart.refiner, multistart.ends

    def objections(
        self, refiner: Refiner, estimate: Estimate, search_log: SearchLog
    ) -> list[FitWarning]:
        """Warnings from a comparison with other kinds of model."""
        return []

    def reproduces(self, refiner: Refiner, estimate: Estimate) -> bool:
        """Whether every sensor's typical prediction is right to rounding."""
        likelihood = refiner.likelihood
        if (
            self.varies and estimate.parameters.Q.max() > NEARLY_CLEAN**2
        ):  # as behind a fine encoder
            return False
        innovations = likelihood.sensing.by_sensor(
            likelihood.filter(estimate.parameters).innovations
        )
        sampled = ~np.isnan(innovations).all(axis=0)
        return bool((np.nanmedian(np.abs(innovations[:, sampled]), axis=0) < CLEAN).all())

    @abstractmethod
    def verdict(
        self, problem: Problem, ends: Sequence[Estimate], errors: Uncertainty, *, optimal: bool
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

    def estimates(self, ends: Sequence[Estimate], errors: Uncertainty, spare: int) -> Estimates:
        """Its named parameters, with `spare` degrees of freedom."""
        return Estimates()

    def batch(
        self, refiner: Refiner, starts: Sequence[Start], search_options: SearchOptions
    ) -> list[Estimate]:
        """These starts, and then the brief's. Those keep their noises if they are of this form."""
        nearby = [
            (end.start, theta, self._noises(other, end, refiner))
            for other, end in search_options.near
            for theta in self.adapted(other, end.theta)
        ]

        def started(start: tuple[str, Array, Parameters | None]) -> Estimate:
            name, theta, at = start
            if at is None:
                return refiner.started(name, theta, SHARES[self.settings.noise])
            return refiner.unrefined(
                name, replace(at, theta=np.clip(theta, self.lower, self.upper))
            )

        return side_by_side(
            started, nearby + [(*one, None) for one in (*starts, *search_options.also)]
        )

    def _noises(self, other: "Kind", end: Estimate, refiner: Refiner) -> Parameters | None:
        at, wandering = end.parameters, refiner.likelihood.sensing.wandering
        theirs = other.settings.noise, len(at.q), len(at.wander), end.by_least_squares
        if theirs != (self.settings.noise, len(self.units), wandering, False):
            return None
        old, new = (one.scaling.scale[: len(at.r)] for one in (other, self))
        r = self.problem.sensor_noise.imposed(at.r * (old / new) ** 2)
        laws = {one.settings.law and one.settings.law.inputs for one in (other, self)}
        at = at if len(laws) == 1 else at.open()
        return replace(at.in_units(other.units / self.units), r=r)
