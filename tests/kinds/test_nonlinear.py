"""Equations that are stepped from stamp to stamp, as a user meets them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import sysid
from experiments.benchmark import nonlinear
from experiments.benchmark.nonlinear_plants import PLANTS

ORAL = """dgut/dt = dose - ka*gut
          dc/dt = ka*gut/V - ke*c
          gut(0) = 0; c(0) = 0
          half_time = log(2)/ke
          clearance = V*ke"""


def dosed(seed, V=30.0, noise=0.02):
    """Two doses, by Bateman's formula."""
    t, dose = 0.5 * np.arange(60), np.zeros(60)
    dose[[0, 24]] = 300, 150
    since = np.maximum(t[:, None] - t, 0)
    c = 1.2 / (V * 1.05) * (np.exp(-0.15 * since) - np.exp(-1.2 * since)) @ dose
    c += noise * np.random.default_rng(seed).standard_normal(60)
    return sysid.Log(c, dose, 0.5, state_names=["c"], input_names=["dose"])


def off_by(table, truth):
    found = table.loc[list(truth)]
    return np.abs((found.value - list(truth.values())) / found.stderr).max()


@pytest.fixture(scope="module")
def pendulum():
    plant = PLANTS["pendulum, speed hidden"]
    log, states = plant.logged(0)
    return plant, sysid.identify(log, structure=plant.equations()), states


def test_a_pendulum_with_no_guess(pendulum):
    plant, fit, states = pendulum
    assert (fit.status, fit.warnings, fit.unknowns) == ("converged", (), 3)
    assert off_by(fit.parameters, plant.truth) < 3
    assert np.mean(np.abs(fit.states - states) < 2 * fit.states_stderr) > 0.85
    assert fit.states_stderr[:, 1].max() < 0.1 * states[:, 1].std()
    assert_allclose(np.diag(fit.parameter_covariance), fit.parameters.stderr**2)
    assert "linearisation at the log's mean" in " ".join(str(fit).split())


def test_a_saved_fit_simulates_validates_and_forecasts_the_nonlinear_plant(pendulum, tmp_path):
    plant, fitted, _ = pendulum
    fitted.save(tmp_path / "fit.nc")
    fit, (log, states) = sysid.load(tmp_path / "fit.nc"), plant.logged(1)
    values = fit.parameters.value[list(plant.truth)].tolist()
    expected = plant.path(values, [2.8, 0], log.inputs)
    assert_allclose(
        fit.simulate(log.inputs, {"angle": 2.8, "w": 0})[:, 0], expected[:, 0], atol=1e-4
    )
    assert_allclose(fit.simulate(fit.logs[0].inputs)[:, 0], fit.states[:, 0], atol=0.03)
    check = sysid.validate(fit, log)
    assert np.std(check.simulated[:, 0] - states[:, 0]) < 0.5 * np.nanstd(
        log.states - states[:, :1]
    )
    assert min(check.prediction_fit[0], check.forecast_fit[0]) > 88
    onwards = plant.path(
        values, fit.states[-1], np.vstack([fit.logs[0].inputs[-1], log.inputs[:40]])
    )
    assert_allclose(fit.forecast(log.inputs[:40]).value[:, 0], onwards[1:, 0], atol=5e-3)


def test_the_linearisation_is_the_jacobians(pendulum):
    _, fit, _ = pendulum
    g, c, k = fit.parameters.value[["g", "c", "k"]]
    step = expm(0.05 * np.array([[0, 1, 0], [g, -c, k], [0, 0, 0]]))
    upright = fit.linearize(states={"angle": np.pi, "w": 0}, inputs={"torque": 0})
    assert_allclose(np.hstack([upright.A, upright.B]), step[:2], rtol=1e-9)
    assert_allclose(upright.A @ [np.pi, 0] + upright.offset, [np.pi, 0], atol=1e-9)
    assert_allclose(fit.linearize().A, fit.model.A)
    with pytest.raises(sysid.InputError, match="Did you mean 'angle'"):
        fit.linearize(states={"angel": 0})


def test_doses_a_known_start_and_both_sets_that_fit_alike():
    fit = sysid.identify(dosed(0), structure=sysid.Equations(ORAL, hold={"dose": "impulse"}))
    assert any("Other values fit as well" in text for text in fit.warnings)
    assert_allclose(sorted(fit.parameters.value[["ka", "ke"]]), [0.15, 1.2], rtol=0.02)
    assert off_by(fit.derived, {"clearance": 4.5}) < 3
    assert fit.derived.high.clearance - fit.derived.low.clearance < 0.1
    assert_allclose(fit.states[0], 0, atol=1e-12)
    assert_allclose(
        fit.model.outputs(fit.logs[0].inputs, [0, 0]), fit.simulate(fit.logs[0]), atol=1e-9
    )


def test_a_parameter_for_each_run(tmp_path):
    equations = sysid.Equations(
        ORAL, hold="impulse", per_run=["V"], bounds={"ka": (0.5, None), "ke": (0, 0.5)}
    )
    runs = [dosed(seed, V) for seed, V in enumerate([20, 30, 45])]
    sysid.identify(runs, structure=equations).save(tmp_path / "fit.nc")
    fit = sysid.load(tmp_path / "fit.nc")
    assert fit.settings.equations == equations
    assert off_by(fit.parameters, {"ka": 1.2, "ke": 0.15, "V[0]": 20, "V[1]": 30, "V[2]": 45}) < 3
    assert list(fit.derived.index) == ["half_time", *(f"clearance[{k}]" for k in range(3))]
    assert sysid.validate(fit, runs).simulation_fit[0] > 98


def test_dead_times_need_not_be_whole_steps_and_the_model_holds_them():
    log, truth = nonlinear.column(0, rows=300, pairs=[(0, 0), (1, 0)])
    fit = sysid.identify(log, structure=sysid.Equations(nonlinear.column_text([(0, 0), (1, 0)])))
    assert off_by(fit.parameters, truth) < 3
    steps = np.ones((80, 1)) * (np.arange(80) >= 10)[:, None]
    still = fit.model.outputs(steps, np.zeros(len(fit.model.A)))
    assert_allclose(fit.simulate(steps, [0, 0]), still, atol=1e-9)
    table = fit.step_table()
    assert_allclose(table.dead_time, fit.parameters.value[["L00", "L10"]])
    assert_allclose(table.time_constant, fit.parameters.value[["tau00", "tau10"]], rtol=1e-6)
    assert_allclose(table.dead_time_high, fit.parameters.high[["L00", "L10"]], rtol=1e-3)


def test_a_map_in_discrete_time_with_time_and_no_inputs():
    x, rng = [0.3], np.random.default_rng(0)
    for t in range(119):
        x.append(2.6 * x[-1] * (1 - x[-1]) + 0.1 * np.sin(t / 2) + 0.005 * rng.normal())
    log = sysid.Log(np.where(rng.random(120) < 0.6, x, np.nan), state_names=["x"])
    fit = sysid.identify(log, structure=sysid.Equations("x[t+1] = r*x*(1 - x) + a*sin(t/2)"))
    assert off_by(fit.parameters, {"r": 2.6, "a": 0.1}) < 3
    assert fit.simulate(5).shape == (5, 1)


def test_a_glitch_and_a_controller_are_found_for_a_nonlinear_plant():
    rng, (h, u) = np.random.default_rng(0), np.full((2, 500), 2.0)
    for t in range(499):
        u[t] = 2 - 1.5 * (h[t] - 2) + 0.5 * rng.normal()
        h[t + 1] = h[t] + 0.2 * u[t] - 0.3 * np.sqrt(h[t]) + 0.05 * rng.normal()
    y = np.where(rng.random(500) < 0.5, h + 0.01 * rng.normal(size=500), np.nan)
    y[200] = 3.5
    log = sysid.Log(y, u, state_names=["h"], input_names=["u"])
    fit = sysid.identify(log, structure=sysid.Equations("h[t+1] = h + b*u - a*sqrt(h)"))
    assert np.flatnonzero(fit.outliers).tolist() == [200]
    assert fit.controller.K[0, 0] == pytest.approx(-1.5, abs=0.4)
    assert off_by(fit.parameters, {"a": 0.3, "b": 0.2}) < 3


@pytest.mark.parametrize("right", ["k*log(-1 - x^2)", "1/(x - x) + k"])
def test_equations_with_no_value_anywhere_are_refused(right):
    log = sysid.Log(np.arange(20.0), state_names=["x"])
    with pytest.raises(sysid.InputError, match=r"Line 1 .*guess"):
        sysid.identify(log, structure=sysid.Equations(f"x' = {right}"))


def test_equations_with_no_parameters_only_estimate_the_noise():
    u = np.random.default_rng(0).normal(size=(80, 1))
    x = sysid.Model([[np.exp(-1)]], [[1 - np.exp(-1)]]).simulate(u, [0])
    fit = sysid.identify(
        sysid.Log(x + 0.05 * u[::-1], u), structure=sysid.Equations("x1' = u1 - x1; x1(0) = 0")
    )
    assert_allclose(sysid.validate(fit, fit.logs).simulated, x, atol=1e-9)
    assert fit.step_table().time_constant.item() == pytest.approx(1)
    assert fit.observer().forecast(u[:2]).stderr.max() < 1
    assert_allclose(fit.draws(1)[0].A, fit.model.A)


@pytest.mark.parametrize("level", [0, 100, 300, 101325])
def test_the_origin_of_a_state_changes_nothing(level):
    rng, x = np.random.default_rng(0), [0.0]
    for u in (inputs := rng.normal(size=15).repeat(10)):
        x.append(
            solve_ivp(lambda _, x, u=u: u / 2 - 0.1 * x - 0.3 * x**3, (0, 1), x[-1:], rtol=1e-8).y[
                0, -1
            ]
        )
    log = sysid.Log(level + np.array(x[:-1]) + 0.02 * rng.normal(size=150), inputs)
    text = f"x1' = b*u1 - a*(x1 - {level}) - c*(x1 - {level})^3"
    fit = sysid.identify(log, structure=sysid.Equations(text))
    assert (fit.status, fit.warnings) == ("converged", ())
    assert_allclose(fit.parameters.value[["a", "b", "c"]], [0.1, 0.5, 0.3], rtol=0.1)


def test_an_impulse_under_a_power_is_refused():
    equations = sysid.Equations("x1' = b*u1^2 - a*x1", hold={"u1": "impulse"})
    with pytest.raises(sysid.InputError, match="'u1' takes no time"):
        sysid.identify(sysid.Log(np.arange(9.0), np.arange(9.0)), structure=equations)


def test_a_log_to_simulate_must_have_the_fits_inputs_and_step():
    log = sysid.lqr_case(n=2, m=2, steps=41).log
    fit = sysid.identify(replace(log, input_names=["a", "b"]))
    for change, message in (({"input_names": ["b", "c"]}, "same channels"), ({"dt": 5}, "dt=1")):
        with pytest.raises(sysid.InputError, match=message):
            fit.simulate(replace(log, **change))


def test_sensors_that_read_no_state_as_it_is():
    u = np.random.default_rng(0).normal(size=(100, 1))
    y = sysid.Model([[0.8]], [[1.5]]).simulate(u, [0]) + 0.01 * u[::-1]
    fit = sysid.identify(sysid.Log(y, u), structure=sysid.Equations("z[t+1] = a*z + u1; x1 = k*z"))
    assert_allclose(fit.parameters.value[["a", "k"]], [0.8, 1.5], rtol=0.01)


@pytest.mark.parametrize("name", nonlinear.LEAST_SQUARES)
def test_measured_logs_reach_their_least_squares(shared_data, name):
    fit, squares, least = nonlinear.least_squares_fit(shared_data, name)
    assert fit.status == "converged"
    assert squares == pytest.approx(least, rel=1e-4)


def test_pooled_doses_reach_the_same_optimum_with_or_without_a_tight_bound(shared_data):
    table = pd.read_csv(shared_data / "nonlinear" / "theophylline.csv")
    runs = [
        sysid.Log(one[["conc"]], one[["Dose"]], times=one.Time)
        for _, one in table.groupby("Subject")
    ]
    text, guess = nonlinear.LEAST_SQUARES["theophylline"][0], {"ka": 1.5, "ke": 0.08, "V": 0.5}
    loose, tight = (
        sysid.identify(
            runs, structure=sysid.Equations(text, guess=guess, bounds=bounds), robust=False
        )
        for bounds in ({}, {"ka": (0.8, 3), "ke": (0.03, 0.2)})
    )
    assert loose.log_likelihood > tight.log_likelihood - 0.5


def test_a_right_guess_is_not_lost_over_runs_whose_first_states_are_open(shared_data):
    runs = []
    for _, one in pd.read_csv(shared_data / "nonlinear" / "theophylline.csv").groupby("Subject"):
        c, dose = np.full(252, np.nan), 10 * one.Dose.iloc[0] * (np.arange(252) == 0)
        c[np.rint(10 * one.Time).astype(int)] = one.conc
        runs.append(sysid.Log(c, dose, 0.1, state_names=["c"], input_names=["dose"]))
    text, guess = "g' = dose - ka*g; c' = ka*g/V - ke*c", {"ka": 1.5, "ke": 0.08, "V": 0.5}
    loose, tight = (
        sysid.identify(runs, structure=sysid.Equations(text, guess=guess, bounds=bounds))
        for bounds in ({}, {"ka": (1, 2), "V": (0.3, 0.7)})
    )
    assert loose.log_likelihood > tight.log_likelihood - 0.5
    assert off_by(loose.parameters, guess) < 2


def test_the_first_sample_of_a_decay_is_no_glitch():
    rng, t = np.random.default_rng(0), 0.5 * np.arange(25)
    runs = [
        sysid.Log(1 / (1 / rng.uniform(1, 5) + 0.3 * t) + 0.03 * rng.normal(size=25), dt=0.5)
        for _ in range(40)
    ]
    fit = sysid.identify(runs, structure=sysid.Equations("x1' = -k*x1^n"))
    assert fit.warnings == ()
    assert off_by(fit.parameters, {"k": 0.3, "n": 2}) < 3


@pytest.mark.slow
@pytest.mark.parametrize(("form", "most"), [("square roots", 0.68), ("overflow", 0.42)])
def test_cascaded_tanks(shared_data, form, most):
    assert nonlinear.tanks_error(shared_data, form, noise="measurement")[0] < most


@pytest.mark.slow
def test_the_drive(shared_data):
    fit = nonlinear.drive_fit(shared_data)
    assert fit.status == "converged"
    assert_allclose(fit.parameters.value[["M", "Fv", "Fc"]], [95.11, 203.5, 20.39], rtol=0.03)


@pytest.mark.slow
def test_simulated_plants_need_no_guess():
    errors = [
        off_by(
            sysid.identify(plant.logged(seed)[0], structure=plant.equations()).parameters,
            plant.truth,
        )
        for plant in PLANTS.values()
        for seed in (100, 101)
    ]
    assert np.mean(np.less(errors, 4)) >= 0.9


@pytest.mark.slow
def test_a_column_with_six_dead_times():
    log, truth = nonlinear.column(0)
    assert (
        off_by(
            sysid.identify(log, structure=sysid.Equations(nonlinear.column_text())).parameters,
            truth,
        )
        < 3.3
    )
