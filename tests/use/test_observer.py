"""The observer against `validate`, which filters a whole log at once."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysid
from experiments.benchmark import in_use
from experiments.benchmark.nonlinear_plants import PLANTS

MODEL = sysid.Model([[0.9, 0], [0.1, 0.85]], [[0.5], [0]])


def logged(seed=0, rows=300, delay=0, gain=0.0):
    rng, x, u = np.random.default_rng(seed), np.zeros((rows, 2)), np.zeros((rows, 1))
    for t in range(rows - 1):
        u[t] = rng.normal() - gain * x[t, 0]
        x[t + 1] = MODEL.A @ x[t] + MODEL.B @ u[max(t - delay, 0)] + 0.1 * rng.normal(size=2)
    u[-1] = 0.1
    y = np.where(rng.random(x.shape) < 0.6, x + 0.05 * rng.normal(size=x.shape), np.nan)
    return sysid.Log(y + 10, u), x + 10


def averaged():
    log, x = logged()
    y = log.states.copy()
    y[:, 1] = np.nan
    y[5::6, 1] = x[:, 1].reshape(-1, 6).mean(axis=1) + 0.02 * np.random.default_rng(1).normal(
        size=50
    )
    return replace(log, states=y)


PENDULUM = PLANTS["pendulum, speed hidden"]
RAMPS = sysid.Equations("x1' = a*(10 - x1) + b*u1; x2' = c*(x1 - 10) + d*(10 - x2)", hold="linear")
CASES = {
    "plain": (lambda: logged()[0], {}),
    "delay": (lambda: logged(delay=4)[0], {"delay": 4}),
    "drift and direct": (lambda: logged()[0], {"drift": True, "direct": True}),
    "average": (averaged, {"average": {"x2": 6}}),
    "feedback": (lambda: logged(gain=1.5)[0], {"feedback": True}),
    "linear hold": (lambda: logged()[0], {"structure": RAMPS}),
    "exact times": (lambda: in_use.at_random_times(0, 150), {}),
    "nonlinear": (
        lambda: replace(PENDULUM, rows=250).logged(0)[0],
        {"structure": PENDULUM.equations()},
    ),
    "dead time": (
        lambda: logged(delay=2)[0],
        {
            "structure": sysid.Equations(
                "x1' = a*(10 - x1) + b*u1(t - L); x2' = c*(x1 - 10) + d*(10 - x2)"
            )
        },
    ),
}


@pytest.fixture(scope="module")
def fit():
    return sysid.identify(logged(rows=1000)[0])


@pytest.mark.parametrize("name", CASES)
def test_it_gives_the_residuals_of_validate_and_the_fits_last_state(name):
    make, options = CASES[name]
    fit = sysid.identify(log := make(), **options)
    check, observer, misses = sysid.validate(fit, log), fit.observer(memory=20), []
    # A forecast is of the reading at an instant, and a prediction of the window's average.
    instant = [k for k, name in enumerate(log.state_names) if name not in fit.settings.average]
    for t, (samples, inputs) in enumerate(zip(log.states, log.inputs, strict=True)):
        if t == 100:
            observer = pickle.loads(pickle.dumps(observer))
        if t in (60, 61, 149) and log.times is None:
            ahead = observer.forecast(log.inputs[t : t + 1]).value[0]
            assert_allclose(ahead[instant], check.predicted[t, instant], atol=1e-5)
        observer.update(
            samples, inputs, time=None if log.times is None else log.times[t] - log.times[0]
        )
        misses.append(observer.residuals)
    scored = ~np.isnan(check.residuals)
    assert np.corrcoef(np.array(misses)[scored], check.residuals[scored])[0, 1] > 0.99
    assert (np.abs(observer.states - fit.states[-1]) <= 0.6 * observer.stderr + 1e-9).all()
    ours, theirs = observer.forecast(log.inputs[:8]), fit.forecast(log.inputs[:8])
    assert np.abs((ours.value - theirs.value) / theirs.stderr).max() < 0.3
    assert_allclose(ours.stderr, theirs.stderr, rtol=0.1)


def test_its_bands_hold_the_truth_and_its_memory_is_constant(fit):
    (log, x), observer, inside, sizes = logged(1, rows=1500), fit.observer(memory=50), [], set()
    assert (observer.stderr > 1).all()
    for t in range(1500):
        observer.update(
            dict(zip(log.state_names, log.states[t], strict=True)), {"u1": log.inputs[t, 0]}
        )
        inside.append(np.abs(observer.states - x[t]) < 1.96 * observer.stderr)
        sizes |= {len(pickle.dumps(observer)) // 100} if t % 500 == 499 else set()
        assert observer.surprise < 4.5
    assert np.mean(inside) == pytest.approx(0.95, abs=0.025)
    assert len(sizes) == 1


def test_a_late_sample_counts_as_if_it_had_come_on_time(fit):
    (log, x), prompt, late = logged(2, rows=60), fit.observer(), fit.observer(memory=30)
    for t in range(60):
        prompt.update({"x1": log.states[t, 0], "x2": x[35, 1] if t == 35 else None}, log.inputs[t])
        late.update(
            {"x1": log.states[t, 0], "x2": x[35, 1] if t == 59 else None},
            log.inputs[t],
            age={"x2": 24},
        )
    assert prompt.outliers.sum() == late.outliers.sum() == 0
    assert_allclose([late.states, late.stderr], [prompt.states, prompt.stderr], rtol=1e-12)
    with pytest.raises(sysid.InputError, match="memory=102"):
        late.update({"x2": 10}, age={"x2": 100})


def test_a_glitch_is_left_out_and_a_lasting_jump_is_followed(fit):
    (log, x), observer = logged(3, rows=120), fit.observer()
    y = x + 0.05 * np.random.default_rng(0).normal(size=x.shape)
    y[40, 0] += 5
    y[80:, 1] += 3
    for t in range(120):
        observer.update(y[t], log.inputs[t])
        if t == 40:
            assert observer.outliers.tolist() == [True, False]
            assert observer.surprise > 10
            assert_allclose(observer.states, x[40], atol=0.3)
    assert observer.states[1] == pytest.approx(y[-1, 1], abs=0.4)


@pytest.mark.parametrize(
    "late", [{"delay": 6}, {"structure": "u1(t - 6)"}, {"structure": "u1(t - L)"}]
)
def test_an_outage_of_a_late_input_is_doubted_until_it_has_passed(late):
    rng, rows = np.random.default_rng(6), np.arange(250)
    u, lost = 0.3 * rng.normal(size=250).cumsum(), (rows // 50 == 2) | (rows > 230)
    x = sysid.Model([[0.9]], [[0.2]], delay=[6]).simulate(u[:, None], [0])
    filled = np.interp(rows, rows[~lost], u[~lost])
    log = sysid.Log(x + 0.03 * rng.normal(size=x.shape), filled, unlogged=lost[:, None])
    if "structure" in late:
        late = {"structure": sysid.Equations(f"tau*x1' = K*{late['structure']} - x1")}
    fit = sysid.identify(log, **late)
    observer, misses = fit.observer(), []
    for t in rows:
        observer.update(log.states[t], [np.nan if lost[t] else u[t]])
        misses.append((observer.states[0] - x[t, 0]) / observer.stderr[0])
    assert np.abs(misses[10:]).max() < 5
    assert_allclose(fit.step_table().gain, 2, rtol=0.01)
    for ahead in (fit.forecast(u[-6:]), observer.forecast(u[-6:])):
        assert ahead.stderr[-1] > 2 * ahead.stderr[0]


def test_a_short_memory_keeps_the_inputs_that_act_on_it():
    make, options = CASES["dead time"]
    fit = sysid.identify(log := make(), **options)
    short, long = fit.observer(memory=1), fit.observer()
    for samples, inputs in zip(log.states[:60], log.inputs, strict=False):
        found = []
        for observer in (short, long):
            observer.update(samples, inputs)
            found.append(observer.forecast(log.inputs[:3]).value)
        assert_allclose(*found, atol=1e-6)


def test_each_run_has_its_own_parameters_and_another_plant_is_still_followed():
    rng, runs = np.random.default_rng(0), []
    for gain in (0.1, 0.2, 0.4):
        x = sysid.Model([[0.9]], [[gain]]).simulate(u := rng.normal(1, 0.3, (80, 1)), [0])
        runs.append(sysid.Log(x + 0.02 * rng.normal(size=x.shape), u))
    fit = sysid.identify(runs, structure=sysid.Equations("x1[t+1] = a*x1 + b*u1", per_run=["b"]))
    own, usual = fit.observer(run=2), fit.observer()
    for samples, inputs in zip(runs[2].states, u, strict=True):
        own.update(samples, inputs), usual.update(samples, inputs)
    assert own.surprise < 3 < usual.surprise
    assert_allclose(own.states, x[-1], atol=0.03)
    assert_allclose(usual.states, x[-1], rtol=0.3)  # the median gain alone is half of it
    for options, message in (({"run": 3}, "below 3"), ({"memory": 10**12}, "Ask for less")):
        with pytest.raises(sysid.InputError, match=message):
            fit.observer(**options)


def test_a_clip_that_the_fit_found_counts_as_a_limit():
    rng = np.random.default_rng(1)
    u = rng.normal(size=(15, 1)).repeat(20, axis=0)
    x = sysid.Model([[0.9]], [[0.2]]).simulate(u + 0.2 * rng.normal(size=u.shape), [0])
    top = np.quantile(x, 0.8)
    log = sysid.Log(np.minimum(x + 0.03 * rng.normal(size=x.shape), top), u)
    found, told = sysid.identify(log).observer(), sysid.identify(replace(log, states=x)).observer()
    for t, samples in enumerate(log.states):
        (
            found.update(samples, u[t]),
            told.update(samples, u[t], accuracy=[0.03], beyond=samples >= top),
        )
        for observer in (found, told):
            assert abs(observer.states - x[t]) < 5 * observer.stderr


def test_a_sample_below_the_limit_says_only_that():
    log = replace(logged()[0], limits={"x1": (9.0, None)})
    fit = sysid.identify(log)
    one, other = fit.observer(), fit.observer()
    for observer, written in ((one, 0.0), (other, 9.0)):
        for _ in range(30):
            observer.update({"x1": written}, [-1])
    assert_allclose(one.states, other.states)
    assert one.states[0] == pytest.approx(5, abs=0.6)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"samples": [1]}, "a number for each"),
        ({"samples": {"X1": 1}}, "Did you mean 'x1'"),
        ({"inputs": [np.inf]}, "infinity for 'u1'"),
        ({"samples": ["high", 1]}, "real numbers"),
        ({"time": 0}, "later than"),
        ({"age": {"x1": -1}}, "whole number"),
        ({"accuracy": [0, 1]}, "positive"),
    ],
)
def test_a_bad_row_changes_nothing(fit, row, message):
    observer = fit.observer()
    observer.update([10, 10], [0])
    before = pickle.dumps(observer)
    with pytest.raises(sysid.InputError, match=message):
        observer.update(**row)
    assert pickle.dumps(observer) == before
