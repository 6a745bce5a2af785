"""Putting a fit to work. Only the use is timed, and not the fit."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import sysid
from experiments.benchmark.nonlinear_plants import PLANTS
from experiments.scorecard.lines.sampling import JITTER
from experiments.scorecard.plants import in_continuous_time, lag_with_dead_time, open_loop
from experiments.scorecard.registry import line
from experiments.scorecard.scores import band_scores, interval_scores, rms

TRAINING = 400  # rows
OBSERVED = 2000
SETTLING = 20  # rows in which an observer is not scored


def trained(plant):
    return sysid.identify(plant.log(slice(TRAINING)), auto=False)


@line(cases=16)
def validate(seed, clock):
    """The scores and the smoothed states of 20,000 new rows."""
    plant = open_loop(seed, 3, 2, TRAINING + 20_000)
    fit, later = trained(plant), plant.log(slice(TRAINING, None))
    with clock:
        check = sysid.validate(fit, later)
    scores = band_scores(plant.states[TRAINING:], check.smoothed, check.smoothed_stderr)
    return scores | {"fit, %": check.simulation_fit}


@line(cases=100)
def forecast(seed, clock):
    """The samples of the 100 rows that follow the log."""
    plant = open_loop(seed, 2, 1, TRAINING + 100)
    fit, later = trained(plant), plant.samples[TRAINING:]
    with clock:
        ahead = fit.forecast(plant.inputs[TRAINING:])
    seen = np.isfinite(later)
    value, low, high = (ahead[name].to_numpy()[seen] for name in ("value", "low", "high"))
    return {"error": rms(value - later[seen]), **interval_scores(later[seen], low, high)}


def observer_scores(clock, fit, log, states):
    observer, estimates, errors = fit.observer(), [], []
    with clock:
        for row, (samples, inputs) in enumerate(zip(log.states, log.inputs, strict=True)):
            if log.times is None:
                observer.update(samples, inputs)
            else:
                observer.update(samples, inputs, time=log.times[row] - log.times[0])
            estimates.append(observer.states)
            errors.append(observer.stderr)
    settled = slice(SETTLING, None)
    return band_scores(states[settled], np.array(estimates[settled]), np.array(errors[settled]))


def observe_later_rows(clock, plant):
    later = slice(TRAINING, None)
    return observer_scores(clock, trained(plant), plant.log(later), plant.states[later])


@line(cases=8, rows=OBSERVED)
def observer_grid(seed, clock):
    """3 states, row by row."""
    return observe_later_rows(clock, open_loop(seed, 3, 2, TRAINING + OBSERVED))


@line(cases=6, rows=OBSERVED)
def observer_exact_times(seed, clock):
    """2 states, at uneven times."""
    plant = in_continuous_time(seed, 2, 1, TRAINING + OBSERVED, jitter=JITTER)
    return observe_later_rows(clock, plant)


@line(cases=6, rows=OBSERVED)
def observer_equations(seed, clock):
    """A pendulum whose speed is hidden."""
    plant = PLANTS["pendulum, speed hidden"]
    whole, states = replace(plant, rows=TRAINING + OBSERVED).logged(seed)
    first, later = (
        replace(whole, states=whole.states[rows], inputs=whole.inputs[rows])
        for rows in (slice(TRAINING), slice(TRAINING, None))
    )
    fit = sysid.identify(first, structure=plant.equations(), auto=False)
    return observer_scores(clock, fit, later, states[TRAINING:])


@line(cases=40)
def step_table(seed, clock):
    """The gain, dead time and time constant of a lag, from its equations."""
    truth, log = lag_with_dead_time(seed)
    lag = sysid.Equations("dy/dt = (K*u(t - L) - y)/tau", guess=truth)
    fit = sysid.identify(log, structure=lag, auto=False)
    with clock:
        row = fit.step_table().iloc[0]
    wanted = np.array([truth["K"], truth["L"], truth["tau"]])
    value, low, high = (
        np.array([row[name + end] for name in ("gain", "dead_time", "time_constant")], float)
        for end in ("", "_low", "_high")
    )
    return {"error": rms(value / wanted - 1), **interval_scores(wanted, low, high, wanted)}


@line(cases=40)
def draws(seed, clock):
    """The middle 95% of the gains of 1,000 drawn models."""
    plant = open_loop(seed, 3, 2, TRAINING)
    fit = trained(plant)
    with clock:
        models = fit.draws(1000, seed)
    low, high = np.quantile([model.gains for model in models], [0.025, 0.975], axis=0)
    return interval_scores(plant.truth.gains, low, high, rms(plant.truth.gains))


@line(cases=6)
def save_and_load(seed, clock):
    """A fit of 5,000 rows. The error is the change in its forecast and its states."""
    plant = open_loop(seed, 3, 2, 5000)
    fit = sysid.identify(plant.log(), auto=False)
    with tempfile.TemporaryDirectory() as folder, clock:
        fit.save(Path(folder) / "fit.nc")
        loaded = sysid.load(Path(folder) / "fit.nc")
    before, after = (one.forecast(plant.inputs[:10])["high"].to_numpy() for one in (fit, loaded))
    return {"error": rms(after - before) + rms(loaded.states - fit.states)}
