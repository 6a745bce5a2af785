"""A fitted model whose values are the entries of its matrices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.data.exports import generator
from sysid.data.log import Log
from sysid.data.model import Model, joint_matrix, with_joint
from sysid.data.parts import Noise
from sysid.data.settings import Settings
from sysid.data.structure import entry_limits
from sysid.kernel.discretisation import discretise
from sysid.kernel.system import System
from sysid.model.fitted import (
    FittedModel,
    FittedPlant,
    common_fields,
    entry_units,
    initial_prior,
    scaled_joint,
)
from sysid.model.free import at_exact_times, intensity_of, logarithm_of
from sysid.model.parameter_table import ParameterTable
from sysid.model.plant import Entries
from sysid.posing.problem import Problem


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedMatrices(FittedModel):
    """Those of `model`, row by row, as far as its covariance goes. At uneven times it is the plant
    that a zero-order hold turns into that model."""

    kind: ClassVar[str] = "matrices"

    @cached_property
    def joint(self) -> Array:
        return joint_matrix(self.model)

    @property
    def values(self) -> Array:
        return self.joint.ravel()[: len(self.covariance)]

    @property
    def covariance(self) -> Array:
        return self.model_covariance

    @cached_property
    def table(self) -> ParameterTable:
        model, shape = self.model, self.joint.shape
        limits = np.array([np.full(shape, -np.inf), np.full(shape, np.inf)])
        names = model.state_names, model.input_names
        limits[:, : self.n, :-1] = entry_limits(self.settings.structure, *names, model.hidden)
        return ParameterTable.linear(*limits.reshape(2, -1)[:, : len(self.covariance)])

    def as_joint(self, change: Array | float) -> Array:
        joint = np.zeros(self.joint.shape)
        joint.flat[: np.size(change)] = change
        return joint

    def model_with(self, change: Array, *, resized: bool = False) -> Model:
        return with_joint(self.model, self.joint + self.as_joint(change))

    def model_changes(self, changes: Array) -> Array:
        shape = self.joint.shape
        return np.pad(changes, ((0, 0), (0, self.joint.size - changes.shape[1]))).reshape(
            -1, *shape
        )

    def plant(
        self, problem: Problem, own: Sequence[int], *, any_times: bool = False
    ) -> FittedPlant:
        if not (problem.log_rows.uneven or any_times):
            return _Matrices(self, problem)
        self.intensities()  # which refuses a model that has no form in continuous time
        return _MatricesAtExactTimes(self, problem)

    def scaled(self, change: Array | float) -> Array:
        """The joint matrix with this change, in the fit's frames."""
        return scaled_joint(self.joint + self.as_joint(change), self.frames)

    def value_units(self) -> Array:
        return entry_units(self.frames).ravel()[: len(self.covariance)]

    def in_continuous_time(self, scaled: System) -> System:
        return logarithm_of(scaled)

    def intensities(self) -> Array:
        return self._undiscretised_noises

    @cached_property
    def _undiscretised_noises(self) -> Array:
        try:
            A = generator(self.model.A, np.zeros((self.n, 0)))
        except InputError:
            raise InputError(
                "The model was fitted on a grid, and has a pole at zero or on the negative real "
                "axis, so it has no form for the uneven times of this log. Read the log on that "
                f"grid, with dt={self.model.dt:g} (--dt)."
            ) from None
        return np.array([intensity_of(A, one.process) for one in (self.noise, self.expected_noise)])


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedMatricesAtExactTimes(FittedMatrices):
    """As a `Structure` needs, which describes the matrices over one step."""

    kind: ClassVar[str] = "matrices at exact times"

    @property
    def continuous(self) -> bool:
        return True


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedRates(FittedMatricesAtExactTimes):
    """The values are the matrices in continuous time."""

    kind: ClassVar[str] = "rates"
    stored: ClassVar[dict[str, tuple[str, tuple[str, ...]]]] = {
        "written": ("written", ("written_row", "written_column")),
        "written_covariance": ("fitted_covariance", ("parameter_entry", "other_parameter_entry")),
        "disturbances": ("fitted_intensities", ("noise_kind", "plant_state", "other_plant_state")),
    }

    written: Array
    written_covariance: Array
    disturbances: Array

    @cached_property
    def joint(self) -> Array:
        return self.written

    @property
    def covariance(self) -> Array:
        return self.written_covariance

    def model_with(self, change: Array, *, resized: bool = False) -> Model:
        joint, n = self.written + self.as_joint(change), self.n
        step = discretise(joint[:n, :n], np.zeros((n, n)), self.model.dt)
        joint[:n] = np.hstack([step.Phi, step.held @ joint[:n, n:]])
        return with_joint(self.model, joint)

    def model_changes(self, changes: Array) -> Array:
        return FittedModel.model_changes(self, changes)

    def plant(
        self, problem: Problem, own: Sequence[int], *, any_times: bool = False
    ) -> FittedPlant:
        return _MatricesAtExactTimes(self, problem)

    def scaled(self, change: Array | float) -> Array:
        joint = self.written + self.as_joint(change)
        joint[: self.n] *= self.model.dt
        return scaled_joint(joint, self.frames, rates=True)

    def value_units(self) -> Array:
        units = entry_units(self.frames)
        units[: self.n] /= self.model.dt
        return units.ravel()

    def in_continuous_time(self, scaled: System) -> System:
        return scaled

    def intensities(self) -> Array:
        return self.disturbances

    def rates(self) -> tuple[Array, Array]:
        variances = np.maximum(self.written_covariance.diagonal(), 0)
        return self.written, np.sqrt(variances).reshape(self.written.shape)


class _Matrices(Entries, FittedPlant):
    """θ is the scaled joint matrix. Its entries are free where the fit estimated them."""

    def __init__(self, fitted: FittedMatrices, problem: Problem) -> None:
        estimated = fitted.as_joint(fitted.covariance.diagonal()) > 0
        super().__init__(fitted.scaled(0.0), estimated, initial_prior(fitted, problem))
        self._fitted, self.known_initial = fitted, np.zeros(fitted.n, dtype=bool)

    def theta(self, change: Array | float = 0.0) -> Array:
        return self._fitted.scaled(change)

    def changes(self, steps: Array) -> Array:
        """The offsets are those at the frames' centres."""
        fitted = self._fitted
        return steps.reshape(len(steps), -1)[:, : len(fitted.covariance)] * fitted.value_units()


class _MatricesAtExactTimes(_Matrices):
    copies, varies = False, True

    def __init__(self, fitted: FittedMatrices, problem: Problem) -> None:
        super().__init__(fitted, problem)
        self._timeline, self._guessed = problem.log_rows.timeline, problem.guessed

    def system(self, theta: Array, Q: Array, R: Array) -> System:
        fitted = self._fitted
        rates = fitted.in_continuous_time(super().system(theta, Q, R))
        inputs = fitted.frames.inputs
        return at_exact_times(
            rates, inputs, self._timeline, fitted.input_delays, self._guessed, has_offset=True
        )


def known_model(
    model: Model, noise: Noise, logs: Sequence[Log], states: Array, settings: Settings
) -> FittedMatrices:
    """One that comes from no fit. Each entry of A and B, and the offset if the settings have one,
    counts as a value that a fit would have to find."""
    n, m = model.B.shape
    unknown = np.ones((n, n + m + 1))
    unknown[:, -1] = settings.offset
    outliers = np.zeros((len(states), len(model.C)), dtype=bool)
    return FittedMatrices(
        model=replace(
            model,
            state_names=logs[0].state_names,
            input_names=logs[0].input_names,
            sensor_names=logs[0].state_names,
        ),
        # Only its diagonal counts.
        model_covariance=np.broadcast_to(unknown.ravel(), (unknown.size,) * 2),
        noise=noise,
        expected_noise=noise,
        **common_fields(logs, outliers, states, settings),
    )
