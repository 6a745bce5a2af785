"""Responses, continuous time, forecasts and exports, against python-control and differences."""

from dataclasses import replace

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat
from scipy.linalg import logm

import sysid

PLANT = sysid.Model([[0.8, 0.3], [-0.3, 0.8]], [[1, 0], [0.5, 20]], [3, -1], dt=0.5)


def logged(seed, steps=200):
    rng = np.random.default_rng(seed)
    u = rng.standard_normal((steps, 2)) * [1, 0.05]
    drive = np.hstack([np.roll(u[:, :1], 2), u[:, 1:]]) @ PLANT.B.T + rng.normal(0, 0.2, (steps, 2))
    x = sysid.Model(PLANT.A, np.eye(2), PLANT.offset).simulate(drive, [0, 0])
    return x + rng.normal(0, 0.2, x.shape), u


@pytest.fixture(scope="module")
def fit():
    return sysid.identify(sysid.Log(*logged(0), 0.5), delay={"u1": 2}, direct=True)


def propagated(fit, function):
    """Standard errors, by differences in each entry of A, B, the offset, C and D."""
    model = fit.model
    joint = np.block(
        [[model.A, model.B, model.offset[:, None]], [model.C, model.D, np.zeros((2, 1))]]
    )

    def at(M):
        return function(
            sysid.Model(
                M[:2, :2], M[:2, 2:4], M[:2, 4], 0.5, C=M[2:, :2], D=M[2:, 2:4], delay=[2, 0]
            )
        )

    steps = 1e-6 * np.eye(joint.size).reshape(-1, *joint.shape)
    slopes = np.array([(at(joint + step) - at(joint - step)) / 2e-6 for step in steps])
    return np.sqrt(np.einsum("a...,ab,b...->...", slopes, fit.fitted.model_covariance, slopes))


def test_step_responses_and_their_errors(fit):
    def theirs(model):
        return np.moveaxis(control.step_response(model.to_control(), 0.5 * np.arange(9)).y, 2, 0)

    ours = fit.step_response(8)
    assert_allclose(ours.value, theirs(fit.model), atol=1e-12)
    assert_allclose(ours.stderr, propagated(fit, theirs), rtol=1e-5, atol=1e-9)
    assert_allclose(ours.high - ours.low, 2 * 1.966 * ours.stderr, rtol=1e-3)


def test_frequency_responses_and_their_errors(fit):
    frequencies = np.array([0.1, 0.7, 3.0])

    def theirs(model):
        return np.moveaxis(model.to_control()(np.exp(0.5j * frequencies)), 2, 0)

    ours = fit.frequency_response(frequencies)
    assert_allclose(ours.magnitude * np.exp(1j * np.radians(ours.phase)), theirs(fit.model))
    assert_allclose(ours.magnitude_stderr, propagated(fit, lambda m: abs(theirs(m))), rtol=1e-5)
    turns = propagated(fit, lambda model: np.angle(theirs(model), deg=True))
    assert_allclose(ours.phase_stderr, turns, rtol=1e-5)
    with pytest.raises(sysid.InputError, match="Nyquist"):
        fit.frequency_response([7.0])


def test_continuous_matrices_and_their_errors(fit):
    def theirs(model):
        top = np.column_stack([model.A, model.B, model.offset])
        return logm(np.vstack([top, np.eye(3, 5, 2)]))[:2] / 0.5

    ours = fit.continuous()
    for found, expected in ((ours, theirs(fit.model)), (ours.stderr, propagated(fit, theirs))):
        assert_allclose(np.column_stack([found.A, found.B, found.offset]), expected, rtol=1e-5)
    assert_allclose(ours.stderr.D, fit.stderr.D)


def test_natural_frequency_and_damping(fit):
    def theirs(model):
        return np.array(control.damp(replace(model, delay=0).to_control(), doprint=False)[:2])[:, 0]

    pole = fit.pole_intervals().iloc[0]
    ours = pole[["natural_frequency", "damping"]].to_numpy()
    assert_allclose(ours, theirs(fit.model))
    halves = pole[["natural_frequency_high", "damping_high"]].to_numpy() - ours
    assert_allclose(halves, 1.966 * propagated(fit, theirs), rtol=1e-3)
    assert "natural frequency" in repr(fit)


def test_the_kalman_gain(fit):
    noises = fit.process_covariance, np.diag(fit.sensor_variance)
    theirs = control.dlqe(fit.model.A, np.eye(2), fit.model.C, *noises)[0]
    assert_allclose(fit.kalman_gain, theirs, rtol=1e-6, atol=1e-8)


def test_a_forecast_goes_on_from_the_last_state(fit):
    future = np.random.default_rng(1).standard_normal((6, 2))
    outputs = replace(fit.model, delay=0).outputs
    inputs = np.vstack([fit.logs[0].inputs, future])
    acting = np.column_stack([inputs[-9:-2, 0], inputs[-7:, 1]])
    ahead = fit.forecast(pd.DataFrame(future[:, ::-1], columns=["u2", "u1"]))
    assert_allclose(ahead.value, outputs(acting, fit.states[-1])[1:], atol=1e-6)
    assert_allclose(ahead.time, 0.5 * np.arange(1, 7))
    with pytest.raises(sysid.InputError, match="a column for each"):
        fit.forecast(np.ones((5, 3)))


def test_forecast_bands_cover_even_where_the_models_error_rules():
    inside = []
    for seed in range(25):
        y, u = logged(seed, 110)
        jolt = np.zeros((10, 2))
        jolt[:, 1] = 2  # forty times the inputs that were logged
        y[100:] += replace(PLANT, offset=None).simulate(jolt, [0, 0])
        fit = sysid.identify(sysid.Log(y[:100], u[:100]), delay={"u1": 2})
        ahead = fit.forecast(u[100:] + jolt)
        inside.append((ahead.low <= y[100:]) & (y[100:] <= ahead.high))
    assert 0.87 < np.mean(inside) < 0.995


def test_an_unstable_model_with_no_inputs_is_forecast_far_ahead():
    fit = sysid.identify(sysid.Log(1.1 ** np.arange(30)), offset=False)
    assert_allclose(fit.forecast(200).value[:, 0], 1.1 ** np.arange(30, 230), rtol=1e-5)


def test_the_mat_file_holds_the_model(fit, tmp_path):
    fit.to_matlab(tmp_path / "model.mat")
    found = loadmat(tmp_path / "model.mat")
    assert (tmp_path / "model.mat").read_bytes().startswith(b"MATLAB 5.0 MAT-file")
    for name in "ABCD":
        assert_allclose(found[name], getattr(fit.model, name))
    assert_allclose(found["K"], fit.kalman_gain)
    assert (found["Ts"].item(), found["InputDelay"].tolist()) == (0.5, [[2.0], [0.0]])
    assert [cell.item().item() for cell in found["InputName"]] == ["u1", "u2"]


def test_the_plots_draw_the_responses_and_their_bands(fit):
    (panel,) = sysid.plot_steps(fit, 8, states="x2", inputs="u1").axes
    expected = fit.step_response(8).sel(state="x2", input="u1")
    assert_allclose(panel.lines[0].get_ydata(), expected.value)
    assert panel.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        expected.high.max()
    )
    gain, phase = sysid.plot_bode(fit, [0.1, 1], states="x1", inputs="u2").axes
    expected = fit.frequency_response([0.1, 1]).sel(state="x1", input="u2")
    assert_allclose(gain.lines[0].get_ydata(), expected.magnitude)
    assert_allclose(phase.lines[0].get_ydata(), expected.phase)
