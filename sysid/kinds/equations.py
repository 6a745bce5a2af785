"""Equations as a kind of model. Q is an intensity if time is continuous."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.data.equations.binding import Binding
from sysid.data.equations.tree import fault
from sysid.data.log import Log
from sysid.data.names import listed
from sysid.data.settings import Settings
from sysid.diagnostics.identifiability import Verdict
from sysid.estimate.refiner import Estimate
from sysid.estimate.starts.sizes import natural_sizes
from sysid.kernel.discretisation import discretise
from sysid.kernel.system import System
from sysid.kinds.parametric import Parametric
from sysid.model.parameter_table import ParameterTable
from sysid.posing.problem import Problem
from sysid.posing.scaling import Scaling
from sysid.uncertainty.covariance import Uncertainty


class LinearEquations(Parametric):
    def __init__(
        self, runs: Sequence[Log], settings: Settings, problem: Problem, scaling: Scaling
    ) -> None:
        assert settings.equations
        binding = self.binding = Binding(settings.equations, runs[0])
        self.guess, self.discrete = settings.equations.guess, binding.discrete
        self._ramps = set(binding.holds) == {"linear"}
        self._lay_out()
        between_rows = bool(binding.inputs) and not (self.discrete or self._ramps)
        self.suspects = (
            "The parameters may be biased. Look for a missing state or term, a constant that the "
            "equations lack, a wrong sign"
            + " (a parameter that divides is positive unless its guess is not)"
            * bool(binding.scales.any())
            + ', inputs that move between rows (hold="linear", --hold linear)' * between_rows
            + ", or a delay (delay, --delay)"
        )
        super().__init__(runs, settings, problem, scaling)

    @classmethod
    def implied(cls, log: Log, settings: Settings) -> Settings:
        assert settings.equations
        binding = Binding(settings.equations, log)
        hidden = max(len(binding.states) - len(binding.sensors), 0)
        return replace(super().implied(log, settings), hidden=hidden)

    def _lay_out(self) -> None:
        """θ is the parameters."""

    def derived(self, thetas: Array) -> tuple[list[str], Array]:
        return self.binding.derived, self.binding.derive(self.coordinates.values(thetas))

    def matrices(self, values: Array) -> Array:
        return self.binding.matrices(values)

    @property
    def names(self) -> Sequence[str]:
        return self.binding.parameters

    @property
    def state_names(self) -> Sequence[str]:
        return self.binding.state_names

    @property
    def read(self) -> list[int]:
        return [self.binding.sensors.index(name) for name in self.binding.measured]

    def natural(self, known: Mapping[str, float]) -> Callable[[float], Array]:
        return natural_sizes(self.binding, self.scaling, known).at

    def coordinates_for(self, sizes: Array) -> ParameterTable:
        return ParameterTable.of(self.binding, sizes)

    def stepped(self, written: Array, Q: Array, R: Array) -> tuple[System, Array]:
        """Under a linear hold the state is x − ramp·u, as `posing/feedthrough.py` explains."""
        system, ramp = super().stepped(written, Q, R)
        if self.discrete:
            return system, ramp
        step, B, D = discretise(system.A, Q), system.B, system.D
        held = step.held @ B
        if self._ramps:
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

    def verdict(
        self, problem: Problem, ends: Sequence[Estimate], errors: Uncertainty, *, optimal: bool
    ) -> Verdict:
        found, unused = super().verdict(problem, ends, errors, optimal=optimal), self.binding.unused
        notes = [f"The equations do not use the log's input {listed(unused)}."] * bool(unused)
        binding = self.binding
        if found.faults and (
            free := [x for x in binding.states[len(self.read) :] if x not in binding.initial]
        ):
            notes.append(f"If you know how a hidden state begins, say so, as in {free[0]}(0) = 0.")
        return replace(found, cautions=[*found.cautions, *notes])
