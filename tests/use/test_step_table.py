"""The step table's dead time is the response's, whichever part of the model makes it."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import gamma

import sysid
from experiments.benchmark.column import through_path

INPUT = np.random.default_rng(0).normal(size=60).repeat(10)


def logged(*responses, noise=0.005):
    y = np.column_stack(responses)
    return sysid.Log(y + noise * np.random.default_rng(1).normal(size=y.shape), INPUT)


def test_hidden_states_that_imitate_a_delay_show_as_dead_time():
    fit = sysid.identify(logged(through_path(INPUT, 2, 8, 2)), hidden=2, auto=False)
    row = fit.step_table().iloc[0]
    assert not fit.model.delay.any()
    assert (row.dead_time, row.time_constant) == pytest.approx((2, 8), abs=0.15)
    assert row.dead_time_low < row.dead_time < row.dead_time_high


@pytest.mark.parametrize("lags", [1, 2, 6])
def test_a_chain_of_lags_has_a_dead_time_from_the_third_on(lags):
    step = gamma(lags, scale=4)  # the step response of equal lags is this distribution function
    response = lfilter(np.diff(step.cdf(np.arange(-1, 200))), 1, INPUT)
    names = ["u1", *(f"z{k}" for k in range(1, lags)), "x1"]
    lines = [f"T*{x}' = {u} - {x}" for u, x in pairwise(names)]
    chain = sysid.Equations("\n".join(lines), guess={"T": 4})
    fit = sysid.identify(logged(response), structure=chain, noise="measurement", auto=False)
    row, (begun, risen) = fit.step_table().iloc[0], step.ppf([0.02, 1 - 1 / np.e])
    assert row.dead_time + row.time_constant == pytest.approx(risen, rel=0.01)
    if lags < 3:
        assert (row.dead_time_low, row.dead_time, row.dead_time_high) == (0, 0, 0)
    else:
        assert row.dead_time == pytest.approx(begun - 0.02 * row.time_constant, rel=0.02)


def test_a_delay_that_was_found_widens_both_times():
    fit = sysid.identify(logged(through_path(INPUT, 2, 8, 3)), delay=3, auto=False)
    known = fit.step_table().iloc[0]
    row = replace(fit, delay_intervals={"u1": (2, 5)}).step_table().iloc[0]
    assert (row.dead_time_low, row.dead_time_high) == (2, 5)
    assert row.time_constant_low == pytest.approx(known.time_constant_low - 2)
    assert row.time_constant_high == pytest.approx(known.time_constant_high + 1)


def test_dead_times_that_the_model_cannot_hold_leave_the_time_constants_right():
    paths = sysid.Equations("T*x1' = u1(t - 1) - x1; S*x2' = u1(t - 60) - x2")
    log = logged(through_path(INPUT, 1, 5, 1), through_path(INPUT, 1, 9, 60))
    table = sysid.identify(log, structure=paths, auto=False).step_table()
    assert table.dead_time.tolist() == [1, 60]
    assert table.time_constant.tolist() == pytest.approx([5, 9], rel=0.01)
