from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sysid
from sysid.studies.sweep.subjects.thinned import thin

PLANT = sysid.Model([[0.9, 0.1], [-0.1, 0.8]], [[1.0], [0.5]], [2.0, -1.0])


def logged(steps=120, noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    inputs = rng.standard_normal((steps, 1))
    states = PLANT.simulate(inputs, [7.0, -8.0])
    return sysid.Log(states + noise * rng.standard_normal(states.shape), inputs)


def sweep(log, **options):
    return sysid.sweep(log, **{"ratios": [0.25], "seeds": 2, "workers": 1} | options)


def test_a_clean_log_is_predicted_exactly_until_the_samples_run_out():
    result = sweep([logged(), logged(60, seed=1)], ratios=[0.02, 0.25])
    assert result.error.dims == ("ratio", "seed")
    for score in (result.error, result.simulation_error):
        assert (score.sel(ratio=0.25) < 1e-9).all()
        assert (score.sel(ratio=0.02) > 0.01).all()
    assert result.least_ratio == pytest.approx((8 + 2 * 2) / 360)


def test_the_score_cannot_beat_the_noise_of_the_samples_held_out():
    log = logged(600, noise=0.2)
    floor = np.sqrt(np.mean((0.2 / log.states.std(axis=0)) ** 2))
    result = sweep(log)
    for score in (result.error, result.simulation_error):
        assert ((score > 0.93 * floor) & (score < 1.15 * floor)).all()


def test_interpolation_is_scored_on_its_lines_at_the_held_out_rows_only():
    log, time = logged(121), np.arange(121)
    lines = np.column_stack([np.interp(time, time[::4], state[::4]) for state in log.states.T])
    misses = ((lines - log.states) / log.states.std(axis=0))[time % 4 > 0]
    result = sweep(log, patterns="regular", methods="interpolation")
    assert result.error[0, 0] == pytest.approx(np.sqrt(np.mean(misses**2)))
    assert result.error[0, 1] != result.error[0, 0]  # the next seed starts a row later


def test_the_score_does_not_depend_on_units():
    log = logged(noise=0.1)
    other = sysid.Log(log.states * [1000, 0.01] + 273, log.inputs * 60)
    assert sweep(other).error.values == pytest.approx(sweep(log).error.values, rel=1e-3)


def test_a_hidden_state_is_fitted_and_counted():
    log = logged()
    one_sensor = sysid.Log(log.states[:, 0], log.inputs)
    with_it = sweep(one_sensor, ratios=0.6, seeds=1, hidden=1)
    assert with_it.error < 1e-6 < sweep(one_sensor, ratios=0.6, seeds=1, auto=False).error
    chosen = sweep(one_sensor, ratios=0.6, seeds=1)
    assert (chosen.hidden, chosen.error.item()) == (1, with_it.error.item())
    assert with_it.unknowns == sysid.identify(one_sensor, hidden=1).unknowns


def late(series, steps):
    return np.r_[np.full(steps, np.nan), series[:-steps]]


def with_effect(effect):
    """A clean log of the plant with this effect, and the keywords that describe it."""
    log = logged(160)
    x, u = log.states, log.inputs
    if effect == "direct":
        return sysid.Log(x + u * [2.0, -1.0], u), {"direct": True}
    if effect in ("delay", "unknown delay"):
        return sysid.Log(x[:-4], u[4:]), {"delay": 4 if effect == "delay" else "auto"}
    if effect == "late sensor":
        return sysid.Log(np.c_[x[:, 0], late(x[:, 1], 3)], u), {"delay": {"x2": 3}}
    if effect == "average":
        mean = (x[:, 1] + late(x[:, 1], 1) + late(x[:, 1], 2)) / 3
        return sysid.Log(np.c_[x[:, 0], mean], u), {"average": {"x2": 3}}
    if effect == "baselines":
        other = logged(100, seed=1)
        return [log, sysid.Log(other.states + np.array([5, -3]), other.inputs)], {"baselines": True}
    return sysid.Log(x + np.arange(160)[:, None] * [0.05, -0.02], u), {"drift": True}


@pytest.mark.parametrize(
    "effect", ["direct", "delay", "unknown delay", "late sensor", "average", "baselines", "drift"]
)
def test_each_form_of_model_is_scored_on_what_the_sensors_read(effect):
    log, form = with_effect(effect)
    result = sweep(log, ratios=0.5, seeds=1, **form)
    assert result.error < 1e-4
    assert result.simulation_error < 1e-4


@pytest.mark.parametrize("effect", ["direct", "delay", "late sensor"])
def test_interpolation_takes_the_form_too(effect):
    """With one sample held out, its regression is nearly exact."""
    log, form = with_effect(effect)
    options = {"ratios": 0.997, "patterns": "cells", "methods": "interpolation", "seeds": 5}
    assert sweep(log, **options, **form).simulation_error.median() < 0.05


def test_one_sensor_is_thinned_and_the_other_stays():
    log = logged()
    (thinned,), held_out = thin([log], 0.1, "regular", seed=3, sensors=["x2"])
    np.testing.assert_array_equal(thinned.states[:, 0], log.states[:, 0])
    assert np.flatnonzero(np.isfinite(thinned.states[:, 1])).tolist() == list(range(3, 120, 10))
    assert np.isfinite(held_out).sum(axis=0).tolist() == [0, 108]
    result = sweep(log, ratios=0.04, seeds=1, thin="x2")
    assert result.reached.item() == pytest.approx(5 / 120)
    assert result.error < 1e-8  # where 5 rows of both sensors would barely match the unknowns


@settings(max_examples=60)
@given(
    steps=st.integers(3, 40),
    gaps=st.sampled_from([0, 0.4]),
    ratio=st.floats(0.01, 1),
    pattern=st.sampled_from(["regular", "rows", "cells"]),
    seed=st.integers(0, 50),
)
def test_each_sample_is_either_kept_or_held_out(steps, gaps, ratio, pattern, seed):
    whole = logged(steps)
    absent = np.random.default_rng(seed).random((steps, 2)) < gaps
    absent[-2:] = False
    log = sysid.Log(np.where(absent, np.nan, whole.states), whole.inputs)
    (thinned,), held_out = thin([log], ratio, pattern, seed)
    rows = len(held_out)
    assert not (np.isfinite(thinned.states) & np.isfinite(held_out)).any()
    np.testing.assert_array_equal(np.fmax(thinned.states, held_out), log.states[-rows:])
    np.testing.assert_array_equal(thinned.inputs, log.inputs[-rows:])


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        (logged(), {"ratios": [0.5, 1]}, "none is held out"),
        (logged(), {"ratios": 0.8, "patterns": "regular"}, "none is held out"),
        (logged(), {"ratios": 0.001}, "only the first"),
        (logged(), {"n": 2}, "simulated"),
        (logged(), {"noises": [0.1]}, "simulated"),
        (logged(), {"hidden": 1, "methods": "interpolation"}, "hidden"),
        (logged(), {"drift": True, "methods": "rounds"}, "'rounds' cannot fit a model with drift"),
        (logged(), {"delay": "auto", "methods": "interpolation"}, "delay='auto'"),
        (logged(), {"delay": {"heater": 2}}, "not among"),
        (logged(), {"average": {"x1": 500}}, "too long"),
        (logged(), {"baselines": True, "offset": False}, "contradicts"),
        (logged(), {"thin": ["x1", "u1"]}, "thin must name"),
        (logged(), {"thin": "x2", "ratios": 0.001}, "only the first"),
        (PLANT, {}, "or a Fit"),
        (sysid.Log(np.c_[np.arange(9.0), np.ones(9)]), {}, "'x2' never changes"),
        ([0.1, 0.25], {}, "sysid.Log"),
    ],
)
def test_what_cannot_be_scored_is_refused(log, options, message):
    with pytest.raises(sysid.InputError, match=message):
        sweep(log, **options)


def test_a_file_is_not_resumed_with_another_log(tmp_path):
    first = sweep(logged(), out=tmp_path / "s.nc")
    assert sweep(logged(), out=tmp_path / "s.nc").identical(first)
    with pytest.raises(sysid.InputError, match="other data"):
        sweep(logged(seed=1), out=tmp_path / "s.nc")
    with pytest.raises(sysid.InputError, match="delay was"):
        sweep(logged(), delay=2, out=tmp_path / "s.nc")


def test_a_bound_is_no_value_to_score_against():
    log = logged()
    rows = np.isnan(thin([log], 0.25, "regular")[0][0].states) & (np.arange(120) % 8 == 1)[:, None]
    bounded = replace(log, states=log.states + 50 * rows, beyond=-1 * rows)
    plain, result = (sweep(own, seeds=1, patterns="regular") for own in (log, bounded))
    assert result.error.item() < 1e-9
    assert result.log_sha256 != plain.log_sha256
