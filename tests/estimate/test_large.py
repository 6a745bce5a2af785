"""Models too large for one round to lead to the answer."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sysid
from sysid.data.settings import Settings
from sysid.estimate.starts.impulse import impulse_start
from sysid.posing.posing import pose


def sampled_every(gap, truth, inputs):
    states = truth.simulate(inputs, np.ones(len(truth.A)))
    states[np.arange(len(states)) % gap > 0] = np.nan
    return sysid.Log(states, inputs)


@settings(max_examples=25)
@given(seed=st.integers(0, 1000), n=st.integers(1, 5), m=st.integers(1, 3), gap=st.integers(1, 5))
def test_the_impulse_response_gives_the_model_with_the_right_root(seed, n, m, gap):
    rng = np.random.default_rng(seed)
    A = 0.9 * np.linalg.qr(rng.standard_normal((n, n)))[0]  # poles at any angle
    truth = sysid.Model(A, rng.standard_normal((n, m)), rng.standard_normal(n))
    runs = [sampled_every(gap, truth, rng.standard_normal((120, m))) for _ in range(2)]
    problem = pose(runs, Settings())
    np.testing.assert_allclose(impulse_start(problem), problem.theta_of(truth), atol=1e-6)


def test_inputs_that_hold_still_across_each_gap_give_no_such_start():
    inputs = np.random.default_rng(0).standard_normal((100, 1)).repeat(4, axis=0)
    log = sampled_every(4, sysid.Model([[0.9]], [[1.0]]), inputs)
    assert impulse_start(pose([log], Settings())) is None


@pytest.mark.parametrize("pattern", [{"every": 4}, {"ratio": 0.3}])
def test_a_large_clean_log_needs_no_round(pattern):
    case = sysid.lqr_case(n=24, m=21, steps=1201, **pattern)
    fit = sysid.identify(case.log)
    assert (fit.status, fit.start, fit.identifiable) == ("exact", "impulse", True)
    assert sysid.model_error(fit.model, case.truth) < 1e-10
    assert fit.history.sizes["round"] == 0


def test_memory_that_suits_an_exact_fit_is_too_little_for_a_noisy_one():
    clean, noisy = (sysid.lqr_case(n=24, m=21, sensor_noise=s).log for s in (0, 0.01))
    with mock.patch("sysid.fitting.resources._memory", return_value=40e6):
        assert sysid.identify(clean).status == "exact"
        for log, options in ((noisy, {}), (clean, {"auto": True}), (clean, {"refine": False})):
            with pytest.raises(sysid.InputError, match="of memory"):
                sysid.identify(log, **options)
