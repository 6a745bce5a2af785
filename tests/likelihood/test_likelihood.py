"""The compiled filter, smoother and derivatives, against dense algebra and finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from scipy.stats import multivariate_normal

import sysid
from sysid.data.settings import Settings
from sysid.estimation.refinement.least_squares import LeastSquares
from sysid.estimation.refinement.stability import Stabilised
from sysid.likelihood.likelihood import Likelihood, initial_variance
from sysid.likelihood.objective import Quadratic
from sysid.likelihood.parameters import Parameters
from sysid.posing.problem import pose


def random_problem(seed, n, hidden=0, correlated=False):
    rng = np.random.default_rng(seed)
    runs = []
    for steps in (9, 6):
        x = np.where(rng.random((steps, n)) < 0.6, rng.standard_normal((steps, n)), np.nan)
        x[[0, -1]] = rng.standard_normal((2, n))
        runs.append(sysid.Log(x, rng.standard_normal((steps, 2))))
    problem = pose(runs, Settings(hidden=hidden))
    size = n + hidden
    return problem, Parameters(
        theta=0.5 * rng.standard_normal(problem.lower.shape),
        r=np.pad(rng.uniform(0.2, 1, n), (0, hidden)),
        q=rng.uniform(0.2, 1, size),
        factor=rng.standard_normal(size * (size + 1) // 2 * correlated),
    )


def dense(problem, at):
    """The mean and covariance of all the states at once, and of the samples among them."""
    steps, n = problem.samples.shape
    step, push, noise = np.eye(steps * n), np.zeros((steps, n)), np.zeros((steps * n,) * 2)
    for t in range(steps):
        now = slice(t * n, (t + 1) * n)
        noise[now, now] = np.diag(initial_variance(problem)) if problem.first[t] else at.Q
        if not problem.first[t]:
            step[now, (t - 1) * n : t * n] = -at.theta[:, :n]
            push[t] = at.theta[:, n:] @ problem.drive[t - 1]
    spread = np.linalg.inv(step)
    mean, covariance = spread @ push.ravel(), spread @ noise @ spread.T
    seen = ~problem.unknown.ravel()
    return mean, covariance, seen, (covariance + np.diag(np.tile(at.r, steps)))[np.ix_(seen, seen)]


CASES = {
    "seed": st.integers(0, 1000),
    "n": st.integers(1, 3),
    "hidden": st.integers(0, 1),
    "correlated": st.booleans(),
}


@settings(max_examples=25)
@given(**CASES)
def test_the_filter_and_smoother_equal_dense_gaussian_conditioning(seed, n, hidden, correlated):
    problem, at = random_problem(seed, n, hidden, correlated)
    mean, covariance, seen, of_samples = dense(problem, at)
    y = problem.samples.ravel()[seen]
    likelihood = Likelihood(problem)
    expected = -multivariate_normal(mean[seen], of_samples).logpdf(y)
    assert likelihood.value(at.vector()) == pytest.approx(expected, rel=1e-7)

    gain = np.linalg.solve(of_samples, covariance[seen]).T
    states, variances = likelihood.smooth(at)
    np.testing.assert_allclose(states.ravel(), mean + gain @ (y - mean[seen]), atol=1e-6)
    np.testing.assert_allclose(
        variances.ravel(), np.diag(covariance - gain @ covariance[seen]), atol=1e-5
    )


def slope(function, point):
    return (approx_fprime(point, function, 1e-6) + approx_fprime(point, function, -1e-6)) / 2


@settings(max_examples=25)
@given(**CASES)
def test_the_likelihoods_gradient(seed, n, hidden, correlated):
    problem, at = random_problem(seed, n, hidden, correlated)
    likelihood = Likelihood(problem)
    expected = slope(likelihood.value, at.vector())
    np.testing.assert_allclose(likelihood.quadratic(at.vector()).gradient, expected, atol=1e-5)


@settings(max_examples=15)
@given(seed=CASES["seed"], n=CASES["n"])
def test_the_arrow_system_gives_the_dense_projected_jacobian(seed, n):
    problem, at = random_problem(seed, n)
    objective = LeastSquares(problem)
    states, size = objective.states(at.theta), at.theta.size

    def residuals(point):
        x = states.copy()
        x[problem.unknown] = point[size:]
        return problem.residuals(point[:size].reshape(at.theta.shape), x).ravel()

    J = slope(residuals, np.append(at.theta, states[problem.unknown]))
    projected = J[:, :size] - J[:, size:] @ np.linalg.pinv(J[:, size:]) @ J[:, :size]
    model = objective.quadratic(at.theta.ravel())
    variance = objective.rms(at.theta) ** 2
    np.testing.assert_allclose(model.information * variance, projected.T @ projected, atol=1e-6)
    np.testing.assert_allclose(model.gradient, slope(objective.value, at.theta.ravel()), atol=1e-5)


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
