"""The model that a fit keeps. Every use of the fit asks this, and none asks what kind it is.

Its uncertainty is the `covariance` of its `values`: the entries of its matrices, or its named
parameters. A *change* is a vector that is added to those.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from sysid.common.checks import Array, Index, Mask
from sysid.common.differences import jacobian_of
from sysid.data.log import Log, beyond_limits, stated_limits
from sysid.data.model import Model, joint_matrix
from sysid.data.parts import Noise
from sysid.data.sampling import Limits
from sysid.data.settings import Settings
from sysid.kernel.system import ZERO_ORDER, System
from sysid.model.linearisation import Point
from sysid.model.parameter_table import ParameterTable
from sysid.model.parameters import Parameters
from sysid.model.plant import Entries, Plant, initial_variance
from sysid.posing.posing import pose
from sysid.posing.problem import Problem
from sysid.posing.rows import LogRows, delays
from sysid.posing.scaling import Frame, Frames, Scaling
from sysid.posing.weights import lingering

NEW_RUN = -1  # in place of the number of one of the fit's own runs
KINDS: dict[str, type["FittedModel"]] = {}  # by the name that a file has for each


class FittedPlant(Plant):
    """A fitted model on some runs, in scaled units."""

    known_initial: Mask  # the states whose initial values the model states

    @abstractmethod
    def theta(self, change: Array | float = 0.0) -> Array:
        """For the model's values with this change."""

    @abstractmethod
    def changes(self, steps: Array) -> Array:
        """The way back, for a stack of small steps in θ."""

    def begin_at(self, states: Array) -> None:
        """Each run's scaled initial states, where the model leaves them open and they are not NaN.
        They are the mean of the prior, which for constant matrices is always the frame's centre."""


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedModel(ABC):
    """In the log's units. A subclass names its `kind`, and the arrays that a file must hold."""

    kind: ClassVar[str]
    stored: ClassVar[dict[str, tuple[str, tuple[str, ...]]]] = {}  # field: variable, dimensions

    settings: Settings
    model: Model  # over one step; for a nonlinear plant, its linearisation at the log's mean
    model_covariance: Array  # of [[A B offset], [C D sensor_offset]], or of its upper rows
    noise: Noise  # over one step
    expected_noise: Noise  # for bands: with an allowance for noises that the log hardly determines
    frames: Frames
    limits: Limits  # of the sensors, as the fitted logs state them
    drift_span: float  # the steps over which the variances of the drift are measured

    def __init_subclass__(cls) -> None:
        KINDS[cls.kind] = cls

    # What each kind must say.

    @property
    @abstractmethod
    def values(self) -> Array: ...

    @property
    @abstractmethod
    def covariance(self) -> Array: ...

    @property
    @abstractmethod
    def table(self) -> ParameterTable:
        """The transforms and the bounds of the values."""

    @abstractmethod
    def value_units(self) -> Array:
        """Changes of the values over which the model is smooth."""

    @abstractmethod
    def model_with(self, change: Array, *, resized: bool = False) -> Model:
        """Unless it is `resized`, it has the states and the delays of `model`."""

    @abstractmethod
    def plant(
        self, problem: Problem, own: Sequence[int], *, any_times: bool = False
    ) -> FittedPlant:
        """On a problem from `posed`. `own` says which of the fit's runs each one is. With
        `any_times`, its system must also take a timeline with uneven rows."""

    @abstractmethod
    def intensities(self) -> Array:
        """Of the disturbances of `noise` and of `expected_noise`, times dt."""

    # What a kind may say otherwise.

    @property
    def continuous(self) -> bool:
        """Whether it was fitted in continuous time, and so has no step of its own."""
        return False

    @property
    def linear(self) -> bool:
        return True

    @property
    def estimates_initial_states(self) -> bool:
        """Whether they were parameters, and not only drawn from a prior."""
        return False

    @property
    def holds(self) -> Index:
        """What each input does between rows."""
        return np.full(len(self.model.input_names), ZERO_ORDER)

    @property
    def past_inputs(self) -> Index:
        """For each state of `model` beyond the plant's own, the input that it holds and its age."""
        return np.empty((0, 2), np.intp)

    def model_changes(self, changes: Array) -> Array:
        """What each of a stack of changes does to the joint matrix of `model`, to first order."""
        units, shape = self.value_units(), joint_matrix(self.model).shape

        def joints(scaled: Array) -> Array:
            return np.array([joint_matrix(self.model_with(change)) for change in scaled * units])

        return (changes / units @ jacobian_of(joints, 0 * units).T).reshape(-1, *shape)

    def rates(self) -> tuple[Array, Array] | None:
        """Its joint matrix in continuous time and the standard errors, if it has them itself."""
        return None

    def longest_dead_times(self) -> Array:
        """Of each input, in steps and beside its delay."""
        return np.zeros(len(self.model.input_names))

    def dead_times(self, change: Array) -> Array:
        """In steps, from each input to each sensor."""
        return np.zeros(self.model.D.shape) + self.model.delay

    def linearised(self, point: Point) -> Model:
        return self.model

    def spellings(self) -> tuple[Sequence[str], Sequence[str]]:
        """Other names by which the user knows its states, and its inputs."""
        return (), ()

    def remarks(self) -> list[str]:
        """How `model` differs from the plant that was fitted."""
        return []

    # What follows for every kind.

    @property
    def n(self) -> int:
        """The plant's own states, which are the first of `model`."""
        return len(self.frames.states.centre)

    @property
    def determined(self) -> bool:
        """Whether the log determines all that the model does."""
        return bool(np.isfinite(self.model_covariance.diagonal()).all())

    @property
    def input_delays(self) -> Index:
        return delays(self.settings, self.model.input_names)

    @property
    def scaling(self) -> Scaling:
        _, sensors, inputs = self.frames
        centre = np.concatenate([sensors.centre, inputs.centre, [0.0]])
        scale = np.concatenate([sensors.unit, inputs.unit, [1.0]])
        return Scaling(centre, scale, len(sensors.unit), offset=True)

    def posed(self, runs: Sequence[Log], lead_in: int | None = None, **otherwise: Any) -> Problem:
        """These runs, scaled, under the fit's settings except where they are given `otherwise`.
        Steps of level belong to the fitted log, so other runs only keep a level of their own."""
        names = ("delay", "average", "centred", "drift", "relative_noise", "equations")
        kept = {name: getattr(self.settings, name) for name in names}
        kept["baselines"] = self.settings.baselines or bool(self.settings.level_steps)
        settings = Settings(**kept | otherwise)
        problem = pose(runs, settings, lead_in=lead_in)
        problem = replace(problem, drift=self.drift_span if settings.drift else 0.0)
        return self.scaling.apply(lingering(problem, self.longest_dead_times()))

    def parameters(self, plant: FittedPlant, *, expected: bool, least: float = 0.0) -> Parameters:
        """Its values and its noises in the plant's units. Each disturbance has the `least` variance
        added to it."""
        noise, (states, sensors, _) = self.expected_noise if expected else self.noise, self.frames
        process = self.intensities()[int(expected)] if plant.varies else noise.process
        process = process[: self.n, : self.n]
        Q = process / np.outer(states.unit, states.unit) + least * np.eye(self.n)
        wander = self.expected_noise.wander / sensors.unit**2
        at = Parameters(
            plant.theta(), noise.sensors / sensors.unit**2, Q.diagonal(), wander.ravel()
        )
        if not (least or np.triu(Q, 1).any()):
            return at
        return at.with_covariance(Q if least else Q + at.floor * np.eye(self.n))

    def check_sizes(self) -> None:
        """For one that comes from a file. Raises ValueError if its arrays do not go together."""
        count, disturbances = len(self.values), self.intensities() if self.stored else None
        fits = self.covariance.shape == (count, count) and 0 < self.n <= len(self.model.A)
        if not fits or (disturbances is not None and disturbances.shape != (2, self.n, self.n)):
            raise ValueError("the sizes of its variables disagree")

    def uncentred(self) -> Self:
        """In frames that only scale, so that no change of another entry moves an offset."""
        frames = Frames._make(
            Frame(0 * centre, np.hypot(centre, unit)) for centre, unit in self.frames
        )
        return replace(self, frames=frames)


def common_fields(
    logs: Sequence[Log], outliers: Mask, states: Array, settings: Settings
) -> dict[str, Any]:
    """Those of a `FittedModel` that follow from its logs, and from the plant's smoothed states."""
    samples = np.vstack([run.states for run in logs])
    samples[outliers | beyond_limits(logs)] = np.nan
    inputs = np.vstack([run.inputs[:-1] for run in logs])
    factor = np.sqrt(samples.shape[1])  # so that a vector of the sensors has an RMS norm of 1
    frames = Frames._make(Frame.of(series, factor=factor) for series in (states, samples, inputs))
    return {
        "settings": settings,
        "frames": frames,
        "limits": stated_limits(logs),
        "drift_span": LogRows(logs, settings).span,
    }


def scaled_joint(joint: Array, frames: Frames, *, rates: bool = False) -> Array:
    """[[A B offset], [C D sensor_offset]] in these frames. A is for one step or, if it holds
    `rates`, for a unit of time."""
    (states, sensors, inputs), n = frames, len(frames.states.unit)
    scaled = joint.copy()
    scaled[:, -1] += joint[:, :-1] @ np.append(states.centre, inputs.centre)
    scaled[n:, -1] -= sensors.centre
    if not rates:
        scaled[:n, -1] -= states.centre
    return scaled / entry_units(frames)


def entry_units(frames: Frames) -> Array:
    states, sensors, inputs = frames
    return np.r_[states.unit, sensors.unit][:, None] / np.r_[states.unit, inputs.unit, 1]


def initial_prior(fitted: FittedModel, problem: Problem) -> Array:
    return np.full(fitted.n, initial_variance(problem).max())


class ConstantPlant(FittedPlant):
    """Any fitted model whose matrices are the same at every row. θ is the change of its values, in
    their units."""

    def __init__(self, fitted: FittedModel, problem: Problem) -> None:
        self._fitted, self._units = fitted, fitted.value_units()
        self.prior = initial_prior(fitted, problem)
        self.known_initial = np.zeros(fitted.n, dtype=bool)
        self.upper = np.where(fitted.covariance.diagonal() > 0, np.inf, 0.0)
        self.lower = -self.upper
        self.table = ParameterTable.linear(self.lower, self.upper)

    def theta(self, change: Array | float = 0.0) -> Array:
        return change / self._units

    def changes(self, steps: Array) -> Array:
        return steps * self._units

    def system(self, theta: Array, Q: Array, R: Array) -> System:
        fitted = self._fitted
        model = fitted.model_with(theta * self._units) if theta.any() else fitted.model
        matrix = scaled_joint(joint_matrix(model), fitted.frames)
        return Entries.split(matrix, Q, R, self.prior)
