"""One plant is fitted as every kind of model, and each use must give that plant's answer."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat
from scipy.linalg import expm

import sysid
from sysid.uncertainty.delta import error_steps, propagated_variance

A, B = np.array([[-0.5, 0], [0.4, -0.2]]), np.array([[1.0], [0]])
GAINS, NOISE = [2, 4], 0.02
TANKS = "x1' = b*u1 - a*x1; x2' = c*x1 - d*x2"
FROM_REST = "; x1(0) = 0; x2(0) = 0"


def response(times, u, x0=(0, 0)):
    rates, x = np.block([[A, B], [np.zeros((1, 3))]]), [np.array(x0, dtype=float)]
    for interval, held in zip(np.diff(times), u, strict=False):
        x.append((expm(rates * interval) @ np.append(x[-1], held))[:2])
    return np.array(x)


def logged(seed, uneven, rows=160):
    rng = np.random.default_rng(seed)
    times = np.append(0, np.cumsum(rng.uniform(0.3, 1.7, rows - 1))) if uneven else np.arange(rows)
    u = np.repeat(rng.normal(size=rows // 4), 4)[:, None]
    x = response(times, u)
    y = np.where(rng.random(x.shape) < 0.7, x + NOISE * rng.normal(size=x.shape), np.nan)
    return sysid.Log(y, u, 1.0, times=times if uneven else None), x


def equations(text, **options):
    return {"structure": sysid.Equations(text, **options)}


TRIANGULAR = {"structure": sysid.Structure(A=[[np.nan, 0], [np.nan, np.nan]])}
KINDS = {  # whether the log is uneven, and the options
    "free": (False, {}),
    "free, uneven": (True, {}),
    "known entries, uneven": (True, TRIANGULAR),
    "stable, uneven": (True, {"structure": sysid.Structure(stable=True)}),
    "equations": (False, equations(TANKS)),
    "equations, uneven": (True, equations(TANKS)),
    "discrete": (False, equations("x1[t+1] = a*x1 + b*u1; x2[t+1] = c*x1 + d*x2 + e*u1")),
    "initial states": (False, equations(TANKS + FROM_REST)),
    "dead time": (False, equations(TANKS.replace("u1", "u1(t - L)"))),
    "for each run": (True, equations(TANKS, per_run=["b"])),
    "nonlinear": (False, equations(TANKS + " - e*x2^3")),
}


@cache
def fitted(name):
    uneven, options = KINDS[name]
    runs = [logged(seed, uneven)[0] for seed in range(2 if name == "for each run" else 1)]
    return sysid.identify(runs, **options)


@pytest.fixture(params=KINDS)
def name(request):
    return request.param


@pytest.fixture
def fit(name):
    return fitted(name)


def test_the_model_is_the_plant(fit):
    assert fit.status == "converged"
    assert_allclose(fit.model.A, expm(A), atol=0.01)
    assert_allclose(fit.continuous().A, A, atol=0.02)
    assert_allclose(fit.linearize().A, fit.model.A, atol=1e-6)


@pytest.mark.parametrize("uneven", [False, True])
def test_it_validates_and_simulates_at_any_times(name, fit, uneven):
    log, x = logged(7, uneven)
    if uneven and name == "discrete":
        with pytest.raises(sysid.InputError, match="equal steps"):
            sysid.validate(fit, log)
        return
    check = sysid.validate(fit, log)
    assert_allclose(check.simulated, x, atol=0.08)
    assert np.nanstd(check.residuals) == pytest.approx(1, abs=0.25)
    assert_allclose(fit.simulate(log, x0=[0, 0]), x, atol=0.08)


def test_the_forecast_and_the_observer_go_on_from_the_log(name, fit):
    log, x = logged(len(fit.logs) - 1, KINDS[name][0])
    u = np.ones((12, 1))
    expected = response(np.arange(13), np.vstack([log.inputs[-1:], u]), x[-1])[1:]
    observer = fit.observer(run=len(fit.logs) - 1)
    for row, (samples, inputs) in enumerate(zip(log.states, log.inputs, strict=True)):
        observer.update(samples, inputs, time=None if log.times is None else log.times[row])
    for ahead in (fit.forecast(u), observer.forecast(u)):
        assert_allclose(ahead.value, expected, atol=0.05)
        assert (np.abs(ahead.value - expected) < 4 * ahead.stderr).all()


def test_its_responses_and_draws_have_the_plants_gains(fit):
    table = fit.step_table()
    assert_allclose(table.gain, GAINS, rtol=0.02)
    assert_allclose(fit.step_response(80).value[-1, :, 0], GAINS, rtol=0.02)
    drawn = np.array([model.gains[:, 0] for model in fit.draws(200)])
    assert_allclose(drawn.std(axis=0), (table.gain_high - table.gain_low) / 3.95, rtol=0.3)


def test_the_use_that_the_docs_show(fit):
    fitted = fit.fitted
    nearby = [fitted.model_with(step) for step in error_steps(fitted.covariance)]
    stderr = np.sqrt(propagated_variance(lambda model: model.gains, fit.model.gains, nearby))
    table = fit.gain_intervals()
    assert_allclose(stderr[:, 0], (table.high - table.low) / 3.95, rtol=0.02)


def test_it_can_be_swept(fit):
    result = sysid.sweep(fit, ratios=[0.5], seeds=1, workers=1, progress=False)
    assert 0.2 < result.error.item() / result.least_error.item() < 4


def test_what_it_writes_gives_the_same_answers(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, u = sysid.load(tmp_path / "fit.nc"), np.ones((5, 1))
    assert loaded.forecast(u).identical(fit.forecast(u))
    assert loaded.step_table().equals(fit.step_table())
    assert (loaded.simulate(u) == fit.simulate(u)).all()
    fit.to_matlab(tmp_path / "fit.mat")
    assert_allclose(loadmat(tmp_path / "fit.mat")["A"], fit.model.A)


def test_constraints_hold_at_exact_times():
    assert fitted("known entries, uneven").model.A[0, 1] == 0
    times = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 60))
    growing = np.exp(0.02 * times) + 0.01 * np.random.default_rng(1).normal(size=60)
    log, stable = sysid.Log(growing, times=times), sysid.Structure(stable=True)
    poles = [abs(sysid.identify(log, structure=s).model.poles[0]) for s in (stable, None)]
    assert poles[0] < 1 < poles[1]
