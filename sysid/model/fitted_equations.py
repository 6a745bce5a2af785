"""A fitted model whose values are the named parameters of equations."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from sysid.common.checks import Array, Index
from sysid.common.errors import InputError
from sysid.data.equations.binding import Binding
from sysid.data.equations.equations import HOLDS
from sysid.data.log import Log
from sysid.data.model import Model
from sysid.kernel.system import ZERO_ORDER, System
from sysid.model.fitted import ConstantPlant, FittedModel, FittedPlant
from sysid.model.layout import Layout
from sysid.model.linearisation import Linearisation, Point
from sysid.model.parameter_table import ParameterTable
from sysid.model.program import Program, carrying
from sysid.posing.problem import Problem
from sysid.posing.scaling import Frame


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedEquations(FittedModel):
    kind: ClassVar[str] = "equations"
    stored: ClassVar[dict[str, tuple[str, tuple[str, ...]]]] = {
        "by_run": ("fitted_by_run", ("run", "run_value")),
        "first_inputs": ("first_inputs", ("run", "input")),
        "parameter_covariance": ("fitted_spread", ("parameter_entry", "other_parameter_entry")),
        "disturbances": ("fitted_intensities", ("noise_kind", "plant_state", "other_plant_state")),
        "written": ("written", ("written_row", "written_column")),
        "written_stderr": ("written_stderr", ("written_row", "written_column")),
        "operating_point": ("operating_point", ("point_entry",)),
    }

    by_run: Array  # a row of the program's values for each run
    first_inputs: Array  # of each run
    parameter_covariance: Array  # across any flat directions, and with any valley taken in
    disturbances: Array
    written: Array  # [[A B offset], [C D sensor_offset]] as the text has them
    written_stderr: Array
    operating_point: Array  # of `model`: the states, the inputs and the time

    @cached_property
    def binding(self) -> Binding:
        """It needs only a log's names and its step."""
        model, equations = self.model, self.settings.equations
        assert equations
        blank = np.zeros((2, len(model.C))), np.zeros((2, len(model.input_names)))
        log = Log(*blank, model.dt, state_names=model.sensor_names, input_names=model.input_names)
        return Binding(equations, log)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.binding, self.input_delays, len(self.by_run), incidental=False)

    @cached_property
    def linearisation(self) -> Linearisation:
        states, inputs = self.operating_point[: self.n], self.operating_point[self.n : -1]
        point = Point(states, inputs, self.operating_point[-1])
        return Linearisation(self.binding, self.input_delays, point, self.by_run[0])

    @property
    def level(self) -> Array:
        """The mean of baselines and drift, which `model` holds and the equations do not."""
        return np.asarray(self.model.sensor_offset - self.written[self.n :, -1])

    @property
    def values(self) -> Array:
        return self.layout.entries(self.by_run)

    @property
    def covariance(self) -> Array:
        return self.parameter_covariance

    @cached_property
    def table(self) -> ParameterTable:
        return self.layout.table(np.ones(len(self.values)))

    @property
    def continuous(self) -> bool:
        return not self.binding.discrete

    @property
    def linear(self) -> bool:
        return self.binding.linear

    @property
    def estimates_initial_states(self) -> bool:
        has_values = np.isfinite(self.by_run[:, self.layout.initial]).any()
        return bool(has_values or not self.binding.plain)

    @property
    def holds(self) -> Index:
        return np.array([HOLDS.index(hold) for hold in self.binding.holds], np.intp)

    @property
    def past_inputs(self) -> Index:
        return self.linearisation.past

    def run_values(self, runs: Sequence[int]) -> Array:
        """The program's rows for some of the fit's runs. A new run takes their medians, and nothing
        is known of the time before it."""
        new_run = np.median(self.by_run, axis=0)
        new_run[self.layout.before] = np.nan
        return np.vstack([self.by_run, new_run])[runs]

    def run_changes(self, runs: Sequence[int], change: Array) -> Array:
        """What a change adds to those rows."""
        of_fitted_runs = np.nan_to_num(self.layout.rows(change))
        of_new_run = np.median(self.by_run + of_fitted_runs, axis=0) - np.median(
            self.by_run, axis=0
        )
        return np.nan_to_num(np.vstack([of_fitted_runs, of_new_run])[runs])

    def _first_run(self, change: Array) -> Array:
        return np.asarray(self.by_run[0] + self.run_changes([0], change)[0])

    def model_with(self, change: Array, *, resized: bool = False) -> Model:
        values = self._first_run(change)
        linearisation = self.linearisation.sized_for(values) if resized else self.linearisation
        return self._model(linearisation, np.nan_to_num(linearisation.stepped(values)))

    def linearised(self, point: Point) -> Model:
        if self.binding.time_invariant_linear:
            return self.model
        linearisation, values = self.linearisation.at(point), self.by_run[0]
        joint = linearisation.stepped(values)
        if linearisation.is_outside_domain(values) or not np.isfinite(joint).all():
            raise InputError(
                "The equations have no finite slope at that point. Choose one inside the domain of "
                "their functions."
            )
        return self._model(linearisation, joint)

    def _model(self, linearisation: Linearisation, joint: Array) -> Model:
        joint[-len(self.level) :, -1] += self.level
        return linearisation.model(joint)

    def plant(
        self, problem: Problem, own: Sequence[int], *, any_times: bool = False
    ) -> FittedPlant:
        if problem.log_rows.uneven:
            self.binding.check_continuous()
        on_grid = not (problem.log_rows.uneven or any_times)
        if on_grid and not (self.estimates_initial_states or (self.holds != ZERO_ORDER).any()):
            return ConstantPlant(self, problem)
        return _Equations(self, problem, own)

    def value_units(self) -> Array:
        sizes = np.abs(self.values)
        stderr = np.sqrt(np.abs(np.nan_to_num(self.covariance.diagonal(), posinf=0)))
        units = np.where(self.table.scales, sizes, np.maximum(sizes, stderr))
        return np.where(units > 0, units, 1.0)

    def intensities(self) -> Array:
        return self.disturbances

    def rates(self) -> tuple[Array, Array] | None:
        """The equations hold it exactly, however fast their poles are."""
        return (self.written, self.written_stderr) if self.continuous else None

    def longest_dead_times(self) -> Array:
        return np.max([self.binding.longest_lags(row) for row in self.by_run], axis=0)

    def dead_times(self, change: Array) -> Array:
        return self.linearisation.dead_times(self._first_run(change))

    def spellings(self) -> tuple[Sequence[str], Sequence[str]]:
        return self.binding.states, self.binding.inputs

    def remarks(self) -> list[str]:
        remarks = []
        if not self.binding.time_invariant_linear:
            remarks.append(
                "The plant is not linear. This model, its poles and its responses are its "
                "linearisation at the log's mean; fit.linearize gives others."
            )
        if self.binding.equations.per_run and len(self.by_run) > 1:
            remarks.append("It has the first run's parameters.")
        return remarks


class _Equations(ConstantPlant):
    """The equations themselves, from row to row."""

    varies = True

    def __init__(self, fitted: FittedEquations, problem: Problem, own: Sequence[int]) -> None:
        super().__init__(fitted, problem)
        binding, layout, (states, sensors, _) = fitted.binding, fitted.layout, fitted.frames
        self._equations, self._own, self._timeline = fitted, list(own), problem.log_rows.timeline
        self.computed = binding.computed
        self.known_initial = np.isin(binding.states, binding.initial)
        unlevelled = Frame(sensors.centre - fitted.level, sensors.unit)
        frames = fitted.frames._replace(sensors=unlevelled)
        self._program = Program(binding, frames, problem.guessed, fitted.input_delays)

        read, measured = binding.read, np.arange(len(binding.read))
        self._C = np.zeros((problem.sensors, fitted.n))
        self._D = np.zeros((problem.sensors, problem.drive.shape[1]))
        self._C[read, measured] = states.unit[measured] / sensors.unit[read]
        self._D[read, -1] = (states.centre[measured] - unlevelled.centre[read]) / sensors.unit[read]

        self._rows = fitted.run_values(self._own)
        initial = self._rows[:, layout.initial]
        self._rows[:, layout.initial] = np.where(np.isnan(initial), states.centre, initial)
        # What came before a fitted run says nothing of one that begins otherwise.
        first_inputs = self._timeline.inputs[self._timeline.begins[:-1]]
        otherwise = (first_inputs != fitted.first_inputs[self._own]).any(axis=1)
        self._rows[otherwise, layout.before] = np.nan

    def begin_at(self, states: Array) -> None:
        initial = self._rows[:, self._equations.layout.initial]
        np.copyto(
            initial, self._equations.frames.states.unscaled(states), where=np.isfinite(states)
        )

    def system(self, theta: Array, Q: Array, R: Array) -> System:
        rows = self._rows + self._equations.run_changes(self._own, theta * self._units)
        plant = self._program.system(rows, self.known_initial, self._timeline, Q, R)
        return carrying(plant, self._C, self._D, Q, R, self.prior)
