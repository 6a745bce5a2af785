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
    assert with_it.error < 1e-6 < sweep(one_sensor, ratios=0.6, seeds=1).error
    assert with_it.unknowns == sysid.identify(one_sensor, hidden=1).unknowns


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
