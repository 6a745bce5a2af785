"""The linear model that equations have about one point.

A dead time becomes a whole delay of its input. What is left of it, which may differ from term to
term, is exact too: further states hold the input's last few values.
"""

import math
from copy import copy

import numpy as np

from sysid.common.checks import Array, Index
from sysid.data.equations.binding import Binding
from sysid.data.model import Model
from sysid.kernel.discretisation import discretise
from sysid.kernel.integrator import BEGUN, COLUMN, HOLD, IMPULSE, LAG, RAMPS, STATES, VALUE
from sysid.kernel.tape import evaluated
from sysid.model.program import Frame, Timeline, written_program

_LONGEST = 1e9  # steps
MOST_HELD = 48  # states for the inputs' past; a covariance grows with the fourth power of these


class Tangent:
    """Its methods take one row of the program's values. `point` has the states, the inputs and the
    time, and `like` fixes the size of the model."""

    def __init__(self, binding: Binding, delays: Index, point: Array, like: Array) -> None:
        self.binding, self.point, self.n, self.m = binding, point, len(binding.states), len(delays)
        channels = self.n + len(binding.sensors) + self.m
        frame = Frame(np.zeros(channels), np.ones(channels))
        self._program = written_program(binding, frame, (), delays, softly=False)
        self._timeline = Timeline.of([binding.log])
        self._taps = self._program.flow(like[None], np.zeros(0, bool), self._timeline).taps
        self._size_for(like)

    def sized_for(self, values: Array) -> "Tangent":
        other = copy(self)
        other._size_for(values)
        return other

    def _size_for(self, values: Array) -> None:
        lags = np.clip(np.nan_to_num(self._evaluated(values)[-1]), 0, _LONGEST)
        own = [lags[self._taps[:, COLUMN] == j] for j in range(self.m)]
        self.delay = np.array([math.floor(min(x, default=0) + 1e-9) for x in own], np.intp)
        self.depth = (
            np.array([math.ceil(max(x, default=0) - 1e-9) for x in own], np.intp) - self.delay
        )
        self.longest = self.delay + self.depth
        self.whole = self.depth.sum() <= MOST_HELD
        self.depth = self.depth if self.whole else np.minimum(self.depth, 1)
        past = [
            (j, self.delay[j] + back + 1) for j in range(self.m) for back in range(self.depth[j])
        ]
        self.past = np.array(past, np.intp).reshape(-1, 2)  # the input and the age in each state

    def dead_times(self, values: Array) -> Array:
        """In steps, from each input to each sensor: the shortest of the terms that lead there."""
        on_states, on_taps, _, lags = self._evaluated(values)
        n, acts = self.n, on_states != 0
        paths = np.linalg.matrix_power(acts[:n] | np.eye(n, dtype=bool), n)
        reached = (acts[n:] @ paths @ (on_taps[:n] != 0)) | (on_taps[n:] != 0)
        own = reached[:, None] & (self._taps[:, COLUMN] == np.arange(self.m)[:, None])
        shortest = np.where(own, lags, np.inf).min(axis=-1, initial=np.inf)
        return np.where(np.isinf(shortest), self.delay, shortest)

    def written(self, values: Array) -> Array:
        """[[A B offset], [C D sensor_offset]] in the text's own time, with no dead times."""
        on_states, on_taps, offsets, _ = self._evaluated(values)
        impulses = self._taps[:, HOLD] == IMPULSE
        on_taps[self.n :, impulses] = 0
        on_taps[: self.n, impulses] *= self.binding.log.dt
        joint = np.column_stack(
            [on_states, on_taps @ np.eye(self.m)[self._taps[:, COLUMN]], offsets]
        )
        joint[: self.n] /= 1 if self.binding.discrete else self.binding.log.dt
        return joint

    def stepped(self, values: Array) -> Array:
        """The same over one step, with the states for the inputs' past."""
        (on_states, on_taps, offsets, lags), n = self._evaluated(values), self.n
        size, A, C = n + int(self.depth.sum()), on_states[:n], on_states[n:]
        joint = np.zeros((size + len(C), size + self.m + 1))
        plant = np.r_[:n, size : len(joint)]
        joint[plant, :n], joint[plant, -1] = on_states, offsets
        if not self.binding.discrete:
            step = discretise(A, 0 * A)
            joint[:n, :n], joint[:n, -1] = step.Phi, step.held @ offsets[:n]
        for j, (begin, depth) in enumerate(
            zip(np.cumsum(self.depth) - self.depth, self.depth, strict=True)
        ):
            columns = np.r_[size + j, n + begin + np.arange(depth)]
            joint[columns[1:], columns[:-1]] = 1
            weights = np.zeros((depth + 3, len(plant)))  # on the next value, this one, and earlier
            for k in np.flatnonzero(self._taps[:, COLUMN] == j):
                whole, part = divmod(np.clip(lags[k] - self.delay[j], 0, depth), 1)
                if np.isfinite(part):
                    weights[int(whole) :][:3] += self._weights(
                        A, on_taps[:, k], self._taps[k, HOLD], part
                    )
            # The state is then x less the next value's share, as `posing/feedthrough.py` explains.
            weights[1] += joint[plant, :n] @ weights[0, :n]
            joint[np.ix_(plant, columns)] += weights[1:-1].T
        return joint

    def model(self, joint: Array) -> Model:
        binding, log, n = self.binding, self.binding.log, self.n + int(self.depth.sum())
        held = [f"{log.input_names[j]}[t-{age}]" for j, age in self.past]
        return Model(
            joint[:n, :n],
            joint[:n, n:-1],
            joint[:n, -1],
            log.dt,
            C=joint[n:, :n],
            D=joint[n:, n:-1],
            sensor_offset=joint[n:, -1],
            delay=self.delay,
            hidden=n - len(binding.measured),
            state_names=[*binding.state_names, *held],
            input_names=log.input_names,
            sensor_names=log.state_names,
        )

    def past_inputs(self, timeline: Timeline) -> Array:
        """The further states, at every row."""
        rows, first = np.arange(len(timeline.run))[:, None], timeline.begins[timeline.run, None]
        return timeline.inputs[np.maximum(rows - self.past[:, 1], first), self.past[:, 0]]

    def _weights(self, A: Array, slopes: Array, hold: int, part: float) -> Array:
        """On three values of an input that is late by this part of a step, the newest first."""
        n, weights = self.n, np.zeros((3, len(slopes)))
        if hold != IMPULSE:
            share = part if hold == RAMPS else part > 1e-9
            weights[1:] = np.outer([1 - share, share], slopes)
        if self.binding.discrete:
            return weights
        early, late, b = discretise(A, 0 * A, part), discretise(A, 0 * A, 1 - part), slopes[:n]
        if hold == IMPULSE:
            weights[1, :n] = late.Phi @ b
            return weights
        older, newer = late.Phi @ early.held @ b, late.held @ b
        weights[:, :n] = 0 * b, newer, older
        if hold == RAMPS:
            onwards, back = late.ramped @ b, (1 - part) * older + late.Phi @ early.ramped @ b
            weights[:, :n] += [onwards, back - onwards, -back]
        return weights

    def _evaluated(self, values: Array) -> tuple[Array, Array, Array, Array]:
        """The slopes of the rates and the sensors in the states and in the taps, what is left of
        their values, and the taps' lags."""
        binding, n = self.binding, self.n
        flow = self._program.flow(values[None], np.zeros(0, bool), self._timeline)
        registers, x = flow.registers[0], self.point[:n]
        u = self.point[n:][flow.taps[:, COLUMN]] * (flow.taps[:, HOLD] != IMPULSE)
        registers[STATES : STATES + n], registers[flow.taps[:, VALUE]] = x, u
        registers[BEGUN] = self.point[-1] / binding.log.dt
        registers = evaluated(flow.code, registers)
        found = np.hstack([registers[flow.outputs_at[:, : n + 1]], registers[flow.impulse_gains].T])
        found[:, 0] -= found[:, 1:] @ np.append(x, u)
        computed = iter(found[n:])
        own = dict(zip(binding.states, np.eye(found.shape[1])[1:], strict=False))
        rows = np.vstack(
            [found[:n], *(own[y] if y in own else next(computed) for y in binding.sensors)]
        )
        return (
            rows[:, 1 : n + 1],
            rows[:, n + 1 :],
            rows[:, 0],
            np.maximum(registers[flow.taps[:, LAG]], 0),
        )


def middle(states: Array, timeline: Timeline, dt: float) -> Array:
    """The point of a log's mean."""
    return np.concatenate(
        [states.mean(axis=0), timeline.inputs.mean(axis=0), [dt * timeline.times.mean()]]
    )
