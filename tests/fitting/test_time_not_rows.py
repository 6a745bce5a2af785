"""At uneven times, averages, late sensors and drift count time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysid

FINE = 20  # points for each step, on which the plant is solved and among which the stamps lie
LAG = sysid.Equations("tau*x1' = K*u1 - x1")


def lag(seed, rows=400):
    """The stamps' places on the fine grid, the inputs at them, and the state all along it."""
    rng = np.random.default_rng(seed)
    stamps = np.append(0, np.cumsum(rng.choice([4, 10, 20, 46], rows - 1)))
    u = np.repeat(rng.normal(size=rows // 8), 8)
    held, pole = np.repeat(u, np.diff(stamps, append=stamps[-1] + 1)), np.exp(-1 / (4 * FINE))
    x = sysid.Model([[pole]], [[2 * (1 - pole)]]).simulate(held[:, None], [0])[:, 0]
    return rng, stamps, u, x


def identified(y, u, stamps, structure, **options):
    return sysid.identify(sysid.Log(y, u, 1.0, times=stamps / FINE), structure=structure, **options)


def assert_is_the_lag(fit, rtol):
    assert_allclose([-1 / np.log(fit.model.A[0, 0]), fit.model.gains[0, 0]], [4, 2], rtol=rtol)


@pytest.mark.parametrize("structure", [None, LAG])
def test_a_late_sensor_is_late_by_steps_of_dt(structure):
    rng, stamps, u, x = lag(0)
    y = np.where(stamps >= 3 * FINE, x[stamps - 3 * FINE], np.nan) + 0.01 * rng.normal(size=len(u))
    fit = identified(y, u, stamps, structure, delay={"x1": 3})
    assert_is_the_lag(fit, rtol=0.005)
    assert fit.sensor_variance[0] == pytest.approx(1e-4, rel=0.25)


@pytest.mark.parametrize("structure", [None, LAG])
def test_an_average_is_over_steps_of_dt(structure):
    """Here a row lasts four steps on average. The window's place is good to half a step."""
    rng, stamps, u, x = lag(1)
    y, step = np.full(len(u), np.nan), FINE // 4
    for row in range(20, len(u), 6):
        y[row] = x[stamps[row] - step * np.arange(24)].mean() + 0.01 * rng.normal()
    log = sysid.Log(y, u, 0.25, times=stamps / FINE)
    model = sysid.identify(log, structure=structure, average={"x1": 24}).model
    assert -1 / np.log(model.A[0, 0]) == pytest.approx(16, abs=0.5)
    assert model.gains[0, 0] == pytest.approx(2, rel=0.02)


def test_a_drift_grows_with_time():
    rng, stamps, u, x = lag(2)
    trend = 0.02 * stamps / FINE
    fit = identified(x[stamps] + trend + 0.01 * rng.normal(size=len(u)), u, stamps, LAG, drift=True)
    assert_is_the_lag(fit, rtol=0.005)
    assert np.std(fit.levels[:, 0] - trend) < 0.002
