"""All that an observer needs of a fit, without its logs: systems, units, and how a row is posed."""

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.policy import POLICY
from sysid.data.log import Log, beyond_limits
from sysid.diagnostics.screening import screen
from sysid.kernel.integrator import BEFORE
from sysid.kernel.system import FIRST_ORDER, IMPULSE, LinearModel, OdeModel, System, Timeline
from sysid.model.fitted import NEW_RUN
from sysid.posing.posing import blanked
from sysid.posing.rows import SAME_ROW, delays
from sysid.result.record import FitRecord
from sysid.use.forecast import Forecaster
from sysid.use.replay import Replay
from sysid.use.window import Window


class LivePlant:
    """For a run like that one of the fit's, or else like the usual one."""

    def __init__(self, fit: FitRecord, run: int | None) -> None:
        fitted, model = fit.fitted, fit.model
        usual = 0 if len(fit.logs) == 1 else NEW_RUN
        own = [usual if run is None else run] * len(fit.logs)
        self.takes_any_time = fitted.continuous
        # A few rows cannot show that a stand-in's controller is off, so it is never read.
        replay = Replay(
            fit,
            fit.logs,
            own,
            any_times=self.takes_any_time,
            find_initial_states=False,
            use_stand_in=False,
        )
        likelihood, problem = replay.likelihood, replay.problem
        self.model, self.frames, self.robust = model, fitted.frames, fit.settings.robust
        self.spare = fit.equations - fit.unknowns
        self.late, self.windows = delays(fit.settings, model.sensor_names), problem.windows
        self.lead_in = int(problem.step_in_run[problem.lead_in].max(initial=-1)) + 1
        self.limits = _limits(fit, fit.logs[-1 if run is None else run])
        self.weighted = bool(fit.settings.relative_noise or np.isfinite(self.limits).any())

        self.forecaster = forecaster = Forecaster(fit, replay)
        for systems in (forecaster.systems, forecaster.nearby):
            systems[:] = map(_for_one_run, systems)
        self._first_inputs = fit.logs[run or 0].inputs[0]

        # Each sum of an averaging sensor: that sensor, its column of samples, and its state.
        sensed, summed = (
            likelihood.sensing.data.fresh.shape[1],
            likelihood.sensing.sensor_of[problem.sensors :],
        )
        places = np.arange(len(summed))
        self.sums = np.column_stack(
            [summed, problem.sensors + places, sensed - len(summed) + places]
        )
        self.controlled = list(likelihood.loop.law.inputs) if likelihood.loop else []
        self._memories = likelihood.loop.shape[0] - 1 if likelihood.loop else 0
        self._guessed, self._holds, self._past = problem.guessed, fitted.holds, fitted.past_inputs
        self._delays, self._dead_times = fitted.input_delays, np.ceil(fitted.longest_dead_times())
        self._stepping = likelihood.sensing.levels if fit.settings.level_steps else np.empty(0, int)
        self._has_delays = bool(self._delays.any())
        self._model_error = np.nan_to_num(fit.states_stderr[:, : fitted.n]).min(axis=0)
        reaches = (
            *(self._delays + self._dead_times),
            *(self.late + self.windows),
            POLICY.manual_rows,
        )
        self.reach = int(max(reaches)) + 2

    def window(self, memory: int) -> Window:
        systems = self.forecaster.systems
        return Window(systems, systems[0], memory, len(self._delays), weighted=self.weighted)

    def begin_with(self, window: Window, inputs: Array) -> None:
        """What came before the fitted run says nothing of one that begins otherwise."""
        if not np.array_equal(inputs, self._first_inputs):
            for systems in (window.systems, self.forecaster.systems, self.forecaster.nearby):
                systems[:] = map(_without_past, systems)

    def add_row(
        self, window: Window, time: float, inputs: Array, missing: Mask | bool = False
    ) -> int:
        """Gives its place."""
        row, m = window.add_row(time), len(inputs)
        window.inputs[row], window.missing[row] = inputs, missing
        if self._has_delays:
            inputs = self._as_it_was(window, time - self._delays, np.arange(m))
        window.u[row, :m], window.u[row, m:] = self.frames.inputs.scaled(inputs), 1
        for error, j in enumerate(self._guessed, len(self._model_error)):
            acting = time - self._delays[j] - np.array([self._dead_times[j], 0])
            oldest, newest = np.maximum(window.rows_at(acting), 0)
            window.fresh[row, error] = not window.missing[oldest : newest + 1, j].any()
        return row

    def insert_rows(self, window: Window, times: Array) -> None:
        """At those of these moments that lie between two rows."""
        for time in np.unique(times):
            before = int(window.rows_at(time))
            if before < 0 or time - window.times[before] <= SAME_ROW:
                continue
            (early, late), (old, new) = (
                part[before : before + 2] for part in (window.times, window.inputs)
            )
            inputs = old + (new - old) * (time - early) / (late - early) * (
                self._holds == FIRST_ORDER
            )
            inputs[self._holds == IMPULSE] = 0
            row = self.add_row(window, time, inputs, window.missing[before].copy())
            window.fresh[
                row + 1, window.fresh.shape[1] - self._memories * len(self.controlled) :
            ] = True

    def command(self, window: Window, missing: Mask, closed: bool) -> None:
        """The last row's inputs, as samples of the controller's law, unless they are held."""
        row, controlled, m = window.last, self.controlled, len(missing)
        recent = window.inputs[max(row + 1 - POLICY.manual_rows, 0) : row + 1]
        scaled = self.frames.inputs.scaled(recent[-1])
        held = (recent == recent[-1]).all(axis=0) & (len(recent) == POLICY.manual_rows)
        unread = held | missing | (not closed)
        window.u[row, m + 1 : -1] = np.delete(scaled, controlled)
        window.y[row, -len(controlled) :] = np.where(unread, np.nan, scaled)[controlled]
        if row:  # what a memory did while its input was not read is unknown
            forgotten = np.tile(np.isnan(window.y[row - 1, -len(controlled) :]), self._memories)
            window.fresh[row, window.fresh.shape[1] - len(forgotten) :] |= forgotten

    def unsettle(self, window: Window, row: int, sensor: int, error: float) -> None:
        """A filter that has lost the plant's path is too sure of itself to find it. A level that
        stepped in the fitted log may have done so again."""
        own = np.arange(len(self._model_error))
        if len(self._stepping):
            own = np.append(own, self._stepping[sensor])
        window.covariances[:, row - 1, own, own] += error**2

    def users_states(self, window: Window, means: Array) -> Array:
        """At the last row, with the states of `model` that hold the inputs' past."""
        own = self.frames.states.unscaled(means[: len(self._model_error)])
        if not len(self._past):
            return own
        inputs, ages = self._past.T
        return np.append(own, self._as_it_was(window, window.times[window.last] - ages, inputs))

    def users_errors(self, variances: Array) -> Array:
        unit = self.frames.states.unit
        own = np.maximum(unit * np.sqrt(np.abs(variances[: len(unit)])), self._model_error)
        return np.append(own, np.zeros(len(self._past)))

    def _as_it_was(self, window: Window, times: np.ndarray, inputs: np.ndarray) -> Array:
        return window.inputs[np.maximum(window.rows_at(times), 0), inputs]


def _limits(fit: FitRecord, like: Log) -> Array:
    """Each sensor's lowest and highest reading, as stated or where it was found to clip."""
    stated = np.array([like.limits.get(name, (None, None)) for name in like.state_names], float).T
    samples = np.vstack([run.states for run in blanked(fit.logs, beyond_limits(fit.logs))])
    clipped = np.where(screen(fit.logs).clipped & fit.outliers, samples, np.nan)
    ends = np.array([np.fmin.reduce(samples), np.fmax.reduce(samples)])
    found = np.where((clipped == ends[:, None]).any(axis=1), ends, np.c_[[-np.inf, np.inf]])
    return np.where(np.isnan(stated), found, stated)


def _for_one_run(system: System) -> System:
    """With none of the fitted logs' rows."""
    if (plant := system.varying) is None:
        return system
    system = system.on(Timeline._make([np.array(part[:0]) for part in plant.timeline]))
    by_run = ["registers"] if isinstance(plant, OdeModel) else LinearModel._fields[:6]
    assert system.varying
    first = {name: getattr(plant, name)[:1].copy() for name in by_run}
    return system._replace(varying=system.varying._replace(**first))


def _without_past(system: System) -> System:
    """Before the run, each input stood at its first value."""
    plant = system.varying
    if isinstance(plant, OdeModel):
        registers = plant.registers.copy()
        registers[:, plant.paths[:, BEFORE]] = np.nan
        return system._replace(varying=plant._replace(registers=registers))
    if isinstance(plant, LinearModel):
        of_inputs = np.append(plant.columns >= 0, True)
        return system._replace(varying=plant._replace(B=plant.B * of_inputs, D=plant.D * of_inputs))
    return system
