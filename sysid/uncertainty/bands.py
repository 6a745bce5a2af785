"""The smoothed states, and how far to trust them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import erfcx

from sysid.common.checks import Array
from sysid.estimate.derivatives import Derivatives
from sysid.estimate.likelihood import Likelihood
from sysid.estimate.profile import Waypoint
from sysid.estimate.starts.least_squares import LeastSquares
from sysid.kernel.kalman import run_smoother
from sysid.model.parameters import Parameters
from sysid.posing.feedthrough import feedthrough_part
from sysid.posing.problem import Problem
from sysid.uncertainty.delta import propagated_variance

_SWEEPS = 15
_DAMPING = 0.7
_NO_STEPS = np.empty((0, 0))


@dataclass(frozen=True, eq=False)
class Band:
    means: Array
    variances: Array


@dataclass(frozen=True, eq=False)
class Paths:
    """The plant's states and the sensors' levels at every step, with their variances."""

    states: Array
    variances: Array
    levels: Array
    level_variances: Array
    mean_level: Array  # which has been taken out of the levels


def expected_noise(likelihood: Likelihood, at: Parameters, derivatives: Derivatives) -> Parameters:
    """The parameters with each variance at its posterior mean, under a flat prior.

    Rare samples hardly tell a sensor's noise from its state's. The fitted split then often gives
    one of them nothing, and a band that took this for known would be far too narrow.
    """
    point, size = at.vector(), at.coefficients
    entries = size + np.flatnonzero(likelihood.moving(at)[size : size + len(at.variances)])
    information = derivatives.information_on(entries)
    unit = (np.abs(information.diagonal()) + 1) ** -0.5
    # No variance exceeds that of the states themselves, which is below 1.
    precision = (information + np.eye(len(entries))) * np.outer(unit, unit)
    pull = precision @ (point[entries] / unit) - derivatives.gradient[entries] * unit
    with np.errstate(all="ignore"):
        means = _positive_mean(precision, pull) * unit
    if np.isfinite(means).all():
        point[entries] = np.maximum(means, at.floor)
    expected = at.at(point)
    return replace(expected, r=likelihood.problem.sensor_noise.tied(expected.r))


def leverages(unknowns: int, counts: np.ndarray) -> Array:
    """Each sensor's samples determine about an equal share of the unknowns."""
    return np.asarray(unknowns / len(counts) / np.maximum(counts, 1))


def band(
    likelihood: Likelihood,
    at: Parameters,
    watched: Array,
    leverage: Array,
    valley: Sequence[Waypoint] = (),
    steps: Array = _NO_STEPS,
) -> Band:
    """These combinations of the states, given every sample.

    An estimated θ adds to the variance of a sensor's prediction, on average, its `leverage`
    (unknowns over samples) times that of its innovations. A combination that is what a sensor
    reads gets this allowance. The band also takes in what the models along a flat `valley` give.
    In place of leverage, θ's own error may be followed along the `steps` of the delta method.
    """
    problem = likelihood.problem
    system = likelihood.system(at)
    smoothed = likelihood.smooth(at, watched)
    means, variances = smoothed.states @ watched.T, smoothed.variances
    spreads = likelihood.sensing.by_sensor(smoothed.filtered.variances)
    base = smoothed.filtered if len(steps) else None
    del smoothed
    C = system.C[: problem.sensors, : likelihood.n]
    for k, column in np.argwhere((C[:, None] == watched[:, : likelihood.n]).all(axis=2)):
        if (seen := ~np.isnan(spreads[:, k])).any():
            widened = variances[:, column] + min(leverage[k], 1) * np.median(spreads[seen, k])
            own = at.r[k] if problem.noise is None else problem.noise[:, k] @ [at.r[k], 1]
            known = np.maximum(variances[:, column], own if problem.windows[k] == 1 else np.inf)
            variances[:, column] = np.where(seen, np.minimum(widened, known), widened)
    if len(steps):

        def moved(change: Array) -> Array:
            assert base
            other = likelihood.system(replace(at, theta=at.theta + change.reshape(at.theta.shape)))
            states = run_smoother(base.repeated(other), likelihood.data).states @ watched.T
            return np.where(np.isnan(states), means, states)

        variances += np.nan_to_num(propagated_variance(moved, means, steps))
    for point in valley:
        theirs = likelihood.smooth(point.at, watched)
        shift = (theirs.states @ watched.T - means) / point.deviations
        variances = np.fmax(variances, shift**2 + point.left * theirs.variances)
    return Band(means, variances)


def smoothed_paths(
    likelihood: Likelihood,
    at: Parameters,
    leverage: Array,
    valley: Sequence[Waypoint] = (),
    steps: Array = _NO_STEPS,
) -> Paths:
    """The levels' mean belongs to the offset, if there is one."""
    problem, n = likelihood.problem, likelihood.n
    size, sensors = len(likelihood.system(at).A), problem.sensors
    watched = np.eye(size)[[*range(n), *likelihood.sensing.levels]]
    found = band(likelihood, at, watched, leverage, valley, steps)
    if not likelihood.sensing.wandering:
        none = np.zeros((len(problem.row), sensors))
        return Paths(found.means, found.variances, none, none, np.zeros(sensors))
    levels = found.means[:, n:]
    # Baselines count each run once, and a level that moves each row.
    trimmed = problem.trimmed()
    moves = problem.drift or problem.stepped.any()
    rows = problem.informative if moves else trimmed.row[trimmed.first]
    mean = levels[rows].mean(axis=0) * problem.offset
    variances = found.variances
    return Paths(found.means[:, :n], variances[:, :n], levels - mean, variances[:, n:], mean)


def exact_paths(problem: Problem, theta: Array) -> Paths:
    states = LeastSquares(problem).states(theta) - feedthrough_part(problem, theta)
    none = np.zeros((len(states), problem.sensors))
    return Paths(states, 0 * states, none, none, none[0])


def _positive_mean(precision: Array, pull: Array) -> Array:
    """The mean of exp(pull·v − v·precision·v/2) over v ≥ 0, by expectation propagation."""
    tau, nu = np.full(len(pull), 1e-3), np.zeros(len(pull))
    for _ in range(_SWEEPS):
        covariance = np.linalg.inv(precision + np.diag(tau))
        mean, variance = covariance @ (pull + nu), covariance.diagonal()
        # Each entry without its own site, and the moments of that once it is cut at zero.
        cavity = np.maximum(1 / variance - tau, 1e-9)
        centre = (mean / variance - nu) / cavity
        z = np.maximum(centre * np.sqrt(cavity), -30)
        hazard = np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))
        cut_mean = (z + hazard) / np.sqrt(cavity)
        cut_precision = cavity / (1 - hazard * (z + hazard))
        tau += _DAMPING * (cut_precision - cavity - tau)
        nu += _DAMPING * (cut_mean * cut_precision - centre * cavity - nu)
    return cut_mean
