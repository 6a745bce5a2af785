"""Identifiability, intervals and validation."""

import numpy as np
import pytest

import sysid
from experiments.benchmark import trust

BOTH = pytest.mark.parametrize("noise", [0.0, 0.02])


def said(fit, *words):
    return any(all(word in warning for word in words) for warning in fit.warnings)


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("steps", [21, 29])
def test_no_more_equations_than_unknowns_is_never_success(refine, steps):
    fit = sysid.identify(sysid.lqr_case(n=4, m=2, steps=steps).log, refine=refine)
    assert (fit.status, fit.identifiable) == ("unidentifiable", False)
    assert said(fit, "too few samples", f"{steps - 1} equations for 28 unknowns")


@BOTH
def test_a_constant_input_is_named_and_spoils_only_its_own_entries(plants, noise):
    truth, x, u = plants.run(sensor=noise)
    log = sysid.Log(plants.every(3, x), np.c_[u, np.full(400, 0.3)], input_names=["a", "b", "fan"])
    fit = sysid.identify(log)
    assert (fit.status, fit.identifiable) == ("unidentifiable", False)
    assert said(fit, "'fan' is constant")
    assert np.isinf(fit.stderr.B[:, 2]).all()
    assert np.isinf(fit.stderr.offset).all()
    np.testing.assert_array_less(np.abs(fit.model.A - truth.A), 4 * fit.stderr.A + 1e-9)
    assert np.isfinite(fit.stderr.A).all()
    assert sysid.identify(log, offset=False).identifiable


@BOTH
def test_collinear_inputs_are_named(plants, noise):
    _, x, u = plants.run(sensor=noise)
    fit = sysid.identify(sysid.Log(plants.every(3, x), np.c_[u, 1 - 2 * u[:, 0]]))
    assert not fit.identifiable
    assert said(fit, "'u1', 'u3' are collinear")


@pytest.mark.parametrize(("sensor", "every"), [(0.0, 1), (0.02, 1), (0.0, 3)])
def test_feedback_with_no_dither_is_named(plants, sensor, every):
    closed = sysid.Model([[0.6, 0.2], [-0.1, 0.7]], np.empty((2, 0)))
    _, x, _ = plants.run(truth=closed, process=0.2)
    y = x + sensor * np.random.default_rng(1).standard_normal(x.shape)
    fit = sysid.identify(sysid.Log(plants.every(every, y), y @ [[-0.5], [0.3]]))
    assert not fit.identifiable
    assert said(fit, "'u1'", "feedback with no dither")


@BOTH
@pytest.mark.parametrize("hold", [4, 1])
def test_regular_samples_fix_only_a_power_of_A_unless_the_inputs_vary_between(plants, noise, hold):
    inputs = np.repeat(np.random.default_rng(0).standard_normal((400 // hold, 2)), hold, axis=0)
    plant = sysid.Model([[0.9, 0.1], [0, 0.8]], np.eye(2))
    _, x, u = plants.run(truth=plant, inputs=inputs, sensor=noise)
    fit = sysid.identify(sysid.Log(plants.every(4, x), u))
    assert said(fit, "fixes A^4 but not A") == (hold == 4) == (not fit.identifiable)
    assert sysid.model_error(fit.model, plant) < 0.02


def test_bounds_can_settle_which_root_it_is(plants):
    _, x, u = plants.run(steps=41, truth=sysid.Model([[0.9]], offset=[1]))
    log = sysid.Log(plants.every(2, x), u)
    assert not sysid.identify(log).identifiable
    assert sysid.identify(log, structure=sysid.Structure(A_bounds=(0, None))).identifiable


def test_a_state_that_never_moves_is_named(plants):
    _, x, u = plants.run()
    fit = sysid.identify(sysid.Log(np.c_[x, np.full(400, 7.0)], u))
    assert not fit.identifiable
    assert said(fit, "effect of 'x4'")


@pytest.mark.slow
def test_fitting_the_controller_reduces_the_bias_of_feedback_from_unlogged_states():
    cases = [
        sysid.lqr_case(n=4, m=2, process_noise=0.01, sensor_noise=0.02, seed=seed)
        for seed in range(4)
    ]

    def mean_error(**options):
        return np.mean(
            [
                sysid.model_error(sysid.identify(case.log, **options).model, case.truth)
                for case in cases
            ]
        )

    assert mean_error() < 0.7 * mean_error(feedback=False)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["open loop, both noises", "LQR, sensor noise"])
def test_intervals_cover_about_as_often_as_they_say(family):
    shares = [trust.covered(trust.FAMILIES[family](seed)) for seed in range(60)]
    assert 0.92 <= np.mean([list(share.values()) for share in shares]) <= 0.98


def test_the_smoothed_states_bands_cover_the_true_states():
    case = trust.FAMILIES["open loop, both noises"](0)
    fit = sysid.identify(case.log)
    inside = np.abs(fit.states - case.states) < 1.96 * fit.states_stderr
    assert 0.9 < inside[np.isnan(case.log.states)].mean() < 0.98


def test_an_exact_model_simulates_a_new_run_from_its_estimated_first_state(plants):
    truth, x, u = plants.run()
    fit = sysid.identify(sysid.Log(plants.every(3, x), u))
    _, x, u = plants.run(seed=1, truth=truth)
    gappy = plants.cells(0.3, x)
    gappy[0] = np.nan
    check = sysid.validate(fit, sysid.Log(gappy, u))
    np.testing.assert_allclose(check.simulated, x, atol=1e-5)
    np.testing.assert_allclose([check.simulation_fit, check.prediction_fit], 100, atol=1e-3)


def test_predictions_and_forecasts_use_only_earlier_rows(plants):
    _, x, u = plants.run(process=0.3)
    fit = sysid.identify(sysid.Log(x, u), noise="process")
    check, model = sysid.validate(fit, sysid.Log(x, u), horizon=3), fit.model
    np.testing.assert_allclose(
        check.predicted[1:], (x @ model.A.T + u @ model.B.T + model.offset)[:-1], atol=1e-9
    )
    np.testing.assert_allclose(check.forecast[50], model.simulate(u[47:51], x[47])[-1], atol=1e-9)
    assert np.isnan(check.forecast[:3]).all()
    assert (check.prediction_fit > check.simulation_fit).all()


def test_the_residual_tests_pass_the_right_model_and_catch_a_missing_lag(plants):
    plant = sysid.Model([[0.7, 0.5], [0, 0.8]], [[0.2], [1]])
    train, test = (
        sysid.Log(plants.cells(0.7, x[:, :1]), u)
        for _, x, u in (
            plants.run(steps=1000, seed=seed, truth=plant, sensor=0.1) for seed in (0, 1)
        )
    )
    short, right = (sysid.identify(train, hidden=hidden) for hidden in (0, 1))
    assert said(short, "not white")
    assert not right.warnings
    wrong, good = sysid.validate(short, test), sysid.validate(right, test)
    assert max(wrong.whiteness_p[0], wrong.input_correlation_p[0, 0]) < 1e-6
    assert min(good.whiteness_p[0], good.input_correlation_p[0, 0]) > 0.01


def test_an_unstable_plant_is_judged_by_its_forecast():
    case = sysid.lqr_case(n=4, m=3, every=2, sensor_noise=1e-4)
    check = sysid.validate(sysid.identify(case.log), case.log, horizon=5)
    assert check.runaway
    assert "5-step forecast" in check.warnings[0]
    assert check.forecast_fit.min() > 99 > 0 > check.simulation_fit.max()


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"state_names": ["b", "c"]}, "same channels"), ({"dt": 2.0}, "dt=2")],
)
def test_a_log_of_other_channels_or_another_step_is_refused(plants, options, cause):
    _, x, u = plants.run(2, 1)
    fit = sysid.identify(sysid.Log(x, u, state_names=["a", "b"]))
    with pytest.raises(sysid.InputError, match=cause):
        sysid.validate(fit, sysid.Log(x, u, **options))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("hidden", [0, 1])
def test_a_clean_log_that_leaves_a_state_free_is_not_exact(plants, hidden, seed):
    _, x, u = plants.run(truth=sysid.Model([[0.9, 0.05], [0.02, 0.97]], [[0.2], [0]]), seed=seed)
    if not hidden:
        x[np.setdiff1d(np.arange(400), [30, 390]), 1] = np.nan
    assert sysid.identify(sysid.Log(x, u), hidden=hidden).status == "unidentifiable"


def test_sensors_that_take_turns_cannot_tell_a_free_response_from_its_twin(plants):
    A = [[0.95, 0.2], [-0.2, 0.95]]
    for B, identifiable in ((np.empty((2, 0)), False), ([[1], [0]], True)):
        _, x, u = plants.run(steps=100, truth=sysid.Model(A, B))
        x[::2, 0] = x[1::2, 1] = np.nan
        assert sysid.identify(sysid.Log(x, u)).identifiable == identifiable


@pytest.mark.parametrize("row", [0, 200])
def test_a_glitch_is_named_with_its_row(plants, row):
    _, x, u = plants.run(sensor=0.02)
    x += 100
    x[row, 1] = 0
    fit = sysid.identify(sysid.Log(plants.every(2, x), u))
    assert said(fit, "outliers", "'x2'", f"row index {row})")


def test_large_entries_that_the_log_determines_are_not_shrunk(plants):
    rng = np.random.default_rng(0)
    inputs = rng.standard_normal((400, 1)) + 0.01 * rng.standard_normal((400, 2))
    truth, x, u = plants.run(truth=sysid.Model([[0.9]], [[1, -1]]), inputs=inputs, sensor=0.003)
    fit = sysid.identify(sysid.Log(plants.every(3, x), u))
    np.testing.assert_allclose(fit.model.B, truth.B, rtol=0.03)


def test_bands_on_a_new_log_allow_for_the_models_own_error(plants):
    inside = []
    for seed in range(20):
        truth, x, u = plants.run(2, 1, seed=seed, sensor=0.1)
        fit = sysid.identify(sysid.Log(plants.cells(0.4, x), u), noise="measurement")
        (_, y, u), (_, x, _) = (plants.run(seed=99, truth=truth, sensor=s) for s in (0.1, 0))
        check = sysid.validate(fit, sysid.Log(plants.cells(0.4, y), u))
        assert check.held_out
        inside.append(np.abs(check.smoothed - x) < 1.96 * check.smoothed_stderr)
    assert np.mean(inside) > 0.85
