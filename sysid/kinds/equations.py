"""Equations as a kind of model, here those that constant matrices can hold.

Q is an intensity if time is continuous.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sysid.common.checks import Array
from sysid.common.differences import jacobian_of
from sysid.common.errors import InputError
from sysid.data.equations.binding import Binding
from sysid.data.equations.tree import fault
from sysid.data.log import Log
from sysid.data.names import listed
from sysid.data.settings import Settings
from sysid.data.warning import FitWarning
from sysid.diagnostics.identifiability import Verdict
from sysid.estimate.refiner import Estimate
from sysid.estimate.starts.sizes import natural_sizes
from sysid.kernel.discretisation import discretise
from sysid.kernel.system import System
from sysid.kinds.kind import Solution
from sysid.kinds.parametric import Parametric
from sysid.model.fitted import FittedModel
from sysid.model.fitted_equations import FittedEquations
from sysid.model.layout import Layout
from sysid.model.linearisation import Point
from sysid.model.parameter_table import ParameterTable
from sysid.posing.problem import Problem
from sysid.posing.rows import delays
from sysid.posing.scaling import Scaling
from sysid.uncertainty.covariance import Uncertainty


class LinearEquations(Parametric):
    def __init__(
        self, runs: Sequence[Log], settings: Settings, problem: Problem, scaling: Scaling
    ) -> None:
        assert settings.equations
        self.binding = binding = Binding(settings.equations, runs[0])
        self.guess, self.discrete = settings.equations.guess, binding.discrete
        self._first_order_hold = set(binding.holds) == {"linear"}
        self._delays = delays(settings, runs[0].input_names)
        self._layout = Layout(binding, self._delays, len(runs), incidental=self.varies)
        self.suspects = self._suspects()
        super().__init__(runs, settings, problem, scaling)

    @classmethod
    def implied(cls, log: Log, settings: Settings) -> Settings:
        assert settings.equations
        binding = Binding(settings.equations, log)
        hidden = max(len(binding.states) - len(binding.sensors), 0)
        return replace(super().implied(log, settings), hidden=hidden)

    def _suspects(self) -> str:
        binding = self.binding
        text = "The parameters may be biased. Look for a missing state or term"
        if not binding.linear:
            return f"{text}, or a wrong sign"
        text += ", a constant that the equations lack, a wrong sign"
        if binding.scales.any():
            text += " (a parameter that divides is positive unless its guess is not)"
        if binding.inputs and not (self.discrete or self._first_order_hold):
            text += ', inputs that move between rows (hold="linear", --hold linear)'
        return f"{text}, or a delay (delay, --delay)"

    # How it becomes matrices.

    @property
    def names(self) -> Sequence[str]:
        return self._layout.names

    @property
    def state_names(self) -> Sequence[str]:
        return self.binding.state_names

    @property
    def read(self) -> list[int]:
        return self.binding.read

    def natural(self, known: Mapping[str, float]) -> Callable[[float], Array]:
        return natural_sizes(self.binding, self.scaling, known).at

    def table_for(self, sizes: Array) -> ParameterTable:
        return self._layout.table(sizes)

    def matrices(self, values: Array) -> Array:
        return self.binding.matrices(values)

    def stepped(self, written: Array, Q: Array, R: Array) -> tuple[System, Array]:
        """Under a linear hold the state is x − ramp·u, as `posing/feedthrough.py` explains."""
        system, ramp = super().stepped(written, Q, R)
        if self.discrete:
            return system, ramp
        step, B, D = discretise(system.A, Q), system.B, system.D
        held = step.held @ B
        if self._first_order_hold:
            ramp[..., :-1] = step.ramped @ B[..., :-1]
            held, D = held + step.Phi @ ramp - ramp, D + system.C @ ramp
        return system._replace(A=step.Phi, B=held, D=D, Q=step.Q), ramp

    def overflow(self, written: Array) -> InputError:
        for row in np.flatnonzero(~np.isfinite(written).all(axis=1)):
            return fault(
                self.binding.line_of(int(row)),
                "it has no finite value. Look for a division by zero, or a root or a logarithm of "
                "something negative, and give a guess (--guess) that avoids it.",
            )
        return super().overflow(written)

    # How it reports.

    def verdict(
        self, problem: Problem, optima: Sequence[Estimate], errors: Uncertainty, *, optimal: bool
    ) -> Verdict:
        verdict, binding = super().verdict(problem, optima, errors, optimal=optimal), self.binding
        cautions = list(verdict.cautions)
        if binding.unused:
            text = f"The equations do not use the log's input {listed(binding.unused)}."
            cautions.append(FitWarning("unused_input", text))
        hidden = [name for name in binding.states[len(self.read) :] if name not in binding.initial]
        if verdict.faults and hidden:
            text = f"If you know how a hidden state begins, say so, as in {hidden[0]}(0) = 0."
            cautions.append(FitWarning("unknown_initial_state", text))
        return replace(verdict, cautions=cautions)

    def _rows(self, theta: Array) -> Array:
        """Of the program's values, for each run."""
        return self._layout.rows(self.table.values(theta))

    def derived(self, thetas: Array) -> tuple[list[str], Array]:
        """One that holds a parameter of each run has a value for each run too."""
        binding = self.binding
        values = binding.derive(self._rows(thetas)[..., : len(binding.parameters)])
        names, runs, columns = [], [], []
        for column, name in enumerate(binding.derived):
            per_run = binding.roles[name].constants.intersection(binding.equations.per_run)
            for run in range(values.shape[1] if per_run else 1):
                names.append(f"{name}[{run}]" if per_run else name)
                runs.append(run)
                columns.append(column)
        return names, values[:, np.array(runs, np.intp), np.array(columns, np.intp)]

    def fitted(self, solution: Solution, **common: Any) -> FittedModel:
        theta, errors, timeline = solution.theta, solution.errors, self.problem.log_rows.timeline

        def written(thetas: Array) -> Array:
            return self.matrices(self.table.values(thetas)) + 0.0

        variances = errors.carried(jacobian_of(written, theta)).diagonal()
        named = np.diag(self.table.slopes(theta))[~self.table.incidental]
        point = Point.mean_of(solution.states, timeline, self.log.dt)
        model, model_covariance = self.model(solution)
        return FittedEquations(
            model=model,
            model_covariance=model_covariance,
            by_run=self._rows(theta),
            first_inputs=timeline.inputs[timeline.begins[:-1]],
            parameter_covariance=named @ errors.covariance @ named.T,
            disturbances=solution.intensities,
            written=written(theta),
            written_stderr=np.sqrt(np.maximum(variances, 0)).reshape(written(theta).shape),
            operating_point=np.hstack(point),
            **common,
        )
