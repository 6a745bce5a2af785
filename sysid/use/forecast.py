"""What the sensors will read after the log ends, and the filter that would follow them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_discrete_are

from sysid.common.checks import Array, finite_array, whole_number
from sysid.common.errors import InputError
from sysid.data.limits import check_size
from sysid.data.log import Log, elapsed, excerpt
from sysid.data.model import Model
from sysid.estimate.likelihood import Likelihood
from sysid.kernel.kalman import run_filter
from sysid.kernel.simulation import readings
from sysid.posing.posing import as_reported, blanked
from sysid.posing.weights import relative_weights
from sysid.result.record import FitRecord, own_states
from sysid.uncertainty.covariance import directions
from sysid.use.fitted import free_run
from sysid.use.replay import Replay, matched
from sysid.use.rows import named_row

_MEMORY = 20_000  # rows before the last sample; earlier ones add next to nothing
_STEP = 1e-5  # of a standard error, for a forward difference


def forecast(fit: FitRecord, inputs: ArrayLike) -> tuple[Array, Array]:
    """The means and the standard errors of new samples, in rows that follow the last run."""
    future = future_inputs(fit.model, inputs)
    run = _extended(blanked(fit.logs, fit.outliers)[-1], future, whole=fit.settings.stepped)
    replay, ahead = Replay(fit, [run], [len(fit.logs) - 1]), slice(-len(future), None)
    sensors = replay.problem.sensors
    # An unstable model's run is cut at long gaps, but the future is not one.
    past = np.cumsum(replay.problem.sampled) < replay.problem.sampled.sum()
    linked = np.where(past, replay.likelihood.problem.linked, replay.problem.linked)
    likelihood = Likelihood(
        replace(replay.likelihood.problem, linked=linked, law=None), replay.plant
    )

    base = run_filter(likelihood.system(replay.expected), likelihood.data)

    def predicted(change: Array | float) -> tuple[Array, Array]:
        system = likelihood.system(replace(replay.expected, theta=replay.moved(change)))
        filtered = run_filter(base.repeated(system), likelihood.data, keep=True).kept
        variances = np.sum(system.C @ filtered.covariances * system.C, axis=2)
        means = readings(system, likelihood.data, filtered.means)
        means, variances = (
            as_reported([run], replay.settings, x[:, :sensors]) for x in (means, variances)
        )
        return means[ahead], variances[ahead]

    means, variances = predicted(0.0)
    weights = relative_weights(
        replay.in_users_units(means), run.states, fit.settings, run.state_names
    )
    variances += replay.expected.r * weights
    for direction in directions(replay.covariance):
        variances += ((predicted(_STEP * direction)[0] - means) / _STEP) ** 2
    if np.isinf(replay.covariance.diagonal()).any():
        variances += np.inf
    return replay.in_users_units(means), replay.spread_in_users_units(variances)


def simulated(fit: FitRecord, inputs: ArrayLike | Log, x0: Any) -> Array:
    """What the sensors would read of the plant alone."""
    model, n, first = fit.model, own_states(fit), fit.logs[0]
    if isinstance(inputs, Log):
        matched(fit, (inputs,), sensors=False)
    u = inputs.inputs if isinstance(inputs, Log) else future_inputs(fit.model, inputs)
    begin = named_row("x0", x0, model.state_names[:n], fit.states[0, :n])
    if not (fit.settings.stepped or fit.settings.equations):
        return model.outputs(u, begin)
    # A log needs two rows and a sample, though nothing here looks at it.
    u = np.vstack([future_inputs(fit.model, u) if u.size else u, u[-1]])
    times = elapsed(inputs) if isinstance(inputs, Log) else model.dt * np.arange(len(u) - 1)
    run = replace(
        first,
        states=np.zeros((len(u), len(model.C))),
        inputs=u,
        times=np.append(times, times[-1] + model.dt),
        accuracy=None,
        beyond=None,
        unlogged=None,
    )
    return free_run(fit, run, None if x0 is None and fit.settings.equations else begin)[:-1]


def kalman_gain(fit: FitRecord) -> Array:
    """L = A P Cᵀ (C P Cᵀ + R)⁻¹, where P solves the filter's Riccati equation."""
    replay = Replay(fit, fit.logs[-1:], linear=True)
    A, _, C, _, Q, R, *_ = replay.plant.system(replay.at.theta, replay.at.Q, replay.at.r)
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


def future_inputs(model: Model, inputs: ArrayLike) -> Array:
    names, sensors = list(model.input_names), len(model.C)
    if np.isscalar(inputs) and not names:
        steps = whole_number("The number of steps to forecast", inputs, least=1)
        check_size(steps, sensors, 0, what="The forecast", cure="Forecast fewer steps.")
        return np.empty((steps, 0))
    if isinstance(inputs, Mapping):
        import pandas as pd

        try:
            inputs = pd.DataFrame(inputs)
        except ValueError:
            raise InputError("inputs by name must be lists of one length, a value a row.") from None
    columns = list(getattr(inputs, "columns", []))
    if names and set(names) <= set(columns):
        inputs = inputs[names]  # type: ignore[index]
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


def _extended(run: Log, future: Array, *, whole: bool) -> Log:
    last = np.flatnonzero(np.isfinite(run.states).any(axis=1))[-1]
    run, steps = run if whole else excerpt(run, slice(max(last - _MEMORY, 0), None)), len(future)
    longer: dict[str, Any] = {
        name: np.pad(series, ((0, steps), (0, 0)), constant_values=blank)
        for name, blank in (
            ("states", np.nan),
            ("accuracy", np.nan),
            ("beyond", 0),
            ("unlogged", 0),
        )
        if (series := getattr(run, name)) is not None
    }
    if run.times is not None:
        longer["times"] = np.append(run.times, run.times[-1] + run.dt * np.arange(1, steps + 1))
    return replace(run, inputs=np.vstack([run.inputs, future]), **longer)
