"""Equations as a plant, in a scaled problem's units and with a step of 1."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sysid.common.checks import Array
from sysid.data.equations.binding import Binding
from sysid.likelihood.likelihood import Likelihood
from sysid.likelihood.parameters import Parameters
from sysid.likelihood.physical.coordinates import Coordinates
from sysid.likelihood.physical.discretisation import discretise
from sysid.likelihood.slopes import Slopes
from sysid.likelihood.system import System
from sysid.posing.problem import Problem
from sysid.posing.scaling import Scaling

_RIDGE = 1e-13  # leaves at zero a level that nothing fixes


@dataclass(frozen=True, eq=False)
class EquationPlant:
    """Its methods take stacks of points too. Q is an intensity if time is continuous.

    Under a linear hold the system's state is x − ramp·u, as `posing/direct.py` explains.
    """

    binding: Binding
    coordinates: Coordinates
    scaling: Scaling  # of the sensors and the inputs
    units: Array  # of the states
    centre: Array | None  # of the states; until it is known, the steady state stands in
    prior: Array
    lower: Array
    upper: Array

    def system(self, theta: Array, Q: Array, R: Array) -> System:
        return self.stepped(self._centred(theta)[0], Q, R)[0]

    def written(self, theta: Array) -> Array:
        """[[A B offset], [C D sensor_offset]] as in the text, scaled but not centred."""
        return self.binding.matrices(self.coordinates.values(theta)) * self._written_scale

    def stepped(self, written: Array, Q: Array, R: Array) -> tuple[System, Array]:
        """The system over one step, and the ramp."""
        n = len(self.units)
        A, B = written[..., :n, :n], written[..., :n, n:]
        C, D, ramp = written[..., n:, :n], written[..., n:, n:], np.zeros(B.shape)
        if self.binding.discrete:
            return System(A, B, C, D, Q, R, self.prior), ramp
        step = discretise(A, Q)
        held = step.held @ B
        if self.binding.equations.hold == "linear":
            ramp[..., :-1] = step.ramped @ B[..., :-1]
            held, D = held + step.Phi @ ramp - ramp, D + C @ ramp
        return System(step.Phi, held, C, D, step.Q, R, self.prior), ramp

    def noiseless(self, theta: Array) -> System:
        """Over one step, and not centred."""
        return self.stepped(self.written(theta), np.zeros((len(self.units),) * 2), np.empty(0))[0]

    def users_states(self, at: Parameters, states: Array, drive: Array) -> Array:
        """The states of the equations, from those of the system."""
        written, centre = self._centred(at.theta)
        return self.units * (centre + states + drive @ self.stepped(written, at.Q, at.r)[1].T)

    @cached_property
    def entry_units(self) -> Array:
        """Of [[A B offset], [C D sensor_offset]] over one step."""
        rows = np.append(self.units, self.scaling.scale[: len(self.binding.sensors)])
        return rows[:, None] / np.append(self.units, self.scaling.scale[self.scaling.n :])

    @cached_property
    def _written_scale(self) -> Array:
        scale = 1 / self.entry_units
        scale[: len(self.units)] *= 1 if self.binding.discrete else self.binding.log.dt
        return scale

    @cached_property
    def _levels(self) -> tuple[Array, Array]:
        """Of the sensors and of the inputs."""
        levels = self.scaling.centre / self.scaling.scale
        return levels[: len(self.binding.sensors)], levels[self.scaling.n : -1]

    def _centred(self, theta: Array) -> tuple[Array, Array]:
        """`written` for deviations from the means, and the states' own level."""
        n, written, (of_sensors, of_inputs) = len(self.units), self.written(theta), self._levels
        constant = written[..., -1] + written[..., n:-1] @ of_inputs
        constant[..., n:] -= of_sensors
        change = written[..., :n] - self.binding.discrete * np.eye(written.shape[-2], n)
        centre = _steady(change, constant) if self.centre is None else self.centre / self.units
        written[..., -1] = constant + (change @ centre[..., None])[..., 0]
        return written, centre


class EquationLikelihood(Likelihood):
    """The slopes change from point to point, so they come from one stack of nearby systems."""

    plant: EquationPlant

    def __init__(self, problem: Problem, plant: EquationPlant) -> None:
        super().__init__(problem, plant)
        self._last: tuple[bytes, System] | None = None

    def system(self, at: Parameters) -> System:
        """A descent asks for the derivatives where it has just asked for the value."""
        key = at.vector().tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, super().system(at)
        return self._last[1]

    def slopes(self, at: Parameters) -> Slopes:
        moving, n, lower = self.moving(at), self.n, np.tri(self.n, dtype=bool)
        held = at.linear_vector()
        ends = np.cumsum([len(at.theta), len(at.r), n, len(at.wander)])

        def systems(values: Array) -> System:
            points, Q = np.tile(held, (len(values), 1)), np.zeros((len(values), n, n))
            points[:, moving] = values
            theta, r, q, wander, triangle = np.split(points, ends, axis=1)
            if len(at.factor):
                Q[:, lower] = Q.mT[:, lower] = triangle
            if self.problem.sensor_noise.shares is not None:
                r = np.array([self.problem.sensor_noise.tied(row) for row in r])
            stack = self.plant.system(theta, Q + q[:, None] * np.eye(n), r)
            stack = stack._replace(prior=np.tile(stack.prior, (len(points), 1)))
            if self.data.fresh.shape[1] == n:
                return stack
            return System.stacked(map(self.sensing.extended, map(System, *stack), wander))

        return Slopes.by_differences(systems, held[moving])


def _steady(change: Array, constant: Array) -> Array:
    """The states that come nearest to standing still and to giving the mean readings."""
    weights = 1 / (1 + np.sum(change**2, axis=-1, keepdims=True))  # or a fast state would rule
    weighted = np.nan_to_num(weights * change).mT
    gram = weighted @ change + _RIDGE * np.eye(change.shape[-1])
    return -np.linalg.solve(gram, weighted @ constant[..., None])[..., 0]
