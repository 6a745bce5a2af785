"""What the sensors will read after the log ends, and the filter that would follow them."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack, solve_discrete_are

from sysid.common.checks import Array, finite_array, whole_number
from sysid.common.errors import InputError
from sysid.data.limits import check_size
from sysid.data.log import Log, excerpt
from sysid.fitting.findings import Findings
from sysid.fitting.replay import Replay
from sysid.kernel.kalman import run_filter
from sysid.kernel.simulation import readings
from sysid.likelihood.likelihood import Likelihood
from sysid.posing.posing import as_reported, blanked

_MEMORY = 20_000  # rows before the last sample; earlier ones add next to nothing
_MOST_DIRECTIONS = 100  # of the model's error; so many random ones give its size to 7%
_STEP = 1e-5  # of a standard error, for a forward difference


def forecast(fit: Findings, inputs: ArrayLike) -> tuple[Array, Array]:
    """The means and the standard errors of new samples, in rows that follow the last run."""
    future = _future_inputs(fit, inputs)
    run = _extended(blanked(fit.logs, fit.outliers)[-1], future)
    replay, ahead = Replay(fit, [run]), slice(-len(future), None)
    sensors = replay.problem.sensors
    # An unstable model's run is cut at long gaps, but the future is not one.
    past = np.cumsum(replay.problem.sampled) < replay.problem.sampled.sum()
    linked = np.where(past, replay.likelihood.problem.linked, replay.problem.linked)
    likelihood = Likelihood(replace(replay.problem, linked=linked), replay.plant)

    def predicted(change: Array | float) -> tuple[Array, Array]:
        system = likelihood.system(replace(replay.expected, theta=replay.moved(change)))
        filtered = run_filter(system, likelihood.data, keep=True).kept
        variances = np.sum(system.C @ filtered.covariances * system.C, axis=2) + system.R
        means = readings(system, likelihood.data, filtered.means)
        means, variances = (
            as_reported([run], replay.settings, x[:, :sensors]) for x in (means, variances)
        )
        return means[ahead], variances[ahead]

    means, variances = predicted(0.0)
    for direction in _directions(fit._joint_covariance):
        variances += ((predicted(_STEP * direction)[0] - means) / _STEP) ** 2
    if np.isinf(fit._joint_covariance.diagonal()).any():
        variances += np.inf
    return replay.in_users_units(means), replay.spread_in_users_units(variances)


def kalman_gain(fit: Findings) -> Array:
    """L = A P Cᵀ (C P Cᵀ + R)⁻¹, where P solves the filter's Riccati equation."""
    replay = Replay(fit, fit.logs[-1:])
    A, _, C, _, Q, R, _ = replay.plant.system(replay.at.theta, replay.at.Q, replay.at.r)
    level = Q.trace() + R.sum()
    Q, R = Q / level, np.diag(R / level + np.finfo(float).eps)
    try:
        P = solve_discrete_are(A.T, C.T, Q, R)
    except (np.linalg.LinAlgError, ValueError):
        raise InputError(
            "The model has no steady-state Kalman gain: a mode that does not decay is hidden from "
            "every sensor. Add a sensor, or remove that state."
        ) from None
    return replay.gain_in_users_units(np.linalg.solve(C @ P @ C.T + R, C @ P @ A.T).T)


def _future_inputs(fit: Findings, inputs: ArrayLike) -> Array:
    names, sensors = list(fit.model.input_names), len(fit.model.C)
    if np.isscalar(inputs) and not names:
        steps = whole_number("The number of steps to forecast", inputs, least=1)
        check_size(steps, sensors, 0, what="The forecast", cure="Forecast fewer steps.")
        return np.empty((steps, 0))
    columns = list(getattr(inputs, "columns", []))
    if names and set(names) <= set(columns):
        inputs = inputs[names]  # type: ignore[index, call-overload]
    elif set(names) & set(columns):
        raise InputError(f"inputs must have the columns {names}, not {columns}.")
    future = finite_array("inputs", inputs)
    future = future[:, None] if future.ndim == 1 else future
    if future.ndim != 2 or future.shape[1] != len(names) or not len(future):
        raise InputError(
            f"inputs must have a row for each step ahead and a column for each of {names}, not the "
            f"shape {future.shape}." + " With no inputs, give the number of steps." * (not names)
        )
    return future


def _extended(run: Log, future: Array) -> Log:
    last = np.flatnonzero(np.isfinite(run.states).any(axis=1))[-1]
    run = excerpt(run, slice(max(last - _MEMORY, 0), None))
    states = np.pad(run.states, ((0, len(future)), (0, 0)), constant_values=np.nan)
    return replace(run, states=states, inputs=np.vstack([run.inputs, future]))


def _directions(covariance: Array) -> Array:
    """Rows whose Gram matrix is the covariance, or for a large model is so on average."""
    variances = covariance.diagonal()
    if np.isinf(variances).any() or not (variances > 0).any():
        return np.empty((0, len(covariance)))
    unit = np.sqrt(np.where(variances > 0, variances, 1))
    factor, pivots, rank, _ = lapack.dpstrf(covariance / np.outer(unit, unit))
    rows = np.triu(factor)[:rank, np.argsort(pivots)] * unit
    if rank <= _MOST_DIRECTIONS:
        return rows
    signs = np.random.default_rng(0).choice([-1, 1], (_MOST_DIRECTIONS, rank))
    return np.asarray(signs @ rows / np.sqrt(_MOST_DIRECTIONS))
