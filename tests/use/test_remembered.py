"""Each use of a fit knows what the fit knew: its controller, clock, names and limits."""

import os
import signal
import threading
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import sysid

ROOM = sysid.Model([[0.7]], [[1.5, -0.4]], state_names=["T"], input_names=["heat", "door"])
TANK = sysid.Equations("level' = b*pump - k*sqrt(level)")


def room(seed, rows=200):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(0, 5, (rows // 5, 2)), 5, axis=0)
    y = ROOM.simulate(u, [0]) + 0.05 * rng.normal(size=(rows, 1))
    return sysid.Log(y, u, state_names=ROOM.state_names, input_names=ROOM.input_names)


def tank(**clock):
    rng = np.random.default_rng(3)
    u, level = np.repeat(rng.uniform(1, 3, 12), 8), [2.0]
    for pump in u[:-1]:
        step = solve_ivp(lambda t, h, q=pump: 0.3 * q - 0.4 * np.sqrt(h), (0, 1), level[-1:])
        level.append(step.y[0, -1])
    y = np.array(level) + 0.01 * rng.normal(size=len(u))
    return sysid.Log(y, u, state_names=["level"], input_names=["pump"], **clock)


@pytest.fixture(scope="module")
def tank_fit():
    return sysid.identify(tank(dt=30, time_unit="s"), structure=TANK)


def test_a_forecast_reads_the_controller_on_the_logged_rows():
    """The plant is unstable, so only the inputs tell where it went after the last sample."""
    rng, x, u = np.random.default_rng(5), np.zeros(602), np.zeros(601)
    for t in range(601):
        u[t] = -0.9 * x[t] + 0.2 * rng.normal()
        x[t + 1] = 1.3 * x[t] + u[t] + 0.3 * rng.normal()
    y = np.where(rng.random(600) < 0.5, x[:600] + 0.02 * rng.normal(size=600), np.nan)
    y[570:] = np.nan
    ahead = sysid.identify(sysid.Log(y, u[:600])).forecast(u[600:])
    assert ahead.stderr.item() < 0.6
    assert abs(ahead.value.item() - x[600]) < 3 * ahead.stderr.item()


def test_a_log_in_another_unit_of_time_is_converted(tank_fit):
    in_minutes = tank(dt=0.5, time_unit="min")
    assert sysid.validate(tank_fit, in_minutes).simulation_fit[0] > 95
    assert_allclose(tank_fit.simulate(in_minutes), tank_fit.simulate(tank_fit.logs[0]))


@pytest.mark.parametrize("labels", [["door", "heat"], ["DOOR", "Heat"], ["door (1)", "heat [kW]"]])
def test_labelled_columns_are_matched_by_name(labels):
    fit, u = sysid.identify(room(0)), room(1).inputs[:9]
    table = pd.DataFrame(u[:, ::-1], columns=labels)
    assert_allclose(fit.simulate(table), fit.simulate(u))
    assert_allclose(fit.forecast(table).value, fit.forecast(u).value)
    assert_allclose(fit.model.outputs(table, [1]), fit.model.outputs(u, [1]))
    swapped = replace(room(1), inputs=room(1).inputs[:, ::-1], input_names=labels)
    assert_allclose(sysid.validate(fit, swapped).simulated, sysid.validate(fit, room(1)).simulated)


def test_labels_that_match_nothing_are_refused():
    fit = sysid.identify(room(0))
    with pytest.raises(sysid.InputError, match="none of them is 'door'"):
        fit.simulate(pd.DataFrame({"window": [1.0], "heat": [2.0]}))


def test_a_table_of_accuracies_is_matched_by_name():
    states = pd.DataFrame(np.eye(3, 2), columns=["a", "b"])
    accuracy = pd.DataFrame({"b": [2.0] * 3, "a": [1.0] * 3})
    assert sysid.Log(states, accuracy=accuracy).accuracy[0].tolist() == [1, 2]


def floored(log, floor, **stated):
    return replace(log, states=np.maximum(log.states, floor), **stated)


def test_validation_and_sweeps_keep_the_sensors_limits():
    floor = np.quantile(room(0).states, 0.7)
    fit = sysid.identify(floored(room(0), floor, limits={"T": (floor, None)}))
    assert sysid.validate(fit, floored(room(1), floor)).simulation_fit[0] > 90

    options = {"ratios": [1], "workers": 1, "progress": False}
    censored = sysid.sweep(fit, seeds=12, **options)
    whole = sysid.sweep(sysid.identify(room(0)), seeds=1, **options)
    assert censored.least_error.mean() > 2 * whole.least_error.item()
    assert censored.error.mean() / censored.least_error.mean() == pytest.approx(1, abs=0.4)


def test_simulate_takes_each_runs_own_parameters():
    t, rng = np.arange(12.0), np.random.default_rng(0)

    def patient(volume):
        c = 60 / volume * np.exp(-0.3 * t) + 0.01 * rng.normal(size=12)
        return sysid.Log(np.where(t > 0, c, np.nan), 60.0 * (t == 0))

    body = sysid.Equations("x1' = u1/V - k*x1; x1(0) = 0", hold="impulse", per_run=["V"])
    runs = [patient(volume) for volume in (3, 6, 12)]
    fit, decay = sysid.identify(runs, structure=body), np.exp(-0.3)
    assert_allclose([fit.simulate(run)[1, 0] for run in runs], np.r_[20, 10, 5] * decay, rtol=0.01)
    assert fit.simulate(runs[0].inputs, run=2)[1, 0] == pytest.approx(5 * decay, rel=0.01)
    assert fit.simulate(patient(4))[1, 0] == pytest.approx(10 * decay, rel=0.01)  # the median's


def test_a_late_sample_adds_to_the_one_on_its_row():
    fit = sysid.identify(room(0))
    once, twice = fit.observer(), fit.observer()
    once.update([np.nan], [1, 1])
    twice.update([3.0], [1, 1])
    for observer in (once, twice):
        observer.update([3.0], [1, 1], age={"T": 1})
    assert twice.stderr[0] / once.stderr[0] == pytest.approx(np.sqrt(0.5), rel=0.1)


@pytest.mark.parametrize("level", [0, -1])
def test_no_linearisation_is_given_outside_a_roots_domain(tank_fit, level):
    with pytest.raises(sysid.InputError, match="no finite slope"):
        tank_fit.linearize(states={"level": level})


@pytest.mark.parametrize("structure", [None, sysid.Equations("T' = a*heat + b*door - k*T")])
def test_a_sensor_that_is_always_beyond_its_limit_is_refused(structure):
    hidden = floored(room(0), 100, limits={"T": (100, None)})
    with pytest.raises(sysid.InputError, match="'T' lies at or beyond its limit"):
        sysid.identify(hidden, structure=structure)


def test_one_such_run_among_others_only_gives_bounds():
    limits = {"T": (2, None)}
    cold = replace(room(1), states=np.full((200, 1), 2.0), inputs=0.01 * room(1).inputs)
    fit = sysid.identify([floored(room(0), 2, limits=limits), replace(cold, limits=limits)])
    assert_allclose(fit.model.B, ROOM.B, rtol=0.02)


@pytest.mark.parametrize("wait", [0.05, 0.13, 0.21])
def test_ctrl_c_in_a_nonlinear_fit_is_a_keyboard_interrupt(tank_fit, wait):
    def fit_for_ever():
        threading.Timer(wait, os.kill, (os.getpid(), signal.SIGINT)).start()
        while True:
            sysid.identify(tank_fit.logs * 30, structure=TANK)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            fit_for_ever()
    finally:
        signal.signal(signal.SIGINT, before)
