"""Samples as they were taken: at their own times, with their own accuracies, or beyond a limit."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.stats import norm

import sysid
from experiments.benchmark import in_use, nonlinear

LAG = "x1[t+1] = a*x1 + b*u1; x1(0) = 0"


def lagged(seed, rows=300):
    rng = np.random.default_rng(seed)
    u = rng.uniform(0, 2, rows).repeat(12)[:rows]
    return rng, u, lfilter([0, 0.4], [1, -0.8], u)


@pytest.fixture(scope="module")
def timed():
    return sysid.identify(in_use.at_random_times(0))


def test_random_stamps_give_the_plant_in_continuous_time(timed, tmp_path):
    timed.save(tmp_path / "fit.nc")
    fit = sysid.load(tmp_path / "fit.nc")
    rates, log = fit.continuous(), in_use.at_random_times(1)
    assert (fit.status, fit.warnings) == ("converged", ())
    assert_array_equal(fit.logs[0].times, timed.logs[0].times)
    errors = np.hstack([rates.A, rates.B]) - in_use.RATES[:2]
    assert np.abs(errors / np.hstack([rates.stderr.A, rates.stderr.B])).max() < 3
    assert_allclose(
        np.sort(np.log(fit.model.poles) / fit.model.dt), np.sort(np.linalg.eigvals(rates.A))
    )
    check = sysid.validate(fit, log)
    assert check.simulation_fit.min() > 80
    assert np.nanstd(check.residuals) == pytest.approx(1, abs=0.12)
    assert_allclose(fit.simulate(log, check.simulated[0]), check.simulated, atol=1e-6)


def test_equations_agree_with_the_free_model_at_exact_times(timed):
    text = "x1' = a*x1 + b*x2 + e*u1 + k; x2' = c*x1 + d*x2 + f*u1 + m"
    found = sysid.identify(timed.logs, structure=sysid.Equations(text)).parameters.loc[list("abcd")]
    assert_allclose(found.value, timed.continuous().A.ravel(), atol=0.003)
    assert_allclose(found.stderr, timed.continuous().stderr.A.ravel(), rtol=0.02)


def test_even_stamps_give_the_grids_answer():
    rng, u, x = lagged(0)
    y = x + 0.05 * rng.normal(size=len(x))
    fits = [
        sysid.identify(log)
        for log in (sysid.Log(y, u, 0.1), sysid.Log(y, u, times=5 + 0.1 * np.arange(300)))
    ]
    assert_allclose(fits[0].model.A, fits[1].model.A, rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"refine": False}, "on a grid"),
        ({"structure": sysid.Equations("x1[t+1] = a*x2; x2[t+1] = b*u1")}, "equal steps"),
    ],
)
def test_what_needs_a_grid_says_so(timed, options, message):
    with pytest.raises(sysid.InputError, match=message):
        sysid.identify(timed.logs, **options)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"times": [0, 2, 1]}, "rising, but row index 2"),
        ({"times": [0, 1]}, "each of 3 rows"),
        ({"accuracy": [1, 0, 1]}, "positive"),
        ({"accuracy": np.ones((3, 2))}, "shaped like states"),
        ({"limits": {"y": (0, 1)}}, "not among"),
        ({"limits": {"x1": (2, 1)}}, "rising order"),
        ({"beyond": [0, 2, 0]}, "at most"),
    ],
)
def test_a_bad_description_of_the_samples(given, message):
    with pytest.raises(sysid.InputError, match=message):
        sysid.Log([1, 2, 3], **given)


def by_scipy(misfit):
    return minimize(
        misfit,
        [0.8, 0.4, np.log(0.1)],
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-9},
    )


def test_stated_accuracies_give_weighted_least_squares(tmp_path):
    rng, u, x = lagged(1)
    sizes = np.where(np.arange(300) // 30 % 2, 1, 0.02)
    y = x + sizes * rng.normal(size=300)
    peer = by_scipy(lambda p: np.sum(((y - lfilter([0, p[1]], [1, -p[0]], u)) / sizes) ** 2))
    log = sysid.Log(y, u, accuracy=sizes)
    fit = sysid.identify(log, structure=sysid.Equations(LAG), noise="measurement")
    assert_allclose(fit.parameters.value, peer.x[:2], rtol=1e-4)
    sysid.identify(log).save(tmp_path / "fit.nc")
    free = sysid.load(tmp_path / "fit.nc")
    assert (free.warnings, free.model.gains[0, 0]) == ((), pytest.approx(2, abs=0.01))
    assert np.nanstd(sysid.validate(free, free.logs).residuals) == pytest.approx(1, abs=0.1)


def test_samples_beyond_a_limit_give_tobits_estimate(tmp_path):
    rng, u, x = lagged(2)
    y = x + 0.3 * rng.normal(size=300)

    def misfit(p):
        mean, size = lfilter([0, p[1]], [1, -p[0]], u), np.exp(p[2])
        inside = np.where(y > 2.8, norm.logsf(2.8, mean, size), norm.logpdf(y, mean, size))
        return -np.where(y < 1.6, norm.logcdf(1.6, mean, size), inside).sum()

    peer, log = by_scipy(misfit), sysid.Log(np.where(y < 1.6, 0.8, y), u, limits={"x1": (1.6, 2.8)})
    fit = sysid.identify(log, structure=sysid.Equations(LAG), noise="measurement")
    assert np.abs((fit.parameters.value - peer.x[:2]) / fit.parameters.stderr).max() < 0.1
    assert fit.log_likelihood == pytest.approx(-peer.fun, abs=0.1)
    sysid.identify(log).save(tmp_path / "fit.nc")
    free = sysid.load(tmp_path / "fit.nc")
    low, high = free.gain_intervals().iloc[0][["low", "high"]]
    assert (free.warnings, free.logs[0].limits) == ((), log.limits)
    assert low < 2 < high < low + 0.6
    assert np.abs(sysid.validate(free, log).simulated[20:, 0] - x[20:]).max() < 0.2


def test_relative_noise_is_not_biased_towards_low_samples():
    rng, u, x = lagged(3, rows=3000)
    fit = sysid.identify(
        sysid.Log(x * (1 + 0.2 * rng.normal(size=3000)), u), offset=False, sensor_noise="relative"
    )
    assert fit.model.gains[0, 0] == pytest.approx(
        2, rel=0.015
    )  # weights from the samples give 8% less
    assert (
        "20." in str(fit).partition("Relative noise")[2]
        or "19." in str(fit).partition("Relative noise")[2]
    )
    ahead = fit.forecast(np.repeat([[0.1], [2]], 30, axis=0))
    assert_allclose((ahead.stderr / ahead.value)[[29, 59], 0], 0.2, rtol=0.3)


def test_unlogged_inputs_widen_the_bands_where_they_should():
    log = in_use.house_with_outages(0)
    blind = replace(log, states=np.where(log.unlogged[:, :1], np.nan, log.states))
    fit = sysid.identify(blind, structure=in_use.HOUSE)
    table, lost = fit.parameters.loc[["R", "C"]], log.unlogged[:, 0]
    assert np.abs((table.value - [5, 4]) / table.stderr).max() < 3
    assert (
        np.mean(np.abs(fit.states - log.states)[lost] < 2 * np.hypot(fit.states_stderr[lost], 0.03))
        > 0.8
    )
    assert fit.states_stderr[lost].max() > 10 * np.median(fit.states_stderr)


def test_a_clipped_sensor_costs_no_more_than_keeping_its_samples(shared_data):
    error, fit = nonlinear.tanks_error(shared_data, hidden=1)
    assert error < 0.75
    assert any(warning.code == "clipped_sensor" for warning in fit.warnings)
