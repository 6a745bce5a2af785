"""The one simulator of a fitted plant, with no samples to correct it."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sysid.common.checks import Array
from sysid.data.log import Log, by_run, edited, elapsed
from sysid.estimate.likelihood import Likelihood
from sysid.kernel.kalman import run_filter
from sysid.kernel.simulation import readings, simulate
from sysid.kernel.system import OdeModel, System
from sysid.model.fitted import NEW_RUN, FittedModel
from sysid.model.program import FINEST_TOLERANCE
from sysid.model.sensors import averaged
from sysid.result.record import FitRecord
from sysid.use.matching import checked_run, future_inputs, logged_inputs, on_clock_of, own_run
from sysid.use.rows import named_row


class Simulator:
    """The plant under the inputs and the times of one log, as the fit's run `own` had it.

    A *path* holds the scaled states of its system at each of the `rows`, with the plant's first.
    """

    def __init__(self, fitted: FittedModel, log: Log, own: int) -> None:
        self._fitted, self.frames = fitted, fitted.frames
        plain = edited(log, accuracy=None, unlogged=None)
        self.problem = fitted.posed(
            [plain], lead_in=0, baselines=False, drift=False, relative_noise={}
        )
        self.rows, self._plant = self.problem.log_rows, fitted.plant(self.problem, [own])
        unaveraged = replace(self.problem, windows=np.ones_like(self.problem.windows))
        self._likelihood = Likelihood(unaveraged, self._plant)
        self._at = fitted.parameters(self._plant, expected=False)
        self._system, self._data = _finely(self._likelihood.system(self._at)), self._likelihood.data
        self._blind = self._data._replace(y=np.full(self._data.y.shape, np.nan))
        self.varies = self._plant.varies

    def free_run(self, initial: Array, *, as_stated: bool = False, first_row: int = 0) -> Array:
        """The path from these states, in the log's units, except `as_stated` by the model."""
        scaled, system = self.frames.states.scaled(initial), self._system
        if as_stated and self._fitted.estimates_initial_states and not first_row:
            self._plant.begin_at(scaled[None])
            system = Likelihood(self._likelihood.problem, self._plant).system(self._at)
            return simulate(_finely(system), self._data, None)
        begin, fresh = np.zeros(self._data.fresh.shape), self._data.fresh.copy()
        begin[first_row, : len(scaled)], fresh[first_row] = scaled, True
        return simulate(system, self._data._replace(fresh=fresh), begin)

    def path_through(self, states: Array) -> Array:
        """From the plant's states at the log's own rows, in its units."""
        begin, fresh = np.zeros(self._data.fresh.shape), np.zeros(self._data.fresh.shape, bool)
        logged = self.rows.at_logged_rows(self.problem.row)
        begin[logged, : self._fitted.n] = self.frames.states.scaled(states[:, : self._fitted.n])
        fresh[logged] = True
        return simulate(self._system, self._data._replace(fresh=fresh), begin)

    def step(self, row: int, state: Array) -> tuple[Array, Array]:
        """The path's next row, and the covariance of what the disturbances add to it."""
        system = self._system
        if not self.varies:
            return system.A @ state + system.B @ self._data.u[row], system.Q
        pair = self._blind.rows(slice(row, row + 2))
        pair = pair._replace(fresh=np.zeros(pair.fresh.shape, dtype=bool))
        kept = run_filter(system, pair, keep=True, start=(state, np.zeros(system.A.shape))).kept
        return kept.means[1], kept.covariances[1]

    def set_inputs(self, row: int, inputs: Array) -> None:
        """In place of the log's at that row."""
        scaled, delays = self.frames.inputs.scaled(inputs), self._fitted.input_delays
        if self.varies:
            self.rows.timeline.inputs[row] = inputs
            return
        for j, delay in enumerate(delays):
            self._data.u[row + delay if row else 0 : row + delay + 1, j] = scaled[j]

    def states(self, path: Array) -> Array:
        return self.frames.states.unscaled(path[..., : self._fitted.n])

    def readings(self, path: Array) -> Array:
        """What the sensors read at each row, with no delay, averaging or noise."""
        data = self._data
        if self.varies:  # whose inputs may have been set since
            acting = self.rows.delayed(self.rows.timeline.inputs, self._fitted.input_delays)
            data.u[:, : self.problem.m] = self.frames.inputs.scaled(acting)
        return self.frames.sensors.unscaled(readings(self._system, data, path))

    def reading_change(self, change: Array) -> Array:
        """What a change of one row of a path does to the readings there."""
        return self.frames.sensors.unit * (self._system.C @ change)

    def as_logged(self, readings: Array) -> Array:
        """Averaged and late as each sensor is, at the log's own rows. It is NaN where that reaches
        back before the run."""
        problem = self.problem
        whole = np.transpose([problem.has_whole_window(k) for k in range(problem.sensors)])
        return self.rows.reported(np.where(whole, averaged(problem, readings), np.nan))


def _finely(system: System) -> System:
    """A fit integrates only as finely as its noise asks, and a simulation has none."""
    if not isinstance(system.varying, OdeModel):
        return system
    return system._replace(varying=system.varying._replace(tolerance=FINEST_TOLERANCE))


def simulated(fit: FitRecord, inputs: ArrayLike | Log, x0: Any, run: int | None) -> Array:
    """What the sensors would read of the plant alone."""
    model, fitted, times, own = fit.model, fit.fitted, None, 0
    if isinstance(inputs, Log):
        log = on_clock_of(fit, inputs)
        u, own = logged_inputs(fit, log), own_run(fit, log)
        times = None if log.times is None else elapsed(log)
    else:
        u = future_inputs(model, inputs)
    own = own if run is None else checked_run(fit, run)
    as_it_began = by_run(fit.logs, fit.states)[0 if own == NEW_RUN else own][0, : fitted.n]
    initial = named_row("x0", x0, model.state_names[: fitted.n], as_it_began, fitted.spellings()[0])

    # A log needs two rows and a sample, though nothing here looks at it.
    rows = len(u)
    u = u if rows > 1 else np.vstack([u, u])
    names: dict[str, Any] = {"state_names": model.sensor_names, "input_names": model.input_names}
    log = Log(np.zeros((len(u), len(model.C))), u, model.dt, times=times, **names)
    simulator = Simulator(fitted, log, own)
    path = simulator.free_run(initial, as_stated=x0 is None)
    return simulator.rows.at_logged_rows(simulator.readings(path))[:rows]
