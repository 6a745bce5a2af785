"""The filter, smoother and derivatives for any matrices, against independent answers."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from sysid.kernel import fisher, held_gains
from sysid.kernel.jacobian import Jacobian
from sysid.kernel.kalman import run_filter, run_smoother
from sysid.kernel.system import Observations, System
from tests.derivatives import slope

SIZES = {"seed": st.integers(0, 1000), "n": st.sampled_from([1, 2, 4, 9]), "k": st.integers(1, 3)}


def random_model(seed, n, k, steps=12):
    rng = np.random.default_rng(seed)
    normal = rng.standard_normal
    G = normal((n, n)) / n**0.5
    system = System(
        *(0.6 * normal((n, n)) / n**0.5, normal((n, 2)), normal((k, n)), normal((k, 2))),
        *(G @ G.T, rng.uniform(0.2, 1, k), rng.uniform(0.5, 3, n)),
    )
    y = np.where(rng.random((steps, k)) < 0.6, normal((steps, k)), np.nan)
    fresh = np.zeros((steps, n), dtype=bool)
    fresh[0] = True
    return system, Observations(y, normal((steps, 2)), fresh)


def statsmodels_smoother(system, data, R):
    peer = KalmanSmoother(len(system.C), len(system.A))
    peer.bind(data.y)
    peer.transition, peer.design, peer.obs_cov = system.A, system.C, R
    peer.selection, peer.state_cov = np.eye(len(system.A)), system.Q
    peer.state_intercept, peer.obs_intercept = system.B @ data.u.T, system.D @ data.u.T
    peer.initialize_known(np.zeros(len(system.A)), np.diag(system.prior))
    peer.tolerance = 0
    return peer.smooth()


def with_entries(like, vector):
    parts = np.split(vector, np.cumsum([matrix.size for matrix in like.matrices])[:-1])
    system = System(
        *(part.reshape(old.shape) for part, old in zip(parts, like.matrices, strict=True))
    )
    return system._replace(Q=(system.Q + system.Q.T) / 2)


@settings(max_examples=25)
@given(**SIZES)
def test_the_filter_and_smoother_equal_statsmodels(seed, n, k):
    system, data = random_model(seed, n, k)
    smoothed = run_smoother(system, data, watched=system.C)
    filtered = smoothed.filtered
    peer = statsmodels_smoother(system, data, np.diag(system.R))
    assert -filtered.value == pytest.approx(peer.llf_obs.sum(), rel=1e-9)
    np.testing.assert_allclose(filtered.kept.means, peer.filtered_state.T, atol=1e-9)
    np.testing.assert_allclose(smoothed.states, peer.smoothed_state.T, atol=1e-9)
    of_readings = np.einsum("ki,ijt,kj->tk", system.C, peer.smoothed_state_cov, system.C)
    np.testing.assert_allclose(smoothed.variances, of_readings, atol=1e-8)


def test_a_full_R_is_a_state_with_no_memory():
    system, data = random_model(0, 2, 3)
    R = np.array([[1, 0.6, 0.2], [0.6, 1, -0.3], [0.2, -0.3, 0.5]])
    variances, mixing = np.linalg.eigh(R)
    wider = System(
        block_diag(system.A, 0 * R),
        np.vstack([system.B, np.zeros((3, 2))]),
        *(np.hstack([system.C, mixing]), system.D, block_diag(system.Q, np.diag(variances))),
        *(np.zeros(3), np.append(system.prior, variances)),
    )
    found = run_filter(wider, data._replace(fresh=data.fresh[:, :1].repeat(5, axis=1)))
    assert -found.value == pytest.approx(statsmodels_smoother(system, data, R).llf_obs.sum())


@settings(max_examples=20)
@given(**SIZES)
def test_the_gradient_in_every_entry_of_every_matrix(seed, n, k):
    system, data = random_model(seed, n, k)
    data.fresh[7], data.fresh[4, 0] = True, True
    gradient = run_smoother(system, data, by_C=True).gradient
    expected = slope(lambda v: run_filter(with_entries(system, v), data).value, system.vector())
    np.testing.assert_allclose(gradient.vector(), expected, rtol=1e-5, atol=1e-5)


@settings(max_examples=10)
@given(seed=SIZES["seed"], n=st.integers(1, 3), k=SIZES["k"])
def test_the_sensitivities_of_the_innovations_and_their_variances(seed, n, k):
    system, data = random_model(seed, n, k)
    data.fresh[7], data.fresh[4, 0], data.y[0] = True, True, 1.0
    point, seen = system.vector(), ~np.isnan(data.y)
    slopes = Jacobian.by_differences(
        lambda vs: System.stacked(with_entries(system, v) for v in vs), point
    )
    chunks = list(fisher.sensitivities(system, data, slopes, [slice(5), slice(5, None)]))
    de, dS = (np.vstack(parts) for parts in zip(*chunks, strict=True))
    dS = np.pad(dS, ((0, 0), (0, slopes.size - slopes.shaping)))

    def by(field):
        found = slope(
            lambda v: getattr(run_filter(with_entries(system, v), data), field)[seen], point
        )
        return found.reshape(seen.sum(), -1)

    S = run_filter(system, data).variances[seen, None]
    np.testing.assert_allclose(de[:, slopes.place], by("innovations") / S**0.5, atol=1e-5)
    np.testing.assert_allclose(dS[:, slopes.place], by("variances") / S / 2**0.5, atol=1e-5)


def test_held_gains_estimate_the_exact_information_of_a_plant_that_noise_drives():
    steps = 40_000
    system, data = random_model(3, 3, 2, steps)
    system = system._replace(
        A=np.array([[0.8, 0.2, 0], [-0.2, 0.7, 0.1], [0, 0.3, 0.5]]), B=0.1 * system.B
    )
    rng, x = np.random.default_rng(0), np.zeros((steps, 3))
    pushes = data.u @ system.B.T + rng.multivariate_normal(np.zeros(3), system.Q, steps)
    for t in range(steps - 1):
        x[t + 1] = system.A @ x[t] + pushes[t]
    y = x @ system.C.T + data.u @ system.D.T + system.R**0.5 * rng.standard_normal((steps, 2))
    data = data._replace(y=y + 0 * data.y)

    def fixed_prior(vector):
        return with_entries(system, vector)._replace(prior=system.prior)

    slopes = Jacobian.by_differences(
        lambda vs: System.stacked(map(fixed_prior, vs)), system.vector()
    )
    given, shaping = (system, data, slopes, [slice(None)]), slopes.shaping
    passes = run_smoother(system, data)
    ((de, dS),) = fisher.sensitivities(*given)
    (both,), (b,) = (held_gains.responses(*given, passes, b_alone=b) for b in (False, True))
    exact, estimate = de.T @ de, both.T @ both
    exact[:shaping, :shaping] += dS.T @ dS
    unit = np.outer(*[exact.diagonal() + 1e-9] * 2) ** 0.5
    assert np.abs((estimate - exact) / unit).max() > 0.5
    estimate[:shaping, :shaping] -= b.T @ b / 2
    assert np.abs((estimate - exact) / unit).max() < 0.05


@settings(max_examples=15)
@given(**SIZES, block=st.integers(1, 11))
def test_blocks_of_rows_change_nothing(seed, n, k, block):
    system, data = random_model(seed, n, k)
    data.fresh[7], data.fresh[4, 0] = True, True

    def everything():
        found = run_smoother(system, data, watched=system.C, by_C=True)
        series = found.states, found.variances, found.sample_scores, found.filtered.innovations
        flat = np.hstack([found.filtered.value, found.gradient.vector(), *map(np.ravel, series)])
        return flat, len(found.filtered.kept.means)

    whole, kept = everything()
    with mock.patch("sysid.kernel.kalman._BLOCK_ROWS", block):
        in_blocks, kept_in_blocks = everything()
    assert (kept, kept_in_blocks) == (len(data.y), 0)
    np.testing.assert_allclose(in_blocks, whole, rtol=1e-10, atol=1e-10)


def test_a_precise_sensor_of_several_states_keeps_its_variance():
    system, data = random_model(0, 3, 1)
    twice = system._replace(C=system.C.repeat(2, 0), D=system.D.repeat(2, 0), R=np.full(2, 1e-15))
    found = run_filter(twice, data._replace(y=np.ones((12, 2))))
    np.testing.assert_allclose(found.variances[:, 1], 2e-15, rtol=0.5)


@settings(max_examples=10)
@given(seed=SIZES["seed"], n=st.integers(1, 4), k=SIZES["k"])
def test_holding_a_settled_filter_leaves_the_sensitivities_as_they_are(seed, n, k):
    system, data = random_model(seed, n, k, steps=300)
    data.y[np.isnan(data.y)], data.y[150:155, 0], data.fresh[220] = 0.5, np.nan, True
    slopes = Jacobian.by_differences(
        lambda vs: System.stacked(with_entries(system, v) for v in vs), system.vector()
    )
    held, live = (
        np.hstack(*fisher.sensitivities(system, data, slopes, [slice(None)], settled))
        for settled in (1e-6, -1.0)
    )
    assert (held != live).any()
    np.testing.assert_allclose(held, live, atol=1e-4 * np.abs(live).max())
