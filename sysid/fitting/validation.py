"""Checking a fit against a log, best one that it has not seen."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from sysid.common.checks import Array, Mask, whole_number
from sysid.common.errors import InputError
from sysid.common.printing import Printed
from sysid.data.log import Log, as_runs, same_step
from sysid.data.model import Model
from sysid.data.names import channel_names
from sysid.data.settings import Settings
from sysid.evidence.bands import smoothed_states
from sysid.fitting.fit import Fit
from sysid.fitting.resources import check_memory, single_blas_thread
from sysid.likelihood.likelihood import Likelihood
from sysid.likelihood.parameters import Parameters
from sysid.likelihood.residuals import autocorrelation, input_correlation
from sysid.likelihood.simulation import (
    best_simulation,
    cut_at_long_gaps,
    fit_percent,
    runs_away,
    simulate,
)
from sysid.posing.problem import Problem, pose
from sysid.posing.scaling import Scaling

_LEAST_NOISE = 1e-12  # a variance in scaled units, so that an exact fit can be filtered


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
    model: Model
    logs: tuple[Log, ...]


def validate(fit: Fit, log: Log | Iterable[Log], *, horizon: int = 10) -> Validation:
    """Simulate and predict `log` with the fitted model, and test what is left over."""
    if not isinstance(fit, Fit):
        raise InputError("validate needs the Fit that identify or load gave, and then a Log.")
    runs, model = as_runs(log), fit.model
    horizon = whole_number("horizon", horizon, least=1)
    _check_match(model, runs[0])
    settings = Settings(offset=fit.settings.offset, hidden=model.hidden)
    check_memory(runs, settings)
    scaling, at = _scaled(fit)
    unscaled = pose(runs, settings)
    problem = scaling.apply(unscaled)
    n, sensors = problem.n, problem.sensors
    leverage = fit.unknowns / max(fit.equations, 1)
    # The model's own error shows in a new log's residuals, and must not count against it.
    fitted = {run.states.tobytes() for run in fit.logs}
    unseen = not any(run.states.tobytes() in fitted for run in runs)
    inflation = 1 + unseen * problem.equations / max(fit.equations, 1)
    samples = unscaled.samples[:, :sensors]

    with single_blas_thread(), np.errstate(all="ignore"):  # an unstable model may overflow
        filterable = cut_at_long_gaps(problem, at.theta)
        likelihood = Likelihood(filterable)
        smoothed, variances = smoothed_states(likelihood, at, leverage)
        predicted = likelihood.predict(at)

        runaway = runs_away(problem, at.theta)
        system, data = likelihood.system(at), Likelihood(problem).data
        simulated = simulate(system, data, smoothed) if runaway else best_simulation(system, data)

        informed = _informed(filterable)
        predicted[~informed.any(axis=1)] = np.nan
        forecast = predicted
        for _ in range(min(horizon - 1, problem.step_in_run.max() + 1)):
            forecast = np.roll(problem.regressors(forecast) @ at.theta.T, 1, axis=0)
            forecast[problem.first] = np.nan
        simulated, predicted, forecast, smoothed = (
            scaling.unscale_states(states)[:, :sensors]
            for states in (simulated, predicted, forecast, smoothed)
        )
        predicted[~informed] = np.nan
        forecast[~np.roll(informed, horizon - 1, axis=0)] = np.nan

        residuals = np.where(informed, likelihood.residuals(at), np.nan)
        # What rounding leaves of an exact model is not noise, and testing it would mean nothing.
        tested = residuals * (np.fmax.reduce(np.abs(residuals), axis=0) > 0.01)
        correlations, whiteness = autocorrelation(tested, allowance=3 * unseen * leverage)
        inputs = problem.drive[:, : problem.m]
        with_inputs, independence = input_correlation(
            tested, inputs, problem.step_in_run, inflation
        )
        return Validation(
            simulated=simulated,
            simulation_fit=fit_percent(samples, simulated, np.isfinite(samples)),
            predicted=predicted,
            prediction_fit=fit_percent(samples, predicted, ~np.isnan(samples + predicted)),
            horizon=horizon,
            forecast=forecast,
            forecast_fit=fit_percent(samples, forecast, ~np.isnan(samples + forecast)),
            smoothed=smoothed,
            smoothed_stderr=(np.sqrt(variances) * scaling.scale[:n])[:, :sensors],
            residuals=residuals,
            autocorrelation=correlations,
            whiteness_p=whiteness,
            input_correlation=with_inputs,
            input_correlation_p=independence,
            held_out=unseen,
            runaway=runaway,
            warnings=(_runaway_warning(horizon),) if runaway else (),
            model=model,
            logs=runs,
        )


def _check_match(model: Model, log: Log) -> None:
    for kind, fitted, given in (
        ("state", model.state_names[: len(model.C)], log.state_names),
        ("input", model.input_names, log.input_names),
    ):
        unnamed = channel_names(kind, None, len(given)) in (fitted, given)
        if len(fitted) != len(given) or (fitted != given and not unnamed):
            raise InputError(
                f"The model has the {kind}s {list(fitted)}, but the log has {list(given)}. Give "
                "the same channels in the same order, or arrays without names."
            )
    if not same_step(model.dt, log.dt):
        raise InputError(
            f"The model has dt={model.dt:g} but the log has dt={log.dt:g}. Give the log the "
            "model's step with dt (--dt)."
        )


def _scaled(fit: Fit) -> tuple[Scaling, Parameters]:
    """The model in units where the fit's own states, hidden ones too, are of order 1."""
    model = fit.model
    trained = pose(fit.logs, Settings(offset=fit.settings.offset, hidden=model.hidden))
    samples = trained.samples.copy()
    samples[:, trained.sensors :] = np.nan_to_num(fit.states[:, trained.sensors :])
    scaling = Scaling.of(replace(trained, samples=samples, hidden=0))
    scale = scaling.scale[: trained.n]
    theta = trained.theta_of(model)
    r = fit.sensor_variance / scale[: trained.sensors] ** 2
    Q = fit.process_covariance / np.outer(scale, scale) + _LEAST_NOISE * np.eye(trained.n)
    return scaling, Parameters(scaling.scale_theta(theta), r, Q.diagonal()).with_covariance(Q)


def _informed(problem: Problem) -> Mask:
    """Where a run has had a sample of this state, and enough in all to fix every state."""
    seen: Mask = ~problem.unknown[:, : problem.sensors]
    before: np.ndarray = np.cumsum(seen, axis=0) - seen
    before -= before[np.arange(len(seen)) - problem.step_in_run]
    return np.logical_and(before > 0, before.sum(axis=1, keepdims=True) >= problem.n)


def _runaway_warning(horizon: int) -> str:
    return (
        "The model is unstable, so its free simulation runs away however good it is. If the plant "
        f"was logged under feedback, judge the model by its {horizon}-step forecast."
    )
