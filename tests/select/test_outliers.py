"""Outliers and stuck sensors are left out, and nothing else is."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sysid
from experiments.benchmark.field import field_case, glitched
from experiments.benchmark.measure import open_loop_case

LAG = sysid.Model([[0.9]], [[0.2]])


def lag_log(seed=0, rows=900, hold=20, noise=0.05):
    rng = np.random.default_rng(seed)
    u = rng.choice([-1.0, 1.0], (rows // hold, 1)).repeat(hold, axis=0)
    return LAG.simulate(u, [0]) + noise * rng.standard_normal(u.shape), u


@pytest.mark.parametrize(("share", "size"), [(0.05, 10), (0.03, 3)])
def test_a_clean_log_is_recovered_exactly(share, size):
    case = sysid.lqr_case(n=4, m=3, steps=601)
    log, hit = glitched(case.log, share, size, seed=0)
    fit = sysid.identify(log)
    assert fit.status == "exact"
    assert sysid.model_error(fit.model, case.truth) < 1e-10
    np.testing.assert_array_equal(fit.outliers, hit)
    np.testing.assert_array_equal(fit.logs[0].states, log.states)


@settings(max_examples=6)
@given(
    seed=st.integers(0, 1000), share=st.sampled_from([0.02, 0.1]), size=st.sampled_from([10, 1e6])
)
def test_a_noisy_fit_is_that_of_the_log_with_its_outliers_blanked(plants, seed, share, size):
    _, x, u = plants.run(2, 1, seed=seed, sensor=0.05, process=0.05)
    log, hit = glitched(sysid.Log(plants.cells(0.6, x), u), share, size, seed)
    blanked = sysid.Log(np.where(hit, np.nan, log.states), u)
    fit, ideal = sysid.identify(log), sysid.identify(blanked)
    np.testing.assert_array_equal(fit.outliers, hit)
    np.testing.assert_allclose(fit.model.A, ideal.model.A, atol=1e-4)
    np.testing.assert_allclose(
        sysid.validate(fit, log).simulation_fit,
        sysid.validate(ideal, blanked).simulation_fit,
        atol=0.1,
    )


@pytest.mark.slow
def test_outliers_that_crowd_by_chance_do_not_excuse_each_other():
    right = []
    for seed in range(40000, 40020):
        log, hit = glitched(open_loop_case(2 + seed % 4, 2, 800, seed).log, 0.1, 10, seed)
        right.append(np.array_equal(sysid.identify(log).outliers, hit))
    assert np.mean(right) >= 0.95


def test_a_small_outlier_of_a_late_sensor_is_named_at_its_own_row_and_time():
    y, u = lag_log()
    y[300] += 0.8
    log = sysid.Log(np.roll(y, 5), u, "1min", start="2024-03-14 09:00")
    fit = sysid.identify(log, delay={"x1": 5})
    assert np.flatnonzero(fit.outliers).tolist() == [305]
    assert "row index 305 (2024-03-14 14:05:00)" in fit.warnings[0]


def test_without_robust_every_sample_is_kept_but_still_named():
    y, u = lag_log()
    y[100] = 50
    fit = sysid.identify(sysid.Log(y, u), robust=False)
    assert not fit.outliers.any()
    assert fit.sensor_variance > 1
    assert "row index 100" in fit.warnings[0]


def test_the_rounds_alone_settle_on_the_truth_stop_and_name_the_rows():
    case = sysid.lqr_case(n=4, m=3, steps=401)
    x = case.log.states.copy()
    x[200, 1] += 10 * np.nanstd(x[:, 1])
    log = sysid.Log(x, case.log.inputs)
    for robust, status in ((False, "stalled"), (True, "exact")):
        fit = sysid.identify(log, refine=False, robust=robust)
        assert fit.status == status
        assert fit.history.sizes["round"] < 30
        assert sysid.model_error(fit.model, case.truth) < 1e-6
        assert "'x2' (1, the first at row index 200)" in fit.warnings[0]


def kicked(pole):
    rng = np.random.default_rng(0)
    u = rng.standard_normal((600, 1))
    pushes = 0.2 * u + 5.0 * (np.arange(600) % 200 == 100)[:, None]
    return sysid.Model([[pole]], [[1]]).simulate(pushes, [8]) + 0.02 * rng.standard_normal(
        u.shape
    ), u


def pulsed():
    u = 1.0 * (np.arange(600) % 150 == 70)[:, None]
    y = sysid.Model([[0.9]], [[0.1]], D=[[2]]).outputs(u, [0])
    return y + 0.01 * np.random.default_rng(0).standard_normal(u.shape), u


def coarse():
    y, u = lag_log(rows=1500, hold=100, noise=0.03)
    return np.round(4 * y) / 4, u


def from_rest():
    u = 1.0 * (np.arange(300) // 60 % 2)[:, None]
    return sysid.Model([[0.9]], [[0.2]], delay=4).simulate(u, [0]), u


def direct():
    (log,) = field_case("direct", 8).logs
    return log.states, log.inputs


@pytest.mark.parametrize(
    "make", [lag_log, lambda: kicked(0.9), lambda: kicked(0.4), pulsed, coarse, from_rest, direct]
)
def test_what_the_plant_really_did_stays_and_the_fit_is_unchanged(make):
    log = sysid.Log(*make())
    fit = sysid.identify(log)
    assert not fit.outliers.any()
    np.testing.assert_array_equal(fit.model.A, sysid.identify(log, robust=False).model.A)


@pytest.mark.parametrize("size", [3, 1e4])
def test_outliers_that_fall_on_a_few_moves_of_the_input_are_still_outliers(size):
    y, u = lag_log()
    rows = np.flatnonzero(np.diff(u[:, 0]))[[3, 9]] + 1
    y[rows] += size
    fit = sysid.identify(sysid.Log(y, u))
    np.testing.assert_array_equal(np.flatnonzero(fit.outliers), rows)
    assert sysid.model_error(fit.model, LAG) < 0.01


def test_frozen_and_clipped_stretches_are_named_and_left_out():
    y, u = lag_log()
    frozen = y.copy()
    frozen[300:380] = frozen[300]
    for states, code in ((frozen, "frozen_sensor"), (np.minimum(y, 1.2), "clipped_sensor")):
        fit = sysid.identify(sysid.Log(states, u))
        (warning,) = fit.warnings
        assert warning.code == code
        np.testing.assert_array_equal(fit.outliers, states != y)
        np.testing.assert_allclose(fit.model.gains, 2, rtol=0.02)
    assert "row index 301 to 379" in sysid.identify(sysid.Log(frozen, u), robust=False).warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "steps", "share", "seeds"),
    [(8, 801, 0.02, 8), (8, 801, 0.1, 10), (16, 801, 0.05, 2), (4, 201, 0.05, 50)],
)
def test_small_outliers_that_lead_to_a_wrong_optimum_are_overcome(n, steps, share, seeds):
    right = []
    for seed in range(seeds):
        case = sysid.lqr_case(n=n, m=n - 1, steps=steps, seed=seed)
        log, hit = glitched(case.log, share, 3, seed)
        fit = sysid.identify(log)
        exact = sysid.model_error(fit.model, case.truth) < 1e-10
        right.append(exact and np.array_equal(fit.outliers, hit))
    assert np.mean(right) >= 0.9


@pytest.mark.slow
def test_one_state_that_stays_biased_does_not_prevent_a_new_search():
    case = sysid.lqr_case(seed=50018)
    log, hit = glitched(case.log, 0.05, 3, 50018)
    fit = sysid.identify(log)
    assert sysid.model_error(fit.model, case.truth) < 1e-10
    assert np.array_equal(fit.outliers, hit)


@pytest.mark.slow
def test_a_recovery_that_fails_mostly_says_so():
    failed = silent = 0
    for seed in range(100, 130):
        case = sysid.lqr_case(n=4, m=3, steps=201, seed=seed)
        fit = sysid.identify(glitched(case.log, 0.1, 3, seed)[0])
        if sysid.model_error(fit.model, case.truth) > 1e-6:
            failed += 1
            silent += fit.status.success
    assert silent == 0 or silent < 0.4 * failed


def test_heavy_tails_that_do_not_bias_the_model_are_no_failure():
    y, u = lag_log()
    y += 0.05 * np.random.default_rng(0).standard_t(2, y.shape)
    fit = sysid.identify(sysid.Log(y, u))
    assert fit.outliers.any()
    assert fit.status == "converged"


@pytest.mark.parametrize("noise", [0, 0.001])
def test_a_wild_first_row_is_an_outlier_where_a_wild_initial_state_is_not(noise):
    log = sysid.lqr_case(n=4, m=3, sensor_noise=noise).log
    assert not sysid.identify(log).outliers.any()
    states = log.states.copy()
    states[0] = -30 * np.nanstd(states, axis=0)
    outliers = sysid.identify(sysid.Log(states, log.inputs)).outliers
    assert outliers[0].all()
    assert not outliers[1:].any()


@pytest.mark.slow
def test_a_lone_row_between_long_gaps_of_an_unstable_plant_is_no_outlier():
    fit = sysid.identify(sysid.lqr_case(ratio=0.06, seed=102).log)
    assert (fit.status, fit.warnings, fit.outliers.any()) == ("exact", (), False)
