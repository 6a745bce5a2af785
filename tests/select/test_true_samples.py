"""Large deviations that are true measurements stay, and outliers among them still go."""

import numpy as np
import pytest
from scipy.signal import lfilter

import sysid

ABSORPTION = sysid.Equations(
    "dgut/dt = -k*gut; dc/dt = k*gut/volume - e*c; gut(0) = dose; c(0) = 0",
    per_run=["k", "volume"],
)


def disturbed(seed, pole, tails, rows=700):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=rows // 7).repeat(7)
    w = 0.08 * (rng.standard_t(2.5, rows) if tails == "student" else rng.normal(size=rows))
    if tails == "kicks":
        w += (rng.random(rows) < 0.015) * rng.uniform(1.5, 4, rows)
    return lfilter([0, 1], [1, -pole], 0.6 * u + w) + 0.015 * rng.normal(size=rows), u


def proportional(seed, rows=700):
    rng = np.random.default_rng(seed)
    u = np.exp(1.2 * rng.normal(size=rows // 25)).repeat(25)
    x = lfilter([0, 0.3], [1, -0.7], u - u[0]) + u[0]
    return x * (1 + 0.06 * rng.normal(size=rows)), u


def doses(seed):
    """Only each run's second sample shows how fast it absorbs, and the noise is relative."""
    rng = np.random.default_rng(seed)
    t = np.array([0, 0.4, 1.5, 3, 5, 8, 12, 18, 24])
    curves = []
    for k, volume in np.exp(rng.normal([0.6, 0], [0.5, 0.2], (8, 2))):
        c = 10 / volume * k / (k - 0.15) * (np.exp(-0.15 * t) - np.exp(-k * t))
        curves.append(c * (1 + 0.08 * rng.normal(size=len(t))))
    return t, np.array(curves)


def fitted_doses(t, curves):
    names = {"state_names": ["c"], "input_names": ["dose"]}
    logs = [sysid.Log(c, np.full(len(t), 10.0), times=t, **names) for c in curves]
    return sysid.identify(logs, structure=ABSORPTION, noise="measurement", auto=False)


def left_out(y, u):
    return np.flatnonzero(sysid.identify(sysid.Log(y, u), auto=False).outliers).tolist()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("pole", [0.1, 0.3])
def test_the_peaks_of_a_fast_plant_stay(seed, pole):
    assert left_out(*disturbed(seed, pole, "kicks")) == []


def test_most_logs_with_heavy_tailed_disturbances_lose_nothing():
    """A peak that the next disturbance happens to undo cannot be told from an outlier."""
    assert sum(len(left_out(*disturbed(seed, 0.3, "student"))) for seed in range(8)) <= 2


@pytest.mark.parametrize("tails", ["gaussian", "kicks"])
def test_outliers_as_large_as_those_peaks_go(tails):
    y, u = disturbed(2, 0.3, tails)
    rows = [90, 250, 251, 480, 699]
    y[rows] += [3, 2.5, 2.5, -3, 500]
    assert left_out(y, u) == rows


@pytest.mark.parametrize("seed", range(3))
def test_noise_that_grows_with_the_value_stays_and_an_outlier_in_it_goes(seed):
    y, u = proportional(seed)
    assert left_out(y, u) == []
    row = int(np.argsort(y)[len(y) // 2])
    y[row] *= 4
    assert left_out(y, u) == [row]


@pytest.mark.parametrize("seed", range(2))
def test_short_runs_keep_their_peaks_and_lose_a_misplaced_decimal_point(seed):
    t, curves = doses(seed)
    assert not fitted_doses(t, curves).outliers.any()
    curves[3, 4] *= 10
    assert np.flatnonzero(fitted_doses(t, curves).outliers).tolist() == [3 * len(t) + 4]
