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
from sysid.model.modes import runs_away
from sysid.posing.posing import as_reported
from sysid.uncertainty.bands import band, leverages
from sysid.use.fitted import FittedFlow, binding_of
from sysid.use.replay import Replay, matched


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation(Printed):
    """Arrays over time hold the runs end to end, and only the measured states.

    A fit is 100·(1 − ‖x − x̂‖/‖x − mean x‖) over the samples of each state: 100 is perfect, and 0 no
    better than their mean. The simulation is the hard test. A prediction is corrected by every
    sample, so on a slow plant even a poor model predicts well.
    """

    _view = "sysid.views.summary:validation_sections"

    simulated: Array  # from each run's estimated first state and the inputs alone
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
    warnings: tuple[str, ...]
    outliers: Mask  # samples that the fit left out of this same log; they count nowhere here
    model: Model
    logs: tuple[Log, ...]


def validate(fit: Fit, log: Log | Iterable[Log], *, horizon: int = 10) -> Validation:
    """Simulate and predict `log` with the fitted model, and test what is left over."""
    if not isinstance(fit, Fit):
        raise InputError("validate needs the Fit that identify or load gave, and then a Log.")
    runs, model = as_runs(log), fit.model
    horizon = whole_number("horizon", horizon, least=1)
    runs = matched(fit, runs)
    check_memory(runs, Settings(hidden=max(len(model.A) - len(model.C), 0)))
    # The model's own error shows in a new log's residuals, and must not count against it.
    fitted = {run.states.tobytes() for run in fit.logs}
    unseen = not any(run.states.tobytes() in fitted for run in runs)
    with cores(), np.errstate(all="ignore"):  # an unstable model may overflow
        replay = Replay(fit, runs)
        likelihood, problem, at = replay.likelihood, replay.problem, replay.at
        samples = np.where(problem.unknown, np.nan, likelihood.sensing.by_sensor(likelihood.data.y))
        scored = ~np.isnan(samples) & ~problem.lead_in[:, None]
        informed = likelihood.problem.informed(_unknown_states(replay)) & ~problem.lead_in[:, None]

        def reported(series: Array) -> Array:
            return as_reported(runs, replay.settings, series)

        def judged(series: Array, among: Mask) -> tuple[Array, Array]:
            return reported(replay.in_users_units(series)), fit_percent(samples, series, among)

        smoothed, stderr = map(reported, _smoothed(replay, fit))
        simulated, simulation_fit = judged(_simulated(replay), scored)
        (predicted, prediction_fit), (forecast, forecast_fit) = (
            judged(series, scored & ~np.isnan(series))
            for series in _predictions(replay, informed, horizon)
        )
        residuals = np.where(informed, likelihood.residuals(at), np.nan)
        # What rounding leaves of an exact model is not noise, and testing it would mean nothing.
        tested = residuals * (np.fmax.reduce(np.abs(residuals), axis=0) > 0.01)
        share = unseen / max(fit.equations, 1)
        correlations, whiteness = autocorrelation(tested, allowance=3 * share * fit.unknowns)
        inputs, inflation = problem.drive[:, : problem.m], 1 + share * problem.equations
        with_inputs, independence = input_correlation(
            tested, inputs, problem.step_in_run, inflation
        )
        binding = binding_of(fit)  # a nonlinear plant is not held to its tangent
        linear = not binding or binding.linear
        runaway = (
            runs_away(problem, model.A)
            if linear
            else not np.isfinite(simulation_fit[scored.any(axis=0)]).all()
        )
        return Validation(
            simulated=simulated,
            simulation_fit=simulation_fit,
            predicted=predicted,
            prediction_fit=prediction_fit,
            horizon=horizon,
            forecast=forecast,
            forecast_fit=forecast_fit,
            smoothed=smoothed,
            smoothed_stderr=stderr,
            residuals=reported(residuals),
            autocorrelation=correlations,
            whiteness_p=whiteness,
            input_correlation=with_inputs,
            input_correlation_p=independence,
            held_out=unseen,
            runaway=runaway,
            warnings=(_runaway_warning(horizon),) if runaway else (),
            outliers=replay.outliers,
            model=model,
            logs=runs,
        )


def _unknown_states(replay: Replay) -> int:
    known = replay.plant.pinned.sum() if isinstance(replay.plant, FittedFlow) else 0
    return len(replay.plant.prior) - int(known)


def _simulated(replay: Replay) -> Array:
    # What stands in for the samples beyond a limit holds the first state too.
    whole = Likelihood(
        replace(replay.problem, samples=replay.likelihood.problem.samples), replay.plant
    )
    system = whole.system(replay.at)
    read = readings(system, whole.data, best_simulation(system, whole.data))
    return whole.sensing.averaged(read[:, : replay.problem.sensors])


def _predictions(replay: Replay, informed: Mask, horizon: int) -> tuple[Array, Array]:
    """One step ahead, and `horizon` steps."""
    likelihood, problem = replay.likelihood, replay.problem
    system, data = likelihood.system(replay.at), likelihood.data
    predicted = likelihood.predict(replay.at)
    predicted[~informed.any(axis=1)] = np.nan
    forecast = predicted
    for _ in range(min(horizon - 1, problem.step_in_run.max() + 1)):
        forecast = following(system, data, forecast)
    one, many = (
        likelihood.sensing.by_sensor(readings(system, data, states))
        for states in (predicted, forecast)
    )
    return np.where(informed, one, np.nan), np.where(
        np.roll(informed, horizon - 1, 0), many, np.nan
    )


def _smoothed(replay: Replay, fit: Fit) -> tuple[Array, Array]:
    """The readings and their standard errors, in the user's units."""
    likelihood, sensors = replay.likelihood, replay.problem.sensors
    system = likelihood.system(replay.expected)
    counts = np.sum([np.isfinite(run.states).sum(axis=0) for run in fit.logs], axis=0)
    # The noise that a controller reads is a state, but no part of what a sensor measures.
    read = system.C[:sensors] * (np.arange(len(system.A)) < likelihood.sensing.data.fresh.shape[1])
    found = band(likelihood, replay.expected, read, leverages(fit.unknowns, counts))
    means = found.means + likelihood.data.u @ system.D[:sensors].T
    return replay.in_users_units(means), replay.spread_in_users_units(found.variances)


def _runaway_warning(horizon: int) -> str:
    return (
        "The model is unstable, so its free simulation runs away however good it is. If the plant "
        f"was logged under feedback, judge the model by its residuals and its {horizon}-step "
        "forecast, in which the disturbances grow too."
    )
