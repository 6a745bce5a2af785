"""From an estimate of equations in scaled units to a `Fit` in the user's."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from sysid.common.checks import Array
from sysid.data.log import Log
from sysid.data.model import Model
from sysid.data.settings import Settings
from sysid.data.status import Status
from sysid.estimation.glitches import Glitches
from sysid.estimation.physical.search import Found
from sysid.evidence.bands import expected_noise, leverages
from sysid.evidence.equations import ambiguous, cautions, misfit, undetermined
from sysid.evidence.glitches import glitch_warnings
from sysid.evidence.intervals import two_sided
from sysid.evidence.parameters import Spread, spread
from sysid.evidence.profiles import plausible
from sysid.evidence.symptoms import symptoms
from sysid.fitting.assessment import smoothed_paths
from sysid.fitting.fit import Fit
from sysid.fitting.history import no_history
from sysid.fitting.parts import Estimates, Noise
from sysid.likelihood.parameters import Parameters
from sysid.likelihood.physical.plant import EquationLikelihood, EquationPlant
from sysid.likelihood.simulation import cut_at_long_gaps
from sysid.posing.posing import delays
from sysid.posing.problem import Problem

_STEP = 1e-5  # of a central difference in θ
_UNFINISHED = (
    "The search ran out of iterations, most often because the equations have more parameters than "
    "the log can settle. Fix or bound some (bounds, --bounds), or give a guess (guess, --guess)."
)


def assess_physical(
    found: Found, problem: Problem, runs: Sequence[Log], settings: Settings, glitches: Glitches
) -> Fit:
    """`problem` has every row of the `runs`, which are as the user gave them."""
    refiner, estimate = found.refiner, found.estimate
    likelihood, plant, at = refiner.likelihood, refiner.plant, estimate.parameters
    exact, unknowns = refiner.is_exact(at), int(np.sum(plant.lower < plant.upper))
    signs = symptoms(refiner.problem, likelihood.residuals(at), refiner.dynamics(estimate))
    expected = at if exact else expected_noise(likelihood, at, likelihood.derivatives(at))
    errors = spread(likelihood, expected, coloured=signs.faintly_coloured and not exact)

    faults = undetermined(found, errors)
    twins = [] if faults else ambiguous(found, errors)
    status = Status.EXACT if exact else Status.CONVERGED
    if faults or not (exact or estimate.converged):
        status = Status.UNIDENTIFIABLE if faults else Status.NOT_CONVERGED
    # What can be the cause of other faults comes first.
    notes = [
        *glitch_warnings(glitches, runs, settings),
        *misfit(found, signs.rejected & (not exact)),
    ]
    notes += [*faults, *twins, *cautions(found)]
    notes += [_UNFINISHED] * (status is Status.NOT_CONVERGED)

    counts = (~refiner.problem.unknown).sum(axis=0)[: problem.sensors]
    everywhere = EquationLikelihood(cut_at_long_gaps(problem, refiner.dynamics(estimate)), plant)
    paths = smoothed_paths(everywhere, expected, leverages(unknowns, counts))

    of_sensors = plant.scaling.scale[: problem.sensors]
    seen = errors
    if errors.flat.size:  # what only changes a hidden state's unit leaves the responses determined
        seen = errors.visible_in(_slopes(lambda points: _responses(plant, points), at.theta))
    matrices, covariance = _with_covariance(lambda points: _stepped(plant, points), at.theta, seen)
    matrices[likelihood.n :, -1] += paths.mean_level * of_sensors
    model = _model(plant, matrices, settings)
    entries, likeliest = matrices[: likelihood.n].size, _users_noise(plant, problem, at)
    log_likelihood = -likelihood.value(at) - float(counts @ np.log(of_sensors))
    return Fit(
        model=model,
        status=status,
        identifiable=not (faults or twins),
        warnings=tuple(notes),
        start=estimate.start,
        history=no_history(model),
        covariance=covariance[:entries, :entries],
        process_covariance=likeliest.process,
        sensor_variance=likeliest.sensors,
        states=plant.users_states(expected, paths.states, problem.drive),
        states_stderr=np.sqrt(paths.variances) * plant.units,
        levels=paths.levels * of_sensors,
        levels_stderr=np.sqrt(paths.level_variances) * of_sensors,
        outliers=glitches.cells & settings.robust,
        log_likelihood=log_likelihood,
        equations=refiner.problem.equations,
        unknowns=unknowns,
        bic=float(likelihood.moving(at).sum() * np.log(counts.sum()) - 2 * log_likelihood),
        logs=tuple(runs),
        settings=settings,
        _joint_covariance=covariance,
        _expected=_users_noise(plant, problem, expected),
        _estimates=_estimates(found, errors, refiner.problem.equations - unknowns),
    )


def _estimates(found: Found, errors: Spread, spare: int) -> Estimates:
    """A scale's interval is symmetric in its logarithm, and so keeps its sign."""
    plant, theta, quantile = found.refiner.plant, found.estimate.theta, two_sided(0.95, spare)
    binding, coordinates = plant.binding, plant.coordinates
    values = np.clip(coordinates.values(theta), coordinates.least, coordinates.most)
    of_theta = np.where(errors.undetermined, np.inf, np.sqrt(errors.covariance.diagonal()))
    stderr = np.abs(coordinates.slopes(theta)) * of_theta
    reach = quantile * np.array([[-1], [1]])
    ends = np.where(coordinates.scales, values * np.exp(reach * of_theta), values + reach * stderr)
    inside = np.vstack([ends, coordinates.values(plausible(found, errors, quantile))])
    ends = np.clip([inside.min(axis=0), inside.max(axis=0)], coordinates.least, coordinates.most)
    written, covariance = _with_covariance(
        lambda points: binding.matrices(coordinates.values(points)), theta, errors
    )
    written_stderr = np.sqrt(np.maximum(covariance.diagonal(), 0)).reshape(written.shape)
    table = np.column_stack([values, stderr, *ends])
    return Estimates(tuple(binding.parameters), table, written + 0.0, written_stderr)


def _with_covariance(
    function: Callable[[Array], Array], theta: Array, errors: Spread
) -> tuple[Array, Array]:
    """Its matrix at θ, and the covariance of that row by row."""
    return function(theta), errors.carried(_slopes(function, theta))


def _slopes(function: Callable[[Array], Array], theta: Array) -> Array:
    steps = _STEP * np.eye(len(theta))
    stack = function(np.vstack([theta, theta + steps, theta - steps]))
    ahead, behind = stack[1:].reshape(2, len(theta), stack[0].size)
    return (ahead - behind).T / (2 * _STEP)


def _stepped(plant: EquationPlant, thetas: Array) -> Array:
    """[[A B offset], [C D sensor_offset]] over one step, in the user's units."""
    A, B, C, D, *_ = plant.noiseless(thetas)
    return np.block([[A, B], [C, D]]) * plant.entry_units


def _responses(plant: EquationPlant, thetas: Array) -> Array:
    """Markov's parameters and the poles' power sums, which no choice of basis changes."""
    A, B, C, D, *_ = plant.noiseless(thetas)
    powers = [np.linalg.matrix_power(A, k) for k in range(2 * len(plant.units))]
    parts = [D, *(C @ power @ B for power in powers), *map(np.linalg.trace, powers)]
    return np.hstack([part.reshape(len(thetas), -1) for part in parts])


def _model(plant: EquationPlant, matrices: Array, settings: Settings) -> Model:
    binding, log, n = plant.binding, plant.binding.log, len(plant.units)
    C = matrices[n:, :n].copy()
    for state, name in enumerate(binding.measured):  # scaling there and back can move a last bit
        C[binding.sensors.index(name), state] = 1
    return Model(
        matrices[:n, :n],
        matrices[:n, n:-1],
        matrices[:n, -1],
        log.dt,
        C=C,
        D=matrices[n:, n:-1],
        sensor_offset=matrices[n:, -1],
        delay=delays(settings, log.input_names),
        hidden=n - len(binding.measured),
        state_names=binding.state_names,
        input_names=log.input_names,
        sensor_names=log.state_names,
    )


def _users_noise(plant: EquationPlant, problem: Problem, at: Parameters) -> Noise:
    """Over one step."""
    at = replace(at, r=problem.sensor_noise.tied(at.r))
    of_sensors = plant.scaling.scale[: problem.sensors] ** 2
    Q = plant.system(at.theta, at.Q, at.r).Q * np.outer(plant.units, plant.units)
    return Noise(Q, at.r * of_sensors, at.wander.reshape(-1, problem.sensors) * of_sensors)
