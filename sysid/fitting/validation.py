"""Checking a fit against a log, best one that it has not seen."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from sysid.common.checks import Array, Mask, whole_number
from sysid.common.errors import InputError
from sysid.common.printing import Printed
from sysid.common.threads import cores
from sysid.data.log import Log, as_runs
from sysid.data.model import Model
from sysid.data.settings import Settings
from sysid.data.warning import FitWarning
from sysid.estimate.likelihood import Likelihood
from sysid.estimate.residuals import autocorrelation, input_correlation
from sysid.fitting.fit import Fit
from sysid.fitting.resources import check_memory
from sysid.kernel.simulation import (
    best_simulation,
    fit_percent,
    following,
    readings,
)
from sysid.model.fitted import NEW_RUN
from sysid.model.modes import runs_away
from sysid.model.sensors import averaged
from sysid.uncertainty.bands import Band, band, leverages
from sysid.use.matching import matched, own_run
from sysid.use.replay import Replay


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation(Printed):
    """Arrays over time hold the runs end to end, and only the measured states.

    A fit is 100·(1 − ‖x − x̂‖/‖x − mean x‖) over the samples of each state: 100 is perfect, and 0 no
    better than their mean. The simulation is the hard test. A prediction is corrected by every
    sample, so on a slow plant even a poor model predicts well.
    """

    _view = "sysid.views.summary:validation_sections"

    simulated: Array  # from each run's estimated initial state and the inputs alone
    simulation_fit: Array
    predicted: Array  # one step ahead, from all earlier samples; NaN before there are any
    prediction_fit: Array
    horizon: int
    forecast: Array  # `horizon` steps ahead
    forecast_fit: Array
    smoothed: Array  # from all the samples, earlier and later
    smoothed_stderr: Array
    residuals: Array  # innovations over their standard deviation; NaN where there is no sample
    autocorrelation: Array  # (lags, n), for lags of 1, 2, … samples of each state
    whiteness_p: Array  # (n,); small if the residuals are not white
    input_correlation: Array  # (lags, n, m), with the inputs 1, 2, … steps earlier
    input_correlation_p: Array  # (n, m); small if an input's effect is left in the residuals
    held_out: bool  # none of these runs was fitted
    runaway: bool  # the model is so unstable that its simulation means nothing
    warnings: tuple[FitWarning, ...]
    outliers: Mask  # left out of this same log by the fit, or only filled in; they count nowhere
    model: Model
    logs: tuple[Log, ...]


def validate(fit: Fit, log: Log | Iterable[Log], *, horizon: int = 10) -> Validation:
    """Simulate and predict `log` with the fitted model, and test what is left over."""
    if not isinstance(fit, Fit):
        raise InputError("validate needs the Fit that identify or load gave, and then a Log.")
    horizon, model = whole_number("horizon", horizon, least=1), fit.model
    runs = matched(fit, as_runs(log))
    hidden = max(len(model.A) - len(model.C), 0)
    check_memory(runs, Settings(hidden=hidden), estimating=False)
    held_out = all(own_run(fit, run) == NEW_RUN for run in runs)
    with cores(), np.errstate(all="ignore"):  # an unstable model may overflow
        replay = Replay(fit, runs)
        likelihood, problem = replay.likelihood, replay.problem
        rows, frame = problem.log_rows, fit.fitted.frames.sensors
        samples = np.where(problem.unknown, np.nan, likelihood.sensing.by_sensor(likelihood.data.y))
        scored = ~np.isnan(samples) & ~problem.lead_in[:, None]
        unknown_states = int(np.sum(~replay.plant.known_initial))
        informed = likelihood.problem.informed(unknown_states) & ~problem.lead_in[:, None]

        simulated = _simulated(replay)
        simulation_fit = fit_percent(samples, simulated, scored)
        predicted, forecast = _predictions(replay, informed, horizon)
        smoothed = _smoothed(replay, fit)
        residuals = np.where(informed, likelihood.residuals(replay.at), np.nan)
        # The model's own error shows in a new log's residuals, and must not count against it.
        own_error = 1 / max(fit.equations, 1) if held_out else 0.0
        # What rounding leaves of an exact model is not noise, and testing it would mean nothing.
        tested = residuals * (np.fmax.reduce(np.abs(residuals), axis=0) > 0.01)
        correlations, whiteness = autocorrelation(tested, allowance=3 * own_error * fit.unknowns)
        with_inputs, independence = input_correlation(
            tested,
            problem.drive[:, : problem.m],
            problem.step_in_run,
            1 + own_error * problem.equations,
        )
        if fit.fitted.linear:
            runaway = runs_away(problem, model.A)
        else:  # which is not held to its linearisation
            runaway = not np.isfinite(simulation_fit[scored.any(axis=0)]).all()
        return Validation(
            simulated=rows.reported(frame.unscaled(simulated)),
            simulation_fit=simulation_fit,
            predicted=rows.reported(frame.unscaled(predicted)),
            prediction_fit=fit_percent(samples, predicted, scored & ~np.isnan(predicted)),
            horizon=horizon,
            forecast=rows.reported(frame.unscaled(forecast)),
            forecast_fit=fit_percent(samples, forecast, scored & ~np.isnan(forecast)),
            smoothed=rows.reported(frame.unscaled(smoothed.means)),
            smoothed_stderr=rows.reported(frame.unit * np.sqrt(smoothed.variances)),
            residuals=rows.reported(residuals),
            autocorrelation=correlations,
            whiteness_p=whiteness,
            input_correlation=with_inputs,
            input_correlation_p=independence,
            held_out=held_out,
            runaway=runaway,
            warnings=(_runaway_warning(horizon),) if runaway else (),
            outliers=replay.outliers,
            model=model,
            logs=runs,
        )


def _simulated(replay: Replay) -> Array:
    # What stands in for the samples beyond a limit holds the initial state too.
    problem = replace(replay.problem, samples=replay.likelihood.problem.samples)
    whole = Likelihood(problem, replay.plant)
    system = whole.system(replay.at)
    read = readings(system, whole.data, best_simulation(system, whole.data))
    return averaged(problem, read[:, : problem.sensors])


def _predictions(replay: Replay, informed: Mask, horizon: int) -> tuple[Array, Array]:
    """One row ahead, and `horizon` rows."""
    likelihood, problem = replay.likelihood, replay.problem
    system, data = likelihood.system(replay.at), likelihood.data

    def read(states: Array, known: Mask) -> Array:
        return np.where(known, likelihood.sensing.by_sensor(readings(system, data, states)), np.nan)

    predicted = likelihood.predict(replay.at)
    predicted[~informed.any(axis=1)] = np.nan
    forecast = predicted
    for _ in range(min(horizon - 1, problem.step_in_run.max() + 1)):
        forecast = following(system, data, forecast)
    return read(predicted, informed), read(forecast, np.roll(informed, horizon - 1, axis=0))


def _smoothed(replay: Replay, fit: Fit) -> Band:
    """The scaled readings, given every sample."""
    likelihood = replay.likelihood
    system = likelihood.system(replay.expected)
    counts = np.sum([np.isfinite(run.states).sum(axis=0) for run in fit.logs], axis=0)
    leverage = leverages(fit.unknowns, counts)
    of_states = band(likelihood, replay.expected, replay.reading_matrix(system), leverage)
    of_inputs = likelihood.data.u @ system.D[: replay.problem.sensors].T
    return Band(of_states.means + of_inputs, of_states.variances)


def _runaway_warning(horizon: int) -> FitWarning:
    return FitWarning(
        "unstable_simulation",
        "The model is unstable, so its free simulation runs away however good it is. If the plant "
        f"was logged under feedback, judge the model by its residuals and its {horizon}-step "
        "forecast, in which the disturbances grow too.",
    )
