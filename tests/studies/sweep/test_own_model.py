from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import sysid
from sysid.studies.rehearsal import Rehearsal

PLANT = sysid.Model([[0.9, 0.1], [-0.1, 0.8]], [[1.0], [0.5]], [2.0, -1.0])


def sweep(fit, **options):
    return sysid.sweep(fit, **{"ratios": 0.5, "seeds": 1, "workers": 1} | options)


def rehearsed(fit, steps=None):
    return Rehearsal.of(fit, steps).cases(np.random.default_rng(0).spawn(1)[0])


@pytest.fixture(scope="module")
def fit(plants):
    """The second sensor was read in every other row."""
    _, x, u = plants.run(steps=200, truth=PLANT, sensor=0.1, process=0.1)
    x[1::2, 1] = np.nan
    return sysid.identify(sysid.Log(x, u, state_names=["cheap", "$lab$"]))


@pytest.mark.slow
def test_the_default_comes_near_the_least_error(fit):
    result = sweep(fit, ratios=[0.2, 1], seeds=12)
    assert result.least_error.dims == result.error.dims == ("ratio", "seed")
    assert result.reached[:, 0].values.tolist() == [0.2, 1]  # more than the log had
    nearness = np.sqrt(((result.error / result.least_error) ** 2).mean("seed"))
    assert nearness.values == pytest.approx(1, abs=0.35)


def test_the_simulation_has_the_inputs_and_the_noise_of_the_fit(fit):
    Q, R = np.array([[0.04, -0.03], [-0.03, 0.09]]), np.array([0.01, 0.25])
    (case,) = rehearsed(replace(fit, process_covariance=Q, sensor_variance=R), steps=10_000)
    x, u, model = case.states, case.log.inputs, fit.model
    np.testing.assert_array_equal(u, np.tile(fit.logs[0].inputs, (50, 1)))
    disturbances = x[1:] - x[:-1] @ model.A.T - u[:-1] @ model.B.T - model.offset
    assert np.cov(disturbances.T) == pytest.approx(Q, rel=0.08)
    assert np.var(case.log.states - x, axis=0) == pytest.approx(R, rel=0.08)


def test_the_other_sensors_stay_as_they_were_logged(fit):
    both = sweep(fit, ratios=0.02)
    assert np.isinf(both.least_error)
    assert both.status == "unidentifiable"
    lab, cheap = (sweep(fit, ratios=0.05, thin=name) for name in ("$lab$", "cheap"))
    assert lab.reached == cheap.reached == 0.05
    assert lab.least_error < sweep(fit, ratios=0.05).least_error
    assert sweep(fit, ratios=1, thin="cheap").least_error > sweep(fit, ratios=1).least_error
    (axes,) = sysid.plot_sweep(lab).axes
    assert axes.get_xlabel().endswith(r"of \$lab\$")


def test_every_effect_is_simulated_as_it_was_logged(plants):
    """With next to no noise, the simulation must give back the log that was fitted."""
    logs = []
    for seed, baseline in enumerate([0, 4]):
        _, x, u = plants.run(steps=130, truth=PLANT, seed=seed, sensor=1e-4)
        y = x + u * [0.5, 0] + baseline
        means = (y[:-2, 1] + y[1:-1, 1] + y[2:, 1]) / 3  # means[t] ends at row t + 2
        logs.append(sysid.Log(np.c_[y[4:-3, 0], means[:-5]], u[7:]))
    form = {"direct": True, "delay": {"u1": 3, "x2": 2}, "average": {"x2": 3}, "baselines": True}
    fit = sysid.identify(logs, **form)
    for case, log in zip(rehearsed(fit), logs, strict=True):
        assert case.log.states[10:] == pytest.approx(log.states[10:], abs=2e-3)
    result = sweep(fit)
    assert result.error < 4 * result.least_error < 1e-3


@pytest.mark.parametrize("pole", [1.0, 1.2], ids=["integrator", "unstable"])
def test_a_plant_logged_under_feedback_is_held_as_it_was(pole):
    rng = np.random.default_rng(0)
    dither, disturbance = rng.standard_normal((2, 400, 1))
    x = sysid.Model([[0.5]], [[1.0]]).simulate(dither + 0.5 * disturbance, [0])
    fit = sysid.identify(sysid.Log(x, (0.5 - pole) * x + dither), noise="process")
    (case,) = rehearsed(fit)
    assert case.states.std() == pytest.approx(x.std(), rel=0.2)
    assert sweep(fit, ratios=1).error < 0.15


def test_an_unstable_plant_whose_controller_the_log_hides_gets_one(fit):
    unstable = replace(fit, model=replace(fit.model, A=1.5 * fit.model.A))
    held = replace(fit.model, A=unstable.model.A + fit.model.B @ Rehearsal.of(unstable).gain)
    assert abs(held.poles[0]) < 1 < abs(unstable.model.poles[0])
    assert not Rehearsal.of(fit).gain.any()
    unreachable = replace(fit, model=replace(fit.model, A=40 * np.eye(2), B=np.zeros((2, 1))))
    with pytest.raises(sysid.InputError, match="overflows"):
        sweep(unreachable)


@pytest.mark.parametrize("sensors", [["a", "b"], ["b"]])
def test_equations_are_fitted_again_and_need_fewer_samples_than_a_free_model(sensors):
    rng = np.random.default_rng(0)
    u = rng.standard_normal((200, 1))
    x = sysid.Model([[0.8, 0], [0.2, 0.8]], [[1.0], [0]]).simulate(u, [0, 0])
    y = (x + 0.05 * rng.standard_normal(x.shape))[:, -len(sensors) :]
    log = sysid.Log(y, u, state_names=sensors, input_names=["u"])
    tanks = sysid.Equations("a[t+1] = (1 - k)*a + g*u\nb[t+1] = (1 - k)*b + k*a")
    result = sweep(sysid.identify(log, structure=tanks), ratios=0.1, seeds=4)
    free = sweep(sysid.identify(log, hidden=2 - len(sensors)), ratios=0.1)
    assert result.unknowns == 2
    assert result.least_error.max() < free.least_error
    assert result.error.median() < 2 * result.least_error.median()


def test_a_clean_fit_is_recovered_exactly(plants):
    _, x, u = plants.run(steps=60, truth=PLANT)
    result = sweep(sysid.identify(sysid.Log(x[:, 0], u), hidden=1), ratios=0.8)
    assert (result.distance, result.least_error) == ("response", 0)
    assert result.error < 1e-8


def test_a_file_resumes_with_the_same_fit_alone(fit, tmp_path):
    first = sweep(fit, out=tmp_path / "s.nc")
    fit.save(tmp_path / "fit.nc")
    loaded = sysid.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(sweep(loaded, out=tmp_path / "s.nc"), first)
    assert sweep(loaded).error == first.error
    with pytest.raises(sysid.InputError, match="thin was"):
        sweep(fit, thin="cheap", out=tmp_path / "s.nc")
    with pytest.raises(sysid.InputError, match="other data"):
        sweep(replace(fit, sensor_variance=2 * fit.sensor_variance), out=tmp_path / "s.nc")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hidden": 1}, "hidden is taken from the fit"),
        ({"noises": 0.1}, "noises is taken from the fit"),
        ({"thin": []}, "thin must name"),
        ({"steps": 1}, "steps must"),
        ({"steps": 10**10}, "fewer steps"),
        ({"ratios": 0.001}, "only the first"),
    ],
)
def test_bad_settings_are_refused(fit, options, message):
    with pytest.raises(sysid.InputError, match=message):
        sweep(fit, **options)


def test_a_longer_rehearsal_keeps_how_the_samples_were_taken(fit):
    log, rows = fit.logs[0], np.arange(200)[:, None]
    accuracy, unlogged = np.where(np.isnan(log.states), 0, [np.nan, 3]), rows == 7
    log = replace(log, times=rows[:, 0], accuracy=accuracy, unlogged=unlogged)
    (case,) = rehearsed(replace(fit, logs=(replace(log, beyond=(rows >= 0) * [-1, 0]),)), 1000)
    assert np.flatnonzero(case.log.unlogged).tolist() == [7, 207, 407, 607, 807]
    assert np.std(case.log.states - case.states, axis=0)[1] == pytest.approx(3, rel=0.1)
    above = case.log.states[:, 0] - np.tile(log.states[:, 0], 5)
    np.testing.assert_array_equal(np.sign(above) - 1, case.log.beyond[:, 0])
