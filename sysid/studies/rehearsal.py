"""A fit's experiment run again on its model: the same inputs and first states, with new noise.
A controller that was fitted runs again too, and answers that noise.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy.linalg import solve_discrete_are

from sysid.common.checks import Array, Mask
from sysid.common.errors import InputError
from sysid.data.controller import Controller
from sysid.data.log import BY_ROW, Log, by_run
from sysid.data.model import Model, delayed
from sysid.data.settings import Settings
from sysid.fitting.fit import Fit
from sysid.model.modes import runs_away, spectral_radius
from sysid.posing.posing import pose, shifted
from sysid.studies.cases import Case
from sysid.studies.control import controlled_run
from sysid.studies.distances import levels_and_spreads
from sysid.studies.sensors import readings

_ASTRAY = 3  # times a state's spread in the log; a random walk ends about 2.5 from its start
_DEFINITE = 1e-12  # added to a correlation matrix, so that a singular one has a Cholesky factor


@dataclass(frozen=True, eq=False)
class Run:
    """What was logged and estimated, at each row of the run to be simulated."""

    log: Log
    states: Array
    levels: Array

    @property
    def measured(self) -> Mask:
        return ~np.isnan(self.log.states)


@dataclass(frozen=True, eq=False)
class Rehearsal:
    model: Model
    settings: Settings
    process_covariance: Array
    sensor_variance: Array
    runs: tuple[Run, ...]
    gain: Array  # of a feedback on the states' departures from the logged run
    controller: Controller | None

    @classmethod
    def of(cls, fit: Fit, steps: int | None = None) -> "Rehearsal":
        """Each run is cut short or repeated to have `steps` rows."""
        estimates = (by_run(fit.logs, np.nan_to_num(series)) for series in (fit.states, fit.levels))
        runs = tuple(_resized(Run(*run), steps) for run in zip(fit.logs, *estimates, strict=True))
        model, gain = fit.model, np.zeros(fit.model.B.T.shape)
        if gain.size and not fit.controller and _needs_feedback(fit, runs):
            gain = _stabilising_gain(model, runs)
        return cls(
            model,
            fit.settings,
            fit.process_covariance,
            fit.sensor_variance,
            runs,
            gain,
            fit.controller,
        )

    def cases(self, rng: np.random.Generator) -> list[Case]:
        """A new log of each run, with every sample that the sensors can give."""
        return [self._case(run, rng) for run in self.runs]

    @np.errstate(all="ignore")  # an overflow is named below
    def _case(self, run: Run, rng: np.random.Generator) -> Case:
        model, rows = self.model, len(run.states)
        pushes = _normal(self.process_covariance, rows, rng)
        noises = _normal(np.diag(self.sensor_variance), rows, rng)
        if (stated := run.log.accuracy) is not None:
            noises = np.where(np.isnan(stated), noises, stated * rng.standard_normal(noises.shape))
        # Until the delayed inputs begin to act, what drove the plant was never logged.
        begin, states = min(model.delay.max(initial=0), rows - 1), run.states.copy()
        if self.controller:
            logged = run.log, run.states, run.levels
            states, inputs = controlled_run(
                model, self.controller, logged, (pushes, noises), begin, rng
            )
        else:
            reference = delayed(run.log.inputs, model.delay) - run.states @ self.gain.T
            closed_loop = Model(model.A + model.B @ self.gain, np.eye(len(model.A)), model.offset)
            states[begin:] = closed_loop.simulate(
                (reference @ model.B.T + pushes)[begin:], states[begin]
            )
            correction = shifted((states - run.states) @ self.gain.T, -model.delay)
            inputs = run.log.inputs + np.nan_to_num(correction)
        if not np.isfinite(states).all():
            raise InputError(
                f"The model is unstable and overflows within {rows:,} rows, with no input that "
                "can hold it. Use fewer steps (--steps)."
            )
        log = replace(run.log, inputs=inputs)
        samples = readings(model, self.settings, log, states, run.levels) + noises
        beyond = log.beyond
        if beyond is not None:  # A cell's own limit hides the new sample only if that is past it.
            beyond = beyond * (beyond * (samples - log.states) >= 0)
            samples = np.where(beyond, log.states, samples)
        return Case(replace(log, states=samples, beyond=beyond), model, states)


def _resized(run: Run, steps: int | None) -> Run:
    def resized(series: Array, mode: Literal["wrap", "symmetric"] = "wrap") -> Array:
        rows = np.pad(np.arange(len(series)), (0, steps or 0), mode)
        return series[rows[:steps]]

    log = replace(run.log, times=None, accuracy=_accuracy_throughout(run.log))  # on an even grid
    series: dict[str, Any] = {
        name: resized(getattr(log, name)) for name in BY_ROW if getattr(log, name) is not None
    }
    if np.isnan(series["states"]).all():
        raise InputError(f"A run has no sample in its first {steps:,} rows. Use more steps.")
    # A drift turns back, since to start again would be a jump.
    levels = resized(run.levels, "symmetric")
    return Run(replace(log, **series), resized(run.states), levels)


def _accuracy_throughout(log: Log) -> Array | None:
    """A row that had no sample may get one, which is then of its sensor's usual accuracy."""
    if log.accuracy is None:
        return None
    absent = np.isnan(log.states)
    usual = np.ma.median(np.ma.masked_where(absent | np.isnan(log.accuracy), log.accuracy), axis=0)
    return np.where(absent, np.ma.filled(usual, np.nan), log.accuracy)


def _needs_feedback(fit: Fit, runs: tuple[Run, ...]) -> bool:
    """Whether the logged inputs alone would let the states stray where the log never went, as they
    would for an unstable plant, or for an integrator that a controller held against its noise."""
    A, strayed = fit.model.A, fit.process_covariance
    if runs_away(pose([run.log for run in runs], Settings()), A):
        return True
    for _ in range(int(np.log2(max(len(run.states) for run in runs)))):  # doubling the rows
        A, strayed = A @ A, strayed + A @ strayed @ A.T
    spread = levels_and_spreads(np.vstack([run.states for run in runs]))[1]
    return bool((strayed.diagonal() > (_ASTRAY * spread) ** 2).any())


def _stabilising_gain(model: Model, runs: tuple[Run, ...]) -> Array:
    """The controller that the log shows, if that holds the plant, and otherwise an LQR."""
    states = np.vstack([run.states for run in runs])
    inputs = np.vstack([delayed(run.log.inputs, model.delay) for run in runs])
    (x0, x), (u0, u) = levels_and_spreads(states), levels_and_spreads(inputs)
    A, B = model.A * x / x[:, None], model.B * u / x[:, None]
    gain = np.linalg.lstsq((states - x0) / x, (inputs - u0) / u)[0].T
    if spectral_radius(A + B @ gain) >= 1:
        try:
            P = solve_discrete_are(A, B, np.eye(len(x)), np.eye(len(u)))
        except np.linalg.LinAlgError:  # the inputs do not reach the unstable mode
            return 0 * gain
        gain = -np.linalg.solve(np.eye(len(u)) + B.T @ P @ B, B.T @ P @ A)
    return gain * u[:, None] / x


def _normal(covariance: Array, rows: int, rng: np.random.Generator) -> Array:
    size = np.sqrt(covariance.diagonal())
    unit = np.where(size > 0, size, 1)
    root = np.linalg.cholesky(covariance / np.outer(unit, unit) + _DEFINITE * np.eye(len(size)))
    return rng.standard_normal((rows, len(size))) @ root.T * size
