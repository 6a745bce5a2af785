"""Logs of kinds that mislead a search: early steps, slow inputs, changes, wraps and rounding."""

import numpy as np
import pytest
from scipy.signal import lfilter

import sysid
from experiments.benchmark import plants as measured
from experiments.benchmark.effects import advice
from experiments.benchmark.field import seasonal_log


def lag(pole, u, late=0):
    return lfilter([0] * late + [0, 1 - pole], [1, -pole], u)


def steps(rng, rows, hold):
    return rng.choice([-1.0, 1.0], rows // hold).repeat(hold)


def said(fit):
    """Its warnings, by their codes."""
    return {warning.code: warning for warning in fit.warnings}


@pytest.mark.parametrize(("row", "late"), [(1, 9), (8, 30)])
@pytest.mark.parametrize("options", [{"auto": True}, {"delay": "auto"}, {"delay": (0, 40)}])
def test_a_step_near_the_start_keeps_its_dead_time(row, late, options):
    u = 1.0 * (np.arange(240) >= row)
    y = 50 - 3 * lag(0.93, u, late) + 0.03 * np.random.default_rng(0).standard_normal(240)
    fit = sysid.identify(sysid.Log(y, u + 10), **options)
    assert fit.model.delay.tolist() == [late]
    gain, low, high = fit.gain_intervals().iloc[0]
    assert -3.15 < low < gain < high < -2.85
    assert abs(gain + 3) < 1.5 * (high - gain)


@pytest.fixture(scope="module")
def two_delays():
    rng = np.random.default_rng(0)
    u = rng.standard_normal((2, 500))
    y = lag(0.8, u[0], 3) - lag(0.8, u[1], 11) + 0.03 * rng.standard_normal(500)
    return sysid.Log(y[20:], u.T[20:])


def test_a_range_is_searched_and_never_left(two_delays):
    fit = sysid.identify(two_delays, delay={"u1": (0, 20), "u2": (5, 15)})
    assert (fit.delay_intervals, fit.warnings) == ({"u1": (3, 3), "u2": (11, 11)}, ())
    short = sysid.identify(two_delays, delay={"u1": 3, "u2": (2, 10)})
    assert 2 <= short.model.delay[1] <= 10
    assert "delay_at_limit" in said(sysid.identify(two_delays, delay={"u1": 3, "u2": (2, 11)}))


@pytest.mark.parametrize("pair", [(0, 20), [0, 20]])
def test_a_pair_is_a_range_for_two_inputs_too(two_delays, pair):
    fit = sysid.identify(two_delays, delay=pair)
    assert (fit.delay_intervals, fit.warnings) == ({"u1": (3, 3), "u2": (11, 11)}, ())


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"auto": True}, {"delay": "auto"}])
def test_slow_inputs_are_seldom_given_a_dead_time(options):
    logs = [seasonal_log(seed, "disturbance" if seed % 2 else None) for seed in range(200, 240)]
    assert sum(sysid.identify(log, **options).model.delay.any() for log in logs) <= 2


@pytest.mark.parametrize("auto", [False, True])
@pytest.mark.parametrize(("pole", "gain"), [(0.85, 1.6), (0.6, 1.0)])
def test_a_plant_that_changes_is_named_with_its_row(auto, pole, gain):
    rng = np.random.default_rng(1)
    u = steps(rng, 900, 10)
    y = np.append(lag(0.85, u)[:330], gain * lag(pole, u)[330:]) + 0.04 * rng.standard_normal(900)
    y[rng.random(900) < 0.5] = np.nan
    fit = sysid.identify(sysid.Log(y, u), auto=auto)
    row = int(said(fit)["plant_changed"].split("row index ")[1][:3])
    assert row == pytest.approx(330, abs=15)
    assert (fit.model.hidden, advice(fit)) == (0, {})


def test_noise_that_grows_is_no_change_of_plant():
    rng = np.random.default_rng(0)
    u = steps(rng, 900, 10)
    y = lag(0.85, u) + np.repeat([0.01, 0.1], 450) * rng.standard_normal(900)
    assert "plant_changed" not in said(sysid.identify(sysid.Log(y, u)))


@pytest.mark.parametrize(("turn", "least", "text"), [(360, 0, "360"), (2 * np.pi, -np.pi, "6.28")])
def test_an_angle_that_wraps_is_named(turn, least, text):
    rng = np.random.default_rng(0)
    u = steps(rng, 600, 30) + 0.2
    heading = turn * (0.005 * lag(0.8, u).cumsum() + 1e-4 * rng.standard_normal(600))
    heading[::3] = np.nan
    warning = sysid.identify(sysid.Log((heading - least) % turn + least, u)).warnings[0]
    assert f"--unwrap x1={text}" in warning
    assert "wrapped_angle" not in said(sysid.identify(sysid.Log(heading, u), hidden=1))


def loop_with_a_slow_load(seed):
    rng = np.random.default_rng(seed)
    wanted, load = steps(rng, 1500, 150), lfilter([0.012], [1, -0.99], rng.standard_normal(1500))
    x, total, (y, u) = 0.0, 0.0, np.zeros((2, 1500))
    for t in range(1500):
        y[t] = x + load[t] + 0.02 * rng.standard_normal()
        total += 0.02 * (wanted[t] - y[t])
        u[t] = 0.35 * (wanted[t] - y[t]) + total
        x = 0.88 * x + 0.2 * u[max(t - 6, 0)]
    return sysid.Log(y, u)


def test_a_dead_time_in_a_loop_with_a_slow_load_is_no_hidden_state():
    assert advice(sysid.identify(loop_with_a_slow_load(0), auto=False)) == {"delay": {"u1": 6}}
    fit = sysid.identify(loop_with_a_slow_load(0))
    (row,) = fit.step_table().itertuples()
    assert row.dead_time_low <= 6 <= row.dead_time_high
    assert (row.dead_time, fit.model.D.any()) == (pytest.approx(6, abs=1), False)


@pytest.mark.slow
def test_a_hidden_state_alone_is_never_advised_for_a_loops_dead_time():
    logs = map(loop_with_a_slow_load, range(20))
    found = [advice(sysid.identify(log, feedback=True, auto=False)) for log in logs]
    assert {"hidden": 1} not in found
    assert found.count({"delay": {"u1": 6}}) >= 18


@pytest.mark.parametrize("differenced", [False, True])
def test_rounding_draws_no_hidden_state(differenced):
    u = steps(np.random.default_rng(2), 800, 40)
    speed = 3 * lag(0.92, u)
    y = np.diff(np.round(speed.cumsum() / 0.3), prepend=0) if differenced else np.round(speed / 0.3)
    fit = sysid.identify(sysid.Log(0.3 * y, u), auto=True)
    assert (fit.model.hidden, fit.model.delay[0]) == (0, 0)
    assert fit.model.gains == pytest.approx(3, rel=0.02)


def test_a_dead_time_on_a_coarse_sensor_is_named():
    u = steps(np.random.default_rng(1), 1500, 75)
    y = np.round(2.2 * lag(0.97, u, 12) / 0.25) * 0.25
    assert advice(sysid.identify(sysid.Log(y, u), auto=False))["delay"]["u1"] == pytest.approx(
        12, abs=1
    )


def test_it_says_when_no_model_structure_beats_a_constant():
    rng = np.random.default_rng(0)
    log = sysid.Log(lag(0.95, rng.standard_normal(500)), rng.standard_normal(500))
    assert "no_predictive_model" in said(sysid.identify(log, auto=True))


def test_an_average_is_chosen_or_else_advised():
    rng = np.random.default_rng(0)
    u = steps(rng, 1200, 6)
    y = np.column_stack([lag(0.9, u), np.convolve(lag(0.5, u), np.ones(12) / 12)[:1200]])
    y[np.arange(1200) % 12 < 11, 1] = np.nan
    log = sysid.Log(y + 0.01 * rng.standard_normal(y.shape), u)
    assert sysid.identify(log).choice.flags == "--average x2=12"
    assert advice(sysid.identify(log, auto=False)) == {"average": {"x2": 12}}


@pytest.mark.slow
@pytest.mark.usefixtures("shared_data")
@pytest.mark.parametrize("name", [*measured.PLANTS, *measured.FIELD])
def test_auto_is_never_far_below_the_default_on_a_measured_log(name):
    split = measured.field_split(name) if name in measured.FIELD else measured.split(name, 1.0)
    ours, default = (
        measured.score(sysid.identify(split[0], auto=auto).model, split[1])
        for auto in (True, False)
    )
    assert ours > default - 3
