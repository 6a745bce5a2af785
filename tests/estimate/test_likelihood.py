"""The maps from parameters to matrices, against dense algebra and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from sysid.data.settings import Settings
from sysid.estimate.likelihood import Likelihood
from sysid.kinds.free import Free
from sysid.model.parameters import Parameters
from sysid.model.plant import initial_variance
from sysid.posing.posing import pose
from sysid.posing.scaling import Scaling
from tests.derivatives import gappy_runs, slope

CASES = {
    "seed": st.integers(0, 1000),
    "n": st.integers(1, 3),
    "hidden": st.integers(0, 1),
    "correlated": st.booleans(),
}


def free_likelihood(problem):
    return Likelihood(problem, Free([None], Settings(), problem, Scaling.of(problem)))


def random_problem(seed, n, hidden, correlated, **changes):
    rng = np.random.default_rng(seed)
    problem, size = (
        replace(pose(gappy_runs(rng, n), Settings(hidden=hidden)), **changes),
        n + hidden,
    )
    return problem, Parameters(
        theta=0.5 * rng.standard_normal(problem.lower.shape),
        r=rng.uniform(0.2, 1, n),
        q=rng.uniform(0.2, 1, size),
        wander=rng.uniform(0.2, 1, free_likelihood(problem).sensing.wandering),
        factor=rng.standard_normal(size * (size + 1) // 2 * correlated),
    )


def dense(problem, at):
    """The mean and covariance of all the states at once."""
    steps, n = problem.samples.shape
    step, push, noise = np.eye(steps * n), np.zeros((steps, n)), np.zeros((steps * n,) * 2)
    for t in range(steps):
        now = slice(t * n, (t + 1) * n)
        noise[now, now] = np.diag(initial_variance(problem)) if problem.first[t] else at.Q
        if not problem.first[t]:
            step[now, (t - 1) * n : t * n] = -at.theta[:, :n]
            push[t] = at.theta[:, n:] @ problem.drive[t - 1]
    spread = np.linalg.inv(step)
    return spread @ push.ravel(), spread @ noise @ spread.T


@settings(max_examples=30)
@given(**CASES, window=st.integers(1, 4), baselines=st.booleans())
def test_the_likelihood_equals_dense_gaussian_conditioning(window, baselines, **case):
    windows = np.append(window, np.ones(case["n"] - 1, dtype=int))
    problem, at = random_problem(**case, windows=windows, baselines=baselines)
    mean, covariance = dense(problem, at)
    rows, sensors = np.nonzero(~problem.unknown)
    whole = problem.step_in_run[rows] >= windows[sensors] - 1
    rows, sensors = rows[whole], sensors[whole]
    reads = np.zeros((len(rows), *problem.samples.shape))
    for read, t, k in zip(reads, rows, sensors, strict=True):
        read[t + 1 - windows[k] : t + 1, k] = 1 / windows[k]
    H, y = reads.reshape(len(rows), -1), problem.samples[rows, sensors]
    of_samples = H @ covariance @ H.T + np.diag(at.r[sensors])
    if baselines:
        shared = (problem.run[rows, None] == problem.run[rows]) & (sensors[:, None] == sensors)
        of_samples += shared * at.wander[sensors]

    likelihood = free_likelihood(problem)
    expected = -multivariate_normal(H @ mean, of_samples).logpdf(y)
    assert likelihood.value(at) == pytest.approx(expected, rel=1e-7)
    states = mean + covariance @ H.T @ np.linalg.solve(of_samples, y - H @ mean)
    found = likelihood.smooth(at).states[:, : problem.n]
    np.testing.assert_allclose(found.ravel(), states, atol=1e-6)


@settings(max_examples=25)
@given(**CASES, window=st.integers(1, 3), drift=st.sampled_from([0, 9]))
def test_the_gradient_in_the_parameters(window, drift, **case):
    problem, at = random_problem(**case, windows=np.full(case["n"], window), drift=drift)
    likelihood = free_likelihood(problem)
    expected = slope(lambda point: likelihood.value(at.at(point)), at.vector())
    moving = likelihood.moving(at)
    assert moving.sum() == len(moving) - len(at.q) * case["correlated"]
    np.testing.assert_allclose(likelihood.derivatives(at).gradient, expected * moving, atol=1e-5)
