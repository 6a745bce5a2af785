"""Samples that were filled in or smoothed before they were saved."""

import pickle

import numpy as np
import pytest
from scipy.signal import lfilter

import sysid
from sysid.data.settings import Settings
from sysid.diagnostics.preprocessing import preprocessing

GAIN, TAU = 1.5, 12.0
POLE = np.exp(-1 / TAU)


def plant(seed, rows=1200, noise=0.06):
    """Noisy samples, the state and the input."""
    rng = np.random.default_rng(seed)
    u = rng.uniform(-1.5, 1.5, rows).repeat(31)[:rows]
    x = lfilter([0, GAIN * (1 - POLE)], [1, -POLE], u)
    return x + noise * rng.normal(size=rows), x, u


def joined(y, true):
    return np.interp(np.arange(len(y)), np.flatnonzero(true), y[true])


def held(y, true):
    return y[np.maximum.accumulate(np.arange(len(y)) * true)]


def every(period, rows=1200):
    return np.arange(rows) % period == 0


def irregular(rows=1200):
    true = np.zeros(rows, dtype=bool)
    knots = np.cumsum(np.random.default_rng(1).integers(3, 14, rows))
    true[[0, -1, *knots[knots < rows]]] = True
    return true


def smoothed_log(seed, window, how):
    y, x, u = plant(seed, 1600, noise=0.15)
    y, mean_u = (np.convolve(series, np.ones(window) / window, "valid") for series in (y, u))
    rows = np.arange(len(y)) + (window // 2 if how == "centred" else window - 1)
    return sysid.Log(y, mean_u if how == "with inputs" else u[rows]), x[rows]


def found(y, u):
    return preprocessing([sysid.Log(y, u)], Settings(), may_add=True)


def codes(result):
    return [warning.code for warning in result.warnings]


def observed(fit, log):
    """The observer's readings and their errors at each row."""
    observer, rows = pickle.loads(pickle.dumps(fit.observer())), []
    for y, u in zip(log.states, log.inputs, strict=True):
        observer.update(y, u)
        rows.append((observer.readings[0], observer.stderr[0]))
    return np.transpose(rows)


def assert_true_plant(fit):
    assert fit.model.A.shape == (1, 1)
    assert fit.model.gains[0, 0] == pytest.approx(GAIN, rel=0.04)
    assert -1 / np.log(fit.model.A[0, 0]) == pytest.approx(TAU, rel=0.06)


@pytest.mark.parametrize("form", ["%r", "%.5g", "%.2f"])
@pytest.mark.parametrize("period", [2, 7])
@pytest.mark.parametrize("fill", [joined, held])
def test_regular_true_samples_are_found_through_rounding(fill, period, form):
    y, _, u = plant(0)
    saved = [float(form % value) for value in fill(y, every(period)).tolist()]
    np.testing.assert_array_equal(~found(saved, u).redundant[:, 0], every(period))


def test_each_sensor_is_judged_by_itself_in_each_run():
    runs, true = [], irregular()
    for seed in range(2):
        y, _, u = plant(seed)
        other = plant(seed, noise=0.1)[0]
        runs.append(sysid.Log(np.c_[joined(y, true), other, held(y, true)].round(6), u))
    result = preprocessing(runs, Settings(), may_add=False)
    assert codes(result) == ["interpolated_samples", "held_samples"]
    np.testing.assert_array_equal(
        ~result.redundant, np.tile(np.c_[true, true | True, true], (2, 1))
    )


@pytest.mark.parametrize("rows", [2, 3, 4])
def test_many_short_runs_are_left_alone(rows):
    rng = np.random.default_rng(0)
    runs = [sysid.Log(rng.normal(size=rows)) for _ in range(40)]
    assert not preprocessing(runs, Settings(), may_add=True).warnings


def test_gaps_that_were_bridged_in_a_raw_log_are_found():
    y, _, u = plant(2)
    true = np.ones(len(y), dtype=bool)
    true[200:260] = true[700:712] = False
    np.testing.assert_array_equal(~found(joined(y, true).round(5), u).redundant[:, 0], true)


@pytest.mark.parametrize("decimals", [1, 3, 15])
@pytest.mark.parametrize("hold", [4, 25])
@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize(
    "response",
    [
        ([0, 0, 0, 0.1], [1, -1]),
        ([0, 0, 2], [1]),
        ([0, 0.02], [1, -0.99]),
        ([0, 0.9], [1, -0.1]),
        ([0, 0.3], [1, -1.6, 0.9]),
    ],
    ids=["integrator", "pure delay", "slow", "fast", "oscillating"],
)
def test_a_plants_own_ramps_steps_and_curves_are_left_alone(response, noise, hold, decimals):
    rng = np.random.default_rng(3)
    u = rng.uniform(-1, 1, 800 // hold).repeat(hold)
    y = lfilter(*response, u) + noise * rng.normal(size=len(u))
    assert not found(y.round(decimals), u).warnings


@pytest.mark.parametrize(
    ("fill", "code"), [(joined, "interpolated_samples"), (held, "held_samples")]
)
def test_a_filled_log_is_fitted_and_used_as_its_true_samples_are(fill, code):
    def logs(seed):
        y, _, u = plant(seed, 1201)
        true = every(8, len(y))
        return sysid.Log(fill(y, true), u), sysid.Log(np.where(true, y, np.nan), u)

    (given, raw), (new, new_raw) = logs(4), logs(5)
    fit, ideal = sysid.identify(given, auto=False), sysid.identify(raw, auto=False)
    assert codes(fit) == [code]
    assert_true_plant(fit)
    np.testing.assert_array_equal(fit.logs[0].states, given.states)
    np.testing.assert_array_equal(fit.outliers, np.isnan(raw.states))
    np.testing.assert_allclose(fit.stderr.A, ideal.stderr.A)
    for log, true_log in (given, raw), (new, new_raw):
        checks = sysid.validate(fit, log), sysid.validate(ideal, true_log)
        np.testing.assert_allclose(*(check.residuals for check in checks))
    forecasts = (each.forecast(np.ones(9)).to_array() for each in (fit, ideal))
    np.testing.assert_allclose(*forecasts)
    # The end of a line shows only a row later.
    between = np.flatnonzero(np.isnan(new_raw.states))[600:]
    live = observed(fit, new)[:, between], observed(ideal, new_raw)[:, between]
    np.testing.assert_allclose(*live, atol=2e-3)


def test_without_robust_filled_samples_are_kept_but_named():
    y, _, u = plant(4)
    fit = sysid.identify(sysid.Log(joined(y, every(8)), u), robust=False, auto=False)
    assert codes(fit)[0] == "interpolated_samples"
    assert not fit.outliers.any()


@pytest.mark.parametrize("how", ["trailing", "centred", "with inputs"])
@pytest.mark.parametrize("window", [8, 17])
def test_a_moving_mean_is_modelled_and_adds_no_state(how, window):
    log, _ = smoothed_log(6, window, how)
    fit = sysid.identify(log, auto=True)
    assert codes(fit) == ["smoothed_samples"]
    assert f"mean of {window} rows" in fit.warnings[0]
    assert not fit.settings.delay
    assert_true_plant(fit)


@pytest.mark.parametrize("how", ["trailing", "centred"])
def test_the_warnings_cure_gives_a_fit_that_every_use_can_take(how, tmp_path):
    log, x = smoothed_log(7, 13, how)
    stated = sysid.identify(log, auto=False)
    assert not stated.settings.average
    assert "average={'x1': 13}" in stated.warnings[0]

    sysid.identify(log, average={"x1": 13}, auto=False).save(tmp_path / "fit.nc")
    fit = sysid.load(tmp_path / "fit.nc")
    assert_true_plant(fit)
    new, new_x = smoothed_log(8, 13, how)
    assert np.nanstd(sysid.validate(fit, new).residuals) == pytest.approx(1, abs=0.25)
    assert np.abs(observed(fit, new)[0] - new_x)[100:].max() < 0.1

    future = np.repeat([2.0, -2.0], 10)
    inputs = np.append(log.inputs[-1], future[:-1])
    truth = lfilter([GAIN * (1 - POLE)], [1, -POLE], inputs, zi=[POLE * x[-1]])[0]
    np.testing.assert_allclose(fit.forecast(future)["value"][:, 0], truth, atol=0.15)
