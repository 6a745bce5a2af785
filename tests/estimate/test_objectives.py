"""The derivatives of least squares and of the stability barrier, and conjugate gradients."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sysid
from sysid.data.settings import Settings
from sysid.estimate.objective import Quadratic
from sysid.estimate.stability import Stabilised
from sysid.estimate.starts.least_squares import LeastSquares
from sysid.estimate.starts.whole_rows import WholeRows
from sysid.posing.posing import pose
from tests.derivatives import gappy_runs, slope


@settings(max_examples=15)
@given(seed=st.integers(0, 1000), n=st.integers(1, 3))
def test_the_arrow_system_gives_the_dense_projected_jacobian(seed, n):
    rng = np.random.default_rng(seed)
    problem = pose(gappy_runs(rng, n), Settings())
    theta = 0.5 * rng.standard_normal(problem.lower.shape)
    objective = LeastSquares(problem)
    states, size = objective.states(theta), theta.size

    def residuals(point):
        x = states.copy()
        x[problem.unknown] = point[size:]
        return problem.residuals(point[:size].reshape(theta.shape), x).ravel()

    J = slope(residuals, np.append(theta, states[problem.unknown]))
    projected = J[:, :size] - J[:, size:] @ np.linalg.pinv(J[:, size:]) @ J[:, :size]
    model = objective.quadratic(theta.ravel())
    variance = objective.rms(theta) ** 2
    np.testing.assert_allclose(model.information * variance, projected.T @ projected, atol=1e-6)
    np.testing.assert_allclose(model.gradient, slope(objective.value, theta.ravel()), atol=1e-5)


@pytest.mark.parametrize("sampling", [{"every": 4}, {"ratio": 0.3, "pattern": "cells"}])
def test_conjugate_gradients_give_the_round_and_the_fit_of_the_dense_solver(monkeypatch, sampling):
    case = sysid.lqr_case(n=5, m=4, steps=201, **sampling)
    dense = sysid.identify(case.log)
    for module in ("relaxation.interior", "estimate.starts.least_squares"):
        monkeypatch.setattr(f"sysid.{module}.LARGE_BORDER", 0)
    fit = sysid.identify(case.log)
    assert float(fit.history.objective[0]) == pytest.approx(
        dense.history.objective.item(0), rel=0.05
    )
    assert float(fit.history.objective[0]) != float(dense.history.objective[0])
    assert fit.status == "exact"
    assert sysid.model_error(fit.model, case.truth) < 1e-10


class Flat:
    def value(self, point):
        return 0.0

    def quadratic(self, point):
        zero = np.zeros(len(point))
        return Quadratic(zero, np.diag(zero), zero, zero, zero)


def test_the_stability_barriers_derivatives():
    theta = np.array([[0.5, 0.6, 0.1, 1], [-0.4, 0.6, 0.2, 1], [0.1, 0, -0.7, 1]])
    barrier = Stabilised(Flat(), theta.shape, weight=2.0, radius=0.9)
    model = barrier.quadratic(theta.ravel())
    np.testing.assert_allclose(model.gradient, slope(barrier.value, theta.ravel()), atol=1e-6)
    values, vectors = np.linalg.eigh(
        slope(lambda point: barrier.quadratic(point).gradient, theta.ravel())
    )
    np.testing.assert_allclose(model.information, vectors * values.clip(0) @ vectors.T, atol=1e-4)
    assert barrier.value(1.3 * theta.ravel()) == np.inf


@settings(max_examples=15)
@given(seed=st.integers(0, 1000), n=st.integers(1, 4), direct=st.booleans())
def test_whole_rows_give_the_arrow_systems_matrix(seed, n, direct):
    rng = np.random.default_rng(seed)
    runs = []
    for rows in (400, 90):
        measured = np.isin(np.arange(rows), np.cumsum(rng.choice([1, 3, 6], rows)))
        states = np.where(measured[:, None], rng.standard_normal((rows, n)), np.nan)
        runs.append(sysid.Log(states, rng.standard_normal((rows, 2))))
    problem = pose(runs, Settings(direct=direct)).trimmed()
    theta = rng.standard_normal(problem.lower.shape)
    assert WholeRows.of(problem)
    with mock.patch.object(WholeRows, "of", return_value=None):
        expected = LeastSquares(problem).information(theta)
    found = LeastSquares(problem).information(theta)
    np.testing.assert_allclose(found, expected, atol=1e-8 * expected.max())
