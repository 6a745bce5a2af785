"""The one forecast: what the sensors will read after a fit's log or an observer's last row."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sysid.common.checks import Array, Index
from sysid.data.level_steps import steps_between, stretches_of
from sysid.data.log import Log, edited, excerpt
from sysid.kernel.kalman import Filtered, run_filter
from sysid.kernel.system import Observations, System, Timeline
from sysid.posing.posing import blanked
from sysid.posing.rows import LogRows
from sysid.posing.weights import least_samples, relative_weights
from sysid.result.record import FitRecord
from sysid.uncertainty.delta import error_steps, propagated_variance
from sysid.use.matching import future_inputs
from sysid.use.replay import Replay

ESTIMATED, EXPECTED = range(2)  # the noises that give the estimates, and those for their bands

_MEMORY = 20_000  # rows before the last sample; earlier ones add next to nothing

Start = tuple[Array, Array] | None  # a filter's mean and covariance, unless a run begins there


class Forecaster:
    """The filter's systems, and how their states become readings. It keeps none of the logs."""

    def __init__(self, fit: FitRecord, replay: Replay) -> None:
        likelihood, fitted = replay.likelihood, fit.fitted
        self.systems = [likelihood.system(at) for at in (replay.at, replay.expected)]
        steps = error_steps(fitted.covariance) if fitted.determined else np.empty(0)
        moved = (replace(replay.at, theta=replay.plant.theta(step)) for step in steps)
        self.nearby = [likelihood.system(at) for at in moved]
        self.frame, self._determined = fitted.frames.sensors, fitted.determined
        self._sensed = np.arange(len(self.systems[0].A)) < likelihood.sensing.data.fresh.shape[1]
        self._settings, self._names = fit.settings, fit.model.sensor_names
        self._least = least_samples(np.vstack([run.states for run in fit.logs]))[None]
        self._noise = fitted.expected_noise.sensors

    def forecast(
        self,
        data: Observations,
        rows: Index,
        starts: tuple[Start, Start] = (None, None),
        timeline: Timeline | None = None,
    ) -> tuple[Array, Array]:
        """The means and the standard errors of new samples. `rows` has a column for each sensor,
        of the rows that its samples will describe. There is a start for each of the systems."""

        def filtered(system: System, start: Start) -> Filtered:
            system = system if timeline is None else system.on(timeline)
            return run_filter(system, data, keep=True, start=start)

        def means_of(system: System, found: Filtered) -> Array:
            return np.take_along_axis(self.read(system, found.kept.means, data.u), rows, axis=0)

        def nearby_means(system: System) -> Array:
            return means_of(system, filtered(centre.repeated(system), starts[ESTIMATED]))

        centre = filtered(self.systems[ESTIMATED], starts[ESTIMATED])
        means = means_of(self.systems[ESTIMATED], centre)
        covariances = filtered(self.systems[EXPECTED], starts[EXPECTED]).kept.covariances
        C = self._reading_matrix(self.systems[EXPECTED])
        of_states = np.sum(C @ covariances * C, axis=-1) * self.frame.unit**2
        variances = np.take_along_axis(of_states, rows, axis=0)
        variances += self._noise * self.weights(means, np.arange(len(self._noise)))
        variances += propagated_variance(nearby_means, means, self.nearby)
        return means, np.sqrt(variances + (0 if self._determined else np.inf))

    def read(self, system: System, means: Array, u: Array) -> Array:
        D = system.D[: len(self._noise)]
        return self.frame.unscaled(means @ self._reading_matrix(system).T + u @ D.T)

    def weights(self, sizes: Array, sensors: Index) -> Array:
        """Of these sensors' variances, for readings of these sizes."""
        names = [self._names[k] for k in sensors]
        return relative_weights(sizes, self._least[:, sensors], self._settings, names)

    def _reading_matrix(self, system: System) -> Array:
        return np.asarray(system.C[: len(self._noise)] * self._sensed)


def forecast(fit: FitRecord, inputs: ArrayLike) -> tuple[Array, Array]:
    """Of the rows that follow the last run."""
    future, run = future_inputs(fit.model, inputs), blanked(fit.logs, fit.outliers)[-1]
    if not fit.fitted.estimates_initial_states:
        last_sample = np.flatnonzero(np.isfinite(run.states).any(axis=1)).max(initial=0)
        run = excerpt(run, slice(last_sample - _MEMORY, None)) if last_sample > _MEMORY else run
    steps = steps_between([stretches_of(fit.settings, fit.logs)[-1][-len(run.states) :]])
    longer, own = _followed_by(run, future), len(fit.logs) - 1
    replay = Replay(fit, [longer], [own], planned=len(future), level_steps=steps)
    replay.at = replay.expected
    every_row = np.tile(1.0 * replay.problem.row[:, None], (1, replay.problem.sensors))
    # A forecast is of the reading itself, which lies in the middle of a centred mean.
    log_rows = LogRows([longer], replace(fit.settings, centred=()))
    described = log_rows.reported(every_row)[-len(future) :]
    rows = np.nan_to_num(described).astype(np.intp)
    return Forecaster(fit, replay).forecast(replay.likelihood.data, rows)


def _followed_by(run: Log, future: Array) -> Log:
    steps, longer = len(future), dict[str, Any](inputs=np.vstack([run.inputs, future]))
    for name, blank in {"states": np.nan, "accuracy": np.nan, "beyond": 0, "unlogged": 0}.items():
        if (series := getattr(run, name)) is not None:
            longer[name] = np.pad(series, ((0, steps), (0, 0)), constant_values=blank)
    if run.times is not None:
        longer["times"] = np.append(run.times, run.times[-1] + run.dt * np.arange(1, steps + 1))
    return edited(run, **longer)
