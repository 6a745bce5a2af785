"""The linear model that equations have about one point.

A dead time becomes a whole delay of its input. What is left of it, which may differ from term to
term, is exact too: further states hold the input's last few values.
"""

import math
from copy import copy
from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array, Index
from sysid.data.equations.binding import Binding
from sysid.data.model import Model
from sysid.kernel.discretisation import discretise
from sysid.kernel.integrator import COLUMN, HOLD
from sysid.kernel.system import FIRST_ORDER, IMPULSE, Timeline
from sysid.model.program import Expansion, Program
from sysid.posing.scaling import Frame, Frames

MOST_HELD = 48  # states for the inputs' past; a covariance grows with the fourth power of these
_LONGEST = 1e9  # steps
_WHOLE = 1e-9  # of a step: a dead time this near a whole number of them is one
_BESIDE = 1e-9  # of a coordinate: a point that is as good as the same


class Point(NamedTuple):
    """An operating point, in the log's units."""

    states: Array
    inputs: Array
    time: float

    @classmethod
    def mean_of(cls, states: Array, timeline: Timeline, dt: float) -> "Point":
        return cls(states.mean(axis=0), timeline.inputs.mean(axis=0), dt * timeline.times.mean())


class Linearisation:
    """Its methods take one row of the program's values. `like` is the row that fixes the model's
    delays and its number of states."""

    def __init__(self, binding: Binding, delays: Index, point: Point, like: Array) -> None:
        self.binding, self.point, self.n, self.m = binding, point, len(binding.states), len(delays)
        counts = self.n, len(binding.sensors), self.m
        unscaled = Frames._make(Frame(np.zeros(count), np.ones(count)) for count in counts)
        self._program = Program(binding, unscaled, (), delays, smooth=False)
        self._input_of, self._holds = self._program.paths[:, [COLUMN, HOLD]].T
        self._size_for(like)

    def at(self, point: Point) -> "Linearisation":
        other = copy(self)
        other.point = point
        return other

    def sized_for(self, values: Array) -> "Linearisation":
        other = copy(self)
        other._size_for(values)
        return other

    def _size_for(self, values: Array) -> None:
        lags = np.clip(np.nan_to_num(self._expanded(values).lags), 0, _LONGEST)
        by_input = [lags[self._input_of == j] for j in range(self.m)]
        self.delay = np.array([math.floor(min(x, default=0) + _WHOLE) for x in by_input], np.intp)
        longest = np.array([math.ceil(max(x, default=0) - _WHOLE) for x in by_input], np.intp)
        self._depth = longest - self.delay
        self.holds_every_dead_time = self._depth.sum() <= MOST_HELD
        if not self.holds_every_dead_time:
            self._depth = np.minimum(self._depth, 1)
        past = [
            (j, self.delay[j] + 1 + age) for j in range(self.m) for age in range(self._depth[j])
        ]
        self.past = np.array(past, np.intp).reshape(-1, 2)  # the input and its age, in each state

    def is_outside_domain(self, values: Array) -> bool:
        """Whether the point is below a root's zero, or at it with an infinite slope beside it."""
        point = np.append(self.point.states, self._path_values())
        time = self.point.time / self.binding.log.dt

        def under_roots(at: Array) -> Array:
            return self._program.under_roots(values, at[: self.n], at[self.n :], time)

        bases, exponents = under_roots(point).T
        shifts = np.diag(_BESIDE * (1 + np.abs(point)))
        beside = np.array([under_roots(point + shift)[:, 0] for shift in (*shifts, *-shifts)])
        steep = (bases == 0) & (exponents < 1) & (beside > 0).any(axis=0)
        return bool((bases < 0).any() or steep.any())

    def dead_times(self, values: Array) -> Array:
        """In steps, from each input to each sensor: the shortest of the terms that lead there."""
        near, n = self._expanded(values), self.n
        acts, enters = near.by_states != 0, near.by_paths != 0
        leads_to = np.linalg.matrix_power(acts[:n] | np.eye(n, dtype=bool), n)
        reached = (acts[n:] @ leads_to @ enters[:n]) | enters[n:]
        of_input = reached[:, None] & (self._input_of == np.arange(self.m)[:, None])
        shortest = np.where(of_input, near.lags, np.inf).min(axis=-1, initial=np.inf)
        return np.where(np.isinf(shortest), self.delay, shortest)

    def written(self, values: Array) -> Array:
        """[[A B offset], [C D sensor_offset]] in the text's own time, with no dead times."""
        near, dt = self._expanded(values), self.binding.log.dt
        by_paths, impulses = near.by_paths, self._holds == IMPULSE
        by_paths[self.n :, impulses] = 0
        by_paths[: self.n, impulses] *= dt
        by_inputs = by_paths @ np.eye(self.m)[self._input_of]
        joint = np.column_stack([near.by_states, by_inputs, near.constant])
        if not self.binding.discrete:
            joint[: self.n] /= dt
        return joint

    def stepped(self, values: Array) -> Array:
        """The same over one step, with the states for the inputs' past."""
        near, n = self._expanded(values), self.n
        size, A = n + int(self._depth.sum()), near.by_states[:n]
        joint = np.zeros((size + len(self.binding.sensors), size + self.m + 1))
        plant_rows = np.r_[:n, size : len(joint)]
        joint[plant_rows, :n], joint[plant_rows, -1] = near.by_states, near.constant
        if not self.binding.discrete:
            step = discretise(A, 0 * A)
            joint[:n, :n], joint[:n, -1] = step.Phi, step.held @ near.constant[:n]

        first_state = n
        for j, depth in enumerate(self._depth):
            # The input itself, and then the states that hold its past, each fed by the one before.
            columns = np.r_[size + j, first_state + np.arange(depth)]
            first_state += depth
            joint[columns[1:], columns[:-1]] = 1
            weights = np.zeros((depth + 3, len(plant_rows)))  # on its next value, this, and earlier
            for path in np.flatnonzero(self._input_of == j):
                whole, part = divmod(np.clip(near.lags[path] - self.delay[j], 0, depth), 1)
                if np.isfinite(part):
                    of_path = self._weights(A, near.by_paths[:, path], self._holds[path], part)
                    weights[int(whole) : int(whole) + 3] += of_path
            # The state is then x less the next value's share, as `posing/feedthrough.py` explains.
            weights[1] += joint[plant_rows, :n] @ weights[0, :n]
            joint[np.ix_(plant_rows, columns)] += weights[1:-1].T
        return joint

    def model(self, joint: Array) -> Model:
        """From a result of `stepped`."""
        binding, log = self.binding, self.binding.log
        held = [f"{log.input_names[j]}[t-{age}]" for j, age in self.past]
        return Model.of_joint(
            joint,
            log.dt,
            delay=self.delay,
            hidden=self.n + len(held) - len(binding.measured),
            state_names=[*binding.state_names, *held],
            input_names=log.input_names,
            sensor_names=log.state_names,
        )

    def _weights(self, A: Array, gains: Array, hold: int, part: float) -> Array:
        """On three values of an input that is late by this part of a step, the newest first."""
        n, weights = self.n, np.zeros((3, len(gains)))
        if hold != IMPULSE:
            share = part if hold == FIRST_ORDER else part > _WHOLE
            weights[1:] = np.outer([1 - share, share], gains)
        if self.binding.discrete:
            return weights
        early, late, b = discretise(A, 0 * A, part), discretise(A, 0 * A, 1 - part), gains[:n]
        if hold == IMPULSE:
            weights[1, :n] = late.Phi @ b
            return weights
        older, newer = late.Phi @ early.held @ b, late.held @ b
        weights[:, :n] = 0 * b, newer, older
        if hold == FIRST_ORDER:
            onwards, back = late.ramped @ b, (1 - part) * older + late.Phi @ early.ramped @ b
            weights[:, :n] += [onwards, back - onwards, -back]
        return weights

    def _path_values(self) -> Array:
        return self.point.inputs[self._input_of] * (self._holds != IMPULSE)

    def _expanded(self, values: Array) -> Expansion:
        """With a row for every sensor, whether it is computed or reads a state."""
        binding, point = self.binding, self.point
        time = point.time / binding.log.dt
        near = self._program.expanded(values, point.states, self._path_values(), time)
        rows = np.zeros((self.n + len(binding.sensors), self.n + len(self._holds) + 1))
        recorded = [*range(self.n), *(self.n + k for k in binding.computed)]
        rows[recorded] = np.column_stack([near.by_states, near.by_paths, near.constant])
        rows[[self.n + k for k in binding.read], range(len(binding.read))] = 1
        by_states, by_paths, constant = rows[:, : self.n], rows[:, self.n : -1], rows[:, -1]
        return Expansion(constant, by_states, by_paths, np.maximum(near.lags, 0), near.registers)
