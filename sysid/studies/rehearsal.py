"""A fit's experiment run again on its model: the same inputs and initial states, with new noise.

A controller that was fitted runs again too, and answers that noise.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from sysid.common.checks import Array, Index, Mask
from sysid.common.errors import InputError
from sysid.data.controller import Controller
from sysid.data.level_steps import stretches_of
from sysid.data.log import BY_ROW, Log, by_run
from sysid.fitting.fit import Fit
from sysid.kernel.system import FIRST_ORDER
from sysid.model.fitted import FittedModel
from sysid.posing.weights import relative_weights
from sysid.studies.cases import Case
from sysid.studies.control import RerunController, RerunStandIn, needs_feedback, stabilising_gain
from sysid.use.simulation import Simulator

_DEFINITE = 1e-12  # added to a correlation matrix, so that a singular one has a Cholesky factor
_SETTLING = 4  # tries at a row whose own input, under a linear hold, has already acted on it


@dataclass(frozen=True, eq=False)
class Run:
    """What was logged and estimated, at each row of the run to be simulated."""

    log: Log
    states: Array
    levels: Array
    stretches: Index  # which change where the levels step

    @property
    def measured(self) -> Mask:
        return ~np.isnan(self.log.states)


@dataclass(frozen=True, eq=False)
class Rehearsal:
    fitted: FittedModel
    runs: tuple[Run, ...]
    gain: Array  # of a feedback on the states' departures from the logged run
    controller: Controller | None

    @classmethod
    def of(cls, fit: Fit, steps: int | None = None) -> "Rehearsal":
        """Each run is cut short or repeated to have `steps` rows."""
        estimates = (by_run(fit.logs, np.nan_to_num(series)) for series in (fit.states, fit.levels))
        parts = zip(fit.logs, *estimates, stretches_of(fit.settings, fit.logs), strict=True)
        runs = tuple(_resized(Run(*run), steps) for run in parts)
        logs, states = [run.log for run in runs], np.vstack([run.states for run in runs])
        model, gain = fit.model, np.zeros(fit.model.B.T.shape)
        # A nonlinear plant may well stay bounded about a point that is unstable.
        may_need_it = gain.size and fit.fitted.linear and not fit.controller
        if may_need_it and needs_feedback(model, fit.process_covariance, logs, states):
            gain = stabilising_gain(model, logs, states)
        return cls(fit.fitted, runs, gain, fit.controller)

    @np.errstate(all="ignore")  # an overflow is named
    def cases(self, rng: np.random.Generator) -> list[Case]:
        """A new log of each run, with every sample that the sensors can give."""
        return [_Rerun(self, number, rng).case() for number in range(len(self.runs))]


class _Rerun:
    """One run, a row at a time."""

    def __init__(self, rehearsal: Rehearsal, number: int, rng: np.random.Generator) -> None:
        self._fitted, self._gain, self._run = (
            rehearsal.fitted,
            rehearsal.gain,
            rehearsal.runs[number],
        )
        fitted, log = self._fitted, self._run.log
        self._simulator = simulator = Simulator(fitted, log, number)
        self._old_path = simulator.path_through(self._run.states)
        self._old_inputs = simulator.rows.timeline.inputs.copy()
        self._path, self._inputs = self._old_path.copy(), self._old_inputs.copy()
        self._logged_row = simulator.rows.held(np.arange(len(log.states)))
        self._levels = simulator.rows.held(self._run.levels)
        old_readings = simulator.readings(self._old_path) + self._levels

        self._disturbances = rng.standard_normal(self._path.shape)
        self._noises = rng.standard_normal(log.states.shape)
        self._root, self._of_covariance = np.empty(0), np.empty(0)
        self._controller: RerunController | RerunStandIn | None = None
        self._reads = False
        if controller := rehearsal.controller:
            self._reads = controller._law.reads
            old_readings = simulator.rows.at_logged_rows(old_readings)
            old_errors = np.nan_to_num(log.states - old_readings)
            self._misread = self._noises * self._deviations(old_readings) - old_errors
            signal = old_readings + old_errors if self._reads else self._run.states
            rerun = RerunStandIn if controller.stand_in else RerunController
            self._controller = rerun(controller, log.inputs, signal, rng)

    def case(self) -> Case:
        simulator, log = self._simulator, self._run.log
        self._simulate()
        if not np.isfinite(self._path).all():
            raise InputError(
                f"The model is unstable and overflows within {len(log.states):,} rows, with no "
                "input that can hold it. Use fewer steps (--steps)."
            )
        readings = simulator.as_logged(simulator.readings(self._path) + self._levels)
        samples, beyond = readings + self._noises * self._deviations(readings), log.beyond
        if beyond is not None:  # A cell's own limit hides the new sample only if that is past it.
            beyond = beyond * (beyond * (samples - log.states) >= 0)
            samples = np.where(beyond, log.states, samples)
        inputs = simulator.rows.at_logged_rows(self._inputs)
        states = simulator.rows.at_logged_rows(simulator.states(self._path))
        return Case(
            replace(log, states=samples, inputs=inputs, beyond=beyond), self._fitted.model, states
        )

    def _deviations(self, readings: Array) -> Array:
        """Of the noise on samples of these readings."""
        log, fitted = self._run.log, self._fitted
        weights = relative_weights(readings, log.states, fitted.settings, log.state_names)
        deviations = np.sqrt(fitted.noise.sensors * weights)
        return (
            deviations
            if log.accuracy is None
            else np.where(np.isnan(log.accuracy), deviations, log.accuracy)
        )

    def _simulate(self) -> None:
        simulator, fitted, rows = self._simulator, self._fitted, len(self._path)
        # Until the delayed inputs begin to act, what drove the plant was never logged.
        has_lead_in = simulator.problem.anchored is None
        begin = min(fitted.model.delay.max(initial=0), rows - 1) if has_lead_in else 0
        closed = bool(self._controller or self._gain.any())
        tries = _SETTLING if closed and (fitted.holds == FIRST_ORDER).any() else 1
        for row in range(begin, rows):
            for _ in range(tries):
                if row > begin:
                    mean, covariance = simulator.step(row - 1, self._path[row - 1])
                    self._path[row] = mean + self._root_of(covariance) @ self._disturbances[row - 1]
                if closed:
                    self._feed_back(row)
            if self._controller and self._is_logged(row):
                self._controller.remember(self._departure(row))

    def _feed_back(self, row: int) -> None:
        simulator, inputs = self._simulator, self._inputs
        changed = np.full(inputs.shape[1], row)
        if not self._is_logged(row):
            inputs[row] = inputs[row - 1] + self._old_inputs[row] - self._old_inputs[row - 1]
        elif self._controller:
            inputs[row] = self._controller.inputs(self._logged_row[row], self._departure(row))
        else:
            # The gain was chosen for the inputs as they act, so on a grid it sets them in advance.
            if not simulator.varies:
                changed = np.maximum(changed - self._fitted.model.delay, 0)
            cells = changed, np.arange(len(changed))
            inputs[cells] = self._old_inputs[cells] + self._gain @ self._departure(row)
        for earlier in set(changed.tolist()):
            simulator.set_inputs(earlier, inputs[earlier])

    def _departure(self, row: int) -> Array:
        """Of the signal that is fed back, from what it was in the logged run."""
        change = self._path[row] - self._old_path[row]
        if self._reads:
            return self._simulator.reading_change(change) + self._misread[self._logged_row[row]]
        (inputs, ages), n = self._fitted.past_inputs.T, self._fitted.n
        past = np.maximum(row - ages, 0), inputs
        of_states = self._fitted.frames.states.unit * change[:n]
        return np.append(of_states, self._inputs[past] - self._old_inputs[past])

    def _is_logged(self, row: int) -> bool:
        inserted = self._simulator.rows.inserted
        return inserted is None or not inserted[row]

    def _root_of(self, covariance: Array) -> Array:
        if covariance is not self._of_covariance:
            size = np.sqrt(np.abs(np.nan_to_num(covariance.diagonal())))
            unit = np.where(size > 0, size, 1)
            correlations = np.nan_to_num(covariance) / np.outer(unit, unit)
            try:
                root = np.linalg.cholesky(correlations + _DEFINITE * np.eye(len(size)))
            except np.linalg.LinAlgError:  # by rounding, where readings repeat the states
                values, vectors = np.linalg.eigh(correlations)
                root = vectors * np.sqrt(np.maximum(values, 0))
            self._root, self._of_covariance = size[:, None] * root, covariance
        return self._root


def _resized(run: Run, steps: int | None) -> Run:
    def resized(series: np.ndarray, mode: Literal["wrap", "symmetric"] = "wrap") -> np.ndarray:
        rows = np.pad(np.arange(len(series)), (0, steps or 0), mode)
        return series[rows[:steps]]

    log = replace(run.log, accuracy=_accuracy_throughout(run.log))
    series: dict[str, Any] = {
        name: resized(getattr(log, name)) for name in BY_ROW if getattr(log, name) is not None
    }
    if log.times is not None and steps:
        intervals = resized(np.append(np.diff(log.times), log.dt))
        series["times"] = log.times[0] + np.append(0, np.cumsum(intervals[:-1]))
    if np.isnan(series["states"]).all():
        raise InputError(f"A run has no sample in its first {steps:,} rows. Use more steps.")
    # A drift turns back, since to start again would be a jump.
    levels, stretches = resized(run.levels, "symmetric"), resized(run.stretches, "symmetric")
    return Run(replace(log, **series), resized(run.states), levels, stretches)


def _accuracy_throughout(log: Log) -> Array | None:
    """A row that had no sample may get one, which is then of its sensor's usual accuracy."""
    if log.accuracy is None:
        return None
    absent = np.isnan(log.states)
    usual = np.ma.median(np.ma.masked_where(absent | np.isnan(log.accuracy), log.accuracy), axis=0)
    return np.where(absent, np.ma.filled(usual, np.nan), log.accuracy)
