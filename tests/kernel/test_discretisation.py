import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.signal import cont2discrete

from sysid.kernel.discretisation import discretise


@settings(max_examples=25)
@given(seed=st.integers(0, 999), n=st.integers(1, 5), speed=st.sampled_from([0.01, 1, 10]))
def test_a_step_agrees_with_scipy(seed, n, speed):
    rng = np.random.default_rng(seed)
    A, G = speed * (rng.standard_normal((n, n)) - 4 * np.eye(n)), rng.standard_normal((n, n))
    step, system = discretise(A, G @ G.T), (A, np.eye(n), np.eye(n), np.zeros((n, n)))
    close = {"rtol": 1e-9, "atol": 1e-12}
    assert_allclose(step.Phi, expm(A), **close)
    assert_allclose(step.held, cont2discrete(system, 1.0)[1], **close)
    assert_allclose(step.ramped, cont2discrete(system, 1.0, "foh")[3], **close)
    steady = solve_continuous_lyapunov(A, -G @ G.T)
    assert_allclose(step.Q, steady - step.Phi @ steady @ step.Phi.T, **close)


def test_a_stiff_plant_keeps_its_slow_mode_and_an_integrator_is_exact():
    step = discretise(np.diag([-1e9, -1e-3, 0]), np.eye(3))
    assert_allclose(step.Phi.diagonal(), [0, np.exp(-1e-3), 1], rtol=1e-13, atol=1e-15)
    assert_allclose(step.Q.diagonal(), [0.5e-9, -np.expm1(-2e-3) / 2e-3, 1], rtol=1e-12)
