"""Guesses of the hidden states. Zero is a saddle: there, no sample depends on them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from sysid.common.checks import Array
from sysid.estimate.starts.regression import interpolated, regress
from sysid.kernel.simulation import run_forward
from sysid.posing.detrending import detrended
from sysid.posing.feedthrough import as_inputs
from sysid.posing.problem import Problem
from sysid.posing.scaling import Scaling

_RANDOM_LAGS = 4  # beside three from the subspace, which fills the halving's first stage
_ENOUGH_EQUATIONS = 4000  # to size the hidden states


def guesses(problem: Problem) -> Iterator[tuple[str, Array]]:
    """Named trajectories of all the states of a scaled problem."""
    measured = interpolated(problem)[:, : problem.sensors]
    rng = np.random.default_rng(0)

    def with_measured(hidden: Array) -> Array:
        size = np.sqrt(problem.n * np.mean(hidden**2, axis=0))
        return _in_known_basis(problem, np.hstack([measured, hidden / np.maximum(size, 1e-12)]))

    lag = math.ceil(problem.hidden / problem.sensors)
    # The shortest window that can show the states, and longer ones that average the noise away.
    for window in (2 * lag + 2, lag + 1, 4 * lag + 8):
        yield "subspace", with_measured(_subspace(problem, measured, window))
    for _ in range(_RANDOM_LAGS):
        yield "lags", with_measured(_random_lags(problem, measured, rng))


def with_hidden_units(scaling: Scaling, problem: Problem) -> Scaling:
    """Known entries can give the hidden states units. Scale them by their size in those."""
    part = problem.trimmed().portion(_ENOUGH_EQUATIONS)
    _, states = next(guesses(as_inputs(detrended(part))))
    size = np.sqrt(problem.n * np.mean(states**2, axis=0))[problem.sensors :]
    scale = scaling.scale.copy()
    scale[problem.sensors : problem.n] *= np.where(size > 1e-6, size, 1.0)
    return replace(scaling, scale=scale)


def _in_known_basis(problem: Problem, states: Array) -> Array:
    """Mix the hidden states, h ← M·x, so that their model comes nearest to the user's structure."""
    n, sensors = problem.n, problem.sensors
    if not problem.structured:
        return states
    unbounded = np.full(problem.lower.shape, np.inf)
    theta = regress(replace(problem, lower=-unbounded, upper=unbounded), states)
    identity = np.eye(n)

    def basis(mix: Array) -> Array:
        return np.vstack([identity[:sensors], mix.reshape(-1, n)])

    def violations(mix: Array) -> Array:
        moved = basis(mix) @ theta
        moved[:, :n] = moved[:, :n] @ np.linalg.pinv(basis(mix))
        return np.append(moved - problem.clip(moved), 1e-6 * (basis(mix) - identity))

    tries = (least_squares(violations, sign * identity[sensors:].ravel()) for sign in (1, -1))
    return states @ basis(min(tries, key=lambda solution: solution.cost).x).T


def _subspace(problem: Problem, measured: Array, window: int) -> Array:
    """What the last `window` steps tell of the next ones that the present sample does not."""
    inputs = problem.drive[:, : problem.m]
    past = _shifted(problem, np.hstack([measured, inputs]), range(-window, 0))
    given = np.hstack([measured, problem.drive, _shifted(problem, inputs, range(1, window))])
    future = _shifted(problem, measured, range(1, window + 1))
    weights = np.linalg.lstsq(np.hstack([past, given]), future, rcond=1e-7)[0]
    predicted = past @ weights[: past.shape[1]]
    predicted -= measured @ np.linalg.lstsq(measured, predicted)[0]
    directions = np.linalg.eigh(predicted.T @ predicted)[1][:, ::-1][:, : problem.hidden]
    # An eigenvector's sign is left to rounding, and the result should not be.
    return predicted @ (directions * np.where(directions.sum(axis=0) < 0, -1, 1))


def _random_lags(problem: Problem, measured: Array, rng: np.random.Generator) -> Array:
    """First-order lags, fast and slow, of random mixtures of the channels."""
    channels = np.hstack([measured, problem.drive[:, : problem.m]])
    mixed = channels @ rng.standard_normal((channels.shape[1], problem.hidden))
    poles = 1 - 10 ** rng.uniform(-2, 0, problem.hidden)
    fresh = np.repeat(problem.first[:, None], problem.hidden, axis=1)
    return run_forward(np.diag(poles), (1 - poles) * mixed, fresh, mixed)


def _shifted(problem: Problem, series: Array, shifts: range) -> Array:
    """Copies of `series` side by side, each shifted in time and held at the ends of its run."""
    run = problem.run - 1
    begin = np.flatnonzero(problem.first)[run]
    end = np.flatnonzero(~problem.linked)[run]
    time = np.arange(len(series))
    return np.hstack([series[np.clip(time + shift, begin, end)] for shift in shifts])
