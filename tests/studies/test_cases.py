import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import sysid


def test_the_case_follows_section_3_3():
    case = sysid.lqr_case(seed=3)
    A, B, x, u = case.truth.A, case.truth.B, case.states, case.log.inputs
    assert 0.24 < np.abs(A - np.eye(16)).max() <= 0.25
    assert np.abs(x[0] - 1).max() <= 0.5
    np.testing.assert_allclose(x[1:], x[:-1] @ A.T + u[:-1] @ B.T, atol=1e-12)
    measured = np.flatnonzero(~np.isnan(case.log.states).any(axis=1))
    np.testing.assert_array_equal(measured, np.arange(0, 801, 4))

    P = solve_discrete_are(A, B, np.eye(16), np.eye(14))
    F = -np.linalg.solve(np.eye(14) + B.T @ P @ B, B.T @ P @ A)
    assert np.std(u - x @ F.T) == pytest.approx(0.1, rel=0.03)


@pytest.mark.parametrize("pattern", ["regular", "rows", "cells"])
def test_patterns_keep_their_share_of_the_same_run(pattern):
    case = sysid.lqr_case(n=4, m=2, ratio=0.2, pattern=pattern)
    seen = np.isfinite(case.log.states)
    assert seen.mean() == pytest.approx(0.2, abs=0.002)
    assert (seen.any(axis=1) != seen.all(axis=1)).any() == (pattern == "cells")
    np.testing.assert_array_equal(case.states, sysid.lqr_case(n=4, m=2).states)


def test_the_noises_have_the_size_asked_for():
    case = sysid.lqr_case(n=4, m=2, every=1, process_noise=0.02, sensor_noise=0.05)
    x, u, truth = case.states, case.log.inputs, case.truth
    assert np.std(case.log.states - x) == pytest.approx(0.05, rel=0.05)
    assert np.std(x[1:] - x[:-1] @ truth.A.T - u[:-1] @ truth.B.T) == pytest.approx(0.02, rel=0.05)


def test_error_59_by_hand():
    one, other = (
        sysid.Model(np.eye(2), np.zeros((2, 8))),
        sysid.Model([[4, 4], [0, 1]], np.ones((2, 8))),
    )
    assert sysid.model_error(one, other) == pytest.approx(5 / 2 + 4 / 4)


@pytest.mark.parametrize(
    "options",
    [
        {"ratio": 0},
        {"ratio": 1.5},
        {"ratio": 0.5, "every": 2},
        {"n": 0},
        {"pattern": "cells"},
        {"steps": 10**10},
    ],
)
def test_impossible_cases_are_refused(options):
    with pytest.raises(sysid.InputError):
        sysid.lqr_case(**options)
