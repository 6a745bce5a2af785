"""Starts for a free model from the fit of a nearby model structure."""

import numpy as np

from sysid.common.checks import Array
from sysid.posing.problem import Problem

_NEW_POLES = (0.95, 0.3)  # a slow state or a fast one, to add to a model that lacks one
_NEW_COUPLING = 0.1  # enough to leave the saddle where nothing depends on the new state


def reshaped(old: Problem, theta: Array, problem: Problem, hastened: list[int]) -> list[Array]:
    """θ with the states and the feedthrough that the problem has. The `hastened` inputs have a
    shorter delay than they had."""
    kept = min(old.n, problem.n)
    new = np.zeros(problem.lower.shape)
    new[:kept, :kept] = theta[:kept, :kept]
    new[:kept, problem.of_B] = theta[:kept, old.of_B]
    if old.direct and problem.direct:
        new[:kept, problem.of_D] = theta[:kept, old.of_D]
    if problem.offset:
        new[:kept, -1] = theta[:kept, -1] * np.sqrt(old.n / problem.n)
    if kept == problem.n:
        return [new]
    if hastened:
        return [_lagging(problem, new, hastened[0])]
    return [_grown(problem, new, kept, pole) for pole in _NEW_POLES]


def _lagging(problem: Problem, theta: Array, j: int) -> Array:
    """The last state takes over a step of input j's delay."""
    theta = theta.copy()
    theta[:, problem.n - 1] = theta[:, problem.n + j]
    theta[:, problem.n + j] = np.eye(problem.n)[-1]
    return theta


def _grown(problem: Problem, theta: Array, kept: int, pole: float) -> Array:
    """The states after the `kept` ones are lags, weakly coupled to the rest and to the inputs."""
    theta = theta.copy()
    added = np.arange(kept, problem.n)
    coupling = _NEW_COUPLING * np.random.default_rng(0).standard_normal(theta.shape) * (1 - pole)
    theta[added, : problem.of_B.stop] = coupling[added, : problem.of_B.stop]
    theta[:kept, added] = coupling[:kept, added]
    theta[added, added] = pole ** (1 + added - kept)
    return theta
