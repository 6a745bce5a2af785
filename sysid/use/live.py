"""All that an observer needs of a fit, without its logs: systems, units, and how a row is posed."""

from dataclasses import replace

import numpy as np

from sysid.common.checks import Array, Index, Mask
from sysid.common.policy import POLICY
from sysid.data.equations.equations import is_discrete
from sysid.data.log import Log, beyond_limits
from sysid.diagnostics.screening import screen
from sysid.kernel.discretisation import discretise
from sysid.kernel.integrator import BEFORE
from sysid.kernel.system import System
from sysid.model.program import Frame, Timeline
from sysid.posing.posing import blanked, delays
from sysid.posing.weights import relative_weights
from sysid.result.record import FitRecord
from sysid.uncertainty.covariance import directions
from sysid.use.fitted import binding_of, longest_lags, tangent_of
from sysid.use.replay import Replay
from sysid.use.window import Window

_NUDGE = 1e-5  # of a standard error


class LivePlant:
    VAGUE = 1e4  # a variance in scaled units that says nothing

    def __init__(self, fit: FitRecord, run: int | None) -> None:
        replay, model, asked = Replay(fit, fit.logs), fit.model, fit.settings
        likelihood, problem, scaling = replay.likelihood, replay.problem, replay.scaling
        sensors, sensing, equations = problem.sensors, likelihood.sensing, asked.equations
        self.model, self.robust, self.spare = model, asked.robust, fit.equations - fit.unknowns
        self.takes_any_time = asked.stepped and not (equations and is_discrete(equations))
        self.sensor_units, self.input_units = (
            Frame(scaling.centre[part], scaling.scale[part])
            for part in (slice(sensors), problem.of_B)
        )
        self.late, self.windows = delays(asked, model.sensor_names), problem.windows
        self.lead_in = int(problem.step_in_run[problem.lead_in].max(initial=-1)) + 1

        self.systems = [
            _for_a_new_run(likelihood.system(at), run) for at in (replay.at, replay.expected)
        ]
        finite = np.isfinite(replay.covariance.diagonal()).all()
        moved = (
            replace(replay.at, theta=replay.moved(_NUDGE * row))
            for row in directions(replay.covariance)
        )
        self.nearby = [(_for_a_new_run(likelihood.system(at), run), _NUDGE) for at in moved]
        self.unbounded = 0.0 if finite else np.inf

        sensed, summed = sensing.data.fresh.shape[1], sensing.sensor_of[sensors:]
        places = np.arange(len(summed))
        self.sums = np.column_stack([summed, sensors + places, sensed - len(summed) + places])
        self.controlled = list(likelihood.loop.law.inputs) if likelihood.loop else []
        self._memories = likelihood.loop.shape[0] - 1 if likelihood.loop else 0
        self._sensed, self._guessed = sensed, problem.guessed
        self._acting = delays(replay.settings, model.input_names)
        self._first_inputs = fit.logs[run or 0].inputs[0]
        self._lingering = np.ceil(longest_lags(fit)).astype(int)
        self._own, self._state_units = np.arange(len(self._acting)), replay.state_units

        self.limits = _limits(fit, fit.logs[-1 if run is None else run])
        self.weighted = bool(asked.relative_noise or np.isfinite(self.limits).any())
        self._relative = (
            replay.settings,
            np.fmin.reduce(
                np.vstack(
                    [np.where(run.states != 0, np.abs(run.states), np.nan) for run in fit.logs]
                )
            )[None],
        )
        self._noise = fit._expected.sensors

        n, binding, tangent = likelihood.n, binding_of(fit), tangent_of(fit)
        self._least = np.nan_to_num(fit.states_stderr[:, :n]).min(axis=0)  # the model's own error
        self._past = tangent.past if tangent and asked.stepped else np.empty((0, 2), int)
        self._ramp = np.zeros((n, problem.m))
        if fit._estimates and binding and set(binding.holds) == {"linear"} and not asked.stepped:
            A, B = np.hsplit(model.dt * fit._estimates.written[:n, :-1], [n])
            self._ramp = discretise(A, 0 * A).ramped @ B
        lags = self._acting + self._lingering
        self.reach = int(max(*lags, *(self.late + self.windows), POLICY.manual_rows)) + 2

    def append(self, window: Window, inputs: Array, missing: Mask | bool = False) -> int:
        """A row with these inputs, one step on. Gives its place."""
        t, m = window.add_row(), len(inputs)
        window.inputs[t], window.times[t] = inputs, window.times[t - 1] + 1 if t else 0.0
        acting = window.inputs[np.maximum(t - self._acting, 0), self._own]
        window.u[t, :m] = (acting - self.input_units.centre) / self.input_units.unit
        window.u[t, m:] = 1
        window.missing[t] = missing
        for error, j in enumerate(self._guessed, len(self._least)):
            newest = max(t - self._acting[j], 0)
            felt = window.missing[max(newest - self._lingering[j], 0) : newest + 1, j]
            window.fresh[t, error] = not felt.any()
        return t

    def command(self, window: Window, missing: Mask, closed: bool) -> None:
        """The last row's inputs, as samples of the controller's law, unless they are held."""
        t, chosen, m = window.last, self.controlled, len(missing)
        recent = window.inputs[max(t + 1 - POLICY.manual_rows, 0) : t + 1]
        scaled = (recent[-1] - self.input_units.centre) / self.input_units.unit
        held = ((recent == recent[-1]).all(axis=0) & (len(recent) == POLICY.manual_rows)) | missing
        window.u[t, m + 1 : -1] = np.delete(scaled, chosen)
        window.y[t, -len(chosen) :] = np.where(held | (not closed), np.nan, scaled)[chosen]
        if t:
            unread = np.tile(np.isnan(window.y[t - 1, -len(chosen) :]), self._memories)
            window.fresh[t, window.fresh.shape[1] - len(unread) :] |= unread

    def rows_after(self, window: Window, future: Array) -> Window:
        """With these inputs and no samples. Nothing filters them there."""
        known = min(self.reach, window.last + 1)
        rows = Window(window.systems[:1], known + len(future), future.shape[1], filtered=False)
        for t in range(window.last + 1 - known, window.last + 1):
            self.append(rows, window.inputs[t], window.missing[t])
        for inputs in future:
            self.append(rows, inputs)
        rows.times += window.times[window.last] - rows.times[known - 1]
        return rows.without_first(known)

    def begin_with(self, inputs: Array) -> None:
        """What came before the fitted run says nothing of one that begins otherwise."""
        for system in (*self.systems, *(system for system, _ in self.nearby)):
            if system.flow and not np.array_equal(inputs, self._first_inputs):
                system.flow.registers[:, system.flow.taps[:, BEFORE]] = np.nan

    def unsettle(self, window: Window, row: int, miss: float) -> None:
        """A filter that has lost the plant's path is too sure of itself to find it."""
        own = np.arange(len(self._least))
        window.covariances[:, row - 1, own, own] += miss**2

    def users_states(self, means: Array, inputs: Array) -> Array:
        """`inputs` end at the same row."""
        (centre, unit), last = self._state_units, len(inputs) - 1
        own = (
            centre
            + unit * means[: len(unit)]
            + self._ramp @ inputs[np.maximum(last - self._acting, 0), self._own]
        )
        return np.append(own, inputs[np.maximum(last - self._past[:, 1], 0), self._past[:, 0]])

    def users_errors(self, variances: Array) -> Array:
        unit = self._state_units.unit
        own = np.maximum(unit * np.sqrt(np.abs(variances[: len(unit)])), self._least)
        return np.append(own, np.zeros(len(self._past)))

    def read(self, system: System, means: Array, u: Array) -> Array:
        centre, unit = self.sensor_units
        return centre + unit * (means @ self._sensors(system).T + u @ system.D[: len(unit)].T)

    def read_variances(self, system: System, covariances: Array) -> Array:
        C = self._sensors(system)
        return np.sum(C @ covariances * C, axis=-1) * self.sensor_units.unit**2

    def noise_at(self, readings: Array) -> Array:
        return self._noise * self.weights(readings, np.arange(len(self._noise)))

    def weights(self, sizes: Array, sensors: Index) -> Array:
        (settings, least), names = self._relative, [self.model.sensor_names[k] for k in sensors]
        return relative_weights(sizes, least[:, sensors], settings, names)

    def _sensors(self, system: System) -> Array:
        """The noise that a controller reads is a state, but no part of what a sensor measures."""
        return system.C[: len(self._noise)] * (np.arange(len(system.A)) < self._sensed)


def _limits(fit: FitRecord, like: Log) -> Array:
    """Each sensor's lowest and highest reading, as stated or where it was found to clip."""
    stated = np.array([like.limits.get(name, (None, None)) for name in like.state_names], float).T
    samples = np.vstack([run.states for run in blanked(fit.logs, beyond_limits(fit.logs))])
    clipped = np.where(screen(fit.logs).clipped & fit.outliers, samples, np.nan)
    ends = np.array([np.fmin.reduce(samples), np.fmax.reduce(samples)])
    found = np.where((clipped == ends[:, None]).any(axis=1), ends, np.c_[[-np.inf, np.inf]])
    return np.where(np.isnan(stated), found, stated)


def _for_a_new_run(system: System, run: int | None) -> System:
    """Like that one of those that were fitted, or the usual one, and with none of their inputs."""
    if not (flow := system.flow):
        return system
    timeline = Timeline._make(
        np.array(part[:0]) for part in (flow.inputs, flow.times, flow.run, flow.begins)
    )
    usual = np.median(flow.registers if run is None else flow.registers[[run]], 0, keepdims=True)
    return system._replace(flow=flow._replace(registers=usual, **timeline._asdict()))
