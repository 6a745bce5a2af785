"""From an estimate in scaled units to a `Fit` in the user's, with the evidence for it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sysid.common.checks import Array
from sysid.data.log import Log
from sysid.data.status import Status
from sysid.estimation.glitches import Glitches
from sysid.estimation.refinement.least_squares import LeastSquares
from sysid.estimation.refinement.refine import CLEAN, Estimate
from sysid.estimation.search.variants import Effort, Variant, Variants
from sysid.evidence.bands import band, expected_noise, leverages
from sysid.evidence.causes import explanation
from sysid.evidence.cautions import cautions
from sysid.evidence.covariance import uncertainty
from sysid.evidence.glitches import glitch_warnings
from sysid.evidence.identifiability import diagnose
from sysid.evidence.symptoms import Symptoms, direct_in_a_loop, symptoms
from sysid.evidence.valleys import Waypoint
from sysid.fitting.fit import Fit
from sysid.fitting.history import history
from sysid.fitting.parts import Noise
from sysid.fitting.resources import Ticker
from sysid.fitting.solving import Solution
from sysid.fitting.units import users_covariance, users_model, users_states
from sysid.likelihood.likelihood import Likelihood
from sysid.likelihood.parameters import Parameters
from sysid.likelihood.simulation import cut_at_long_gaps
from sysid.posing.direct import direct_part
from sysid.posing.posing import state_names
from sysid.posing.problem import Problem

_DIAGNOSING = Effort(equations=3000, width=2, iterations=12)  # enough to see what a cause gains
_DIRECT_IN_A_LOOP = (
    "The inputs answer earlier samples, as under feedback. If a controller set them, D describes "
    "that controller and the model is wrong: fit with direct=False (--no-direct)."
)
_UNFINISHED = (
    "The fit ran out of iterations, most often because the model has more freedom than the log "
    "can settle. Use fewer hidden states (--hidden), give known entries (--known), or let "
    "auto=True (--auto) choose. To go on from here, pass start=fit.model (--start fit.nc)."
)


@dataclass(frozen=True, eq=False)
class Paths:
    """The plant's states and the sensors' levels at every step, with their variances."""

    states: Array
    variances: Array
    levels: Array
    level_variances: Array
    mean_level: Array  # which has been taken out of the levels


def assess(solution: Solution, runs: Sequence[Log], glitches: Glitches, ticker: Ticker) -> Fit:
    """`runs` are as the user gave them, with their glitches."""
    settings, problem, estimate = solution.settings, solution.problem, solution.estimate
    at, clean = estimate.parameters, estimate.rms < CLEAN
    filterable = cut_at_long_gaps(problem, at.theta)
    used = problem if clean else filterable
    informative, kept = used.trimmed(), used.informative
    likelihood = Likelihood(filterable.trimmed())
    expected = at
    if not np.isfinite(estimate.rms):
        derivatives = estimate.derivatives or likelihood.derivatives(at)
        estimate = replace(estimate, derivatives=derivatives)
        expected = expected_noise(likelihood, at, derivatives)
    joint = estimate.feedback and estimate.feedback.information is not None  # whose tests passed
    tested = estimate.derivatives is not None and not joint
    found = (
        symptoms(likelihood.problem, likelihood.residuals(at), at.theta[:, : problem.n])
        if tested
        else None
    )
    errors = uncertainty(
        informative, estimate, expected, coloured=bool(found and found.faintly_coloured)
    )
    counts = (~likelihood.problem.unknown).sum(axis=0)[: problem.sensors]
    if clean:
        paths = _exact_paths(problem, estimate)
    else:
        leverage = leverages(errors.unknowns, counts)
        paths = smoothed_paths(Likelihood(filterable), expected, leverage, errors.valley)

    names = (*state_names(runs[0], problem.hidden), *runs[0].input_names)
    smoothed = paths.states[kept], paths.variances[kept]
    status = solution.status
    diagnosis = diagnose(informative, estimate, errors, smoothed, names, optimal=status.success)
    # A glitch can be the cause of any other fault, so it comes first.
    notes = [*solution.warnings, *glitch_warnings(glitches, runs, settings), *diagnosis.warnings]
    if status is Status.NOT_CONVERGED and settings.refine:
        notes.append(_UNFINISHED)
    if status is not Status.FAILED and diagnosis.usable and not clean:
        if found and problem.direct:
            looped = direct_in_a_loop(likelihood.problem, at.theta, likelihood.residuals(at))
            notes += [_DIRECT_IN_A_LOOP] * looped
        causes = (
            _causes(solution, found, ticker)
            if found and (found.suspicious or len(runs) > 1)
            else []
        )
        notes += [*causes, *cautions(informative, estimate, errors, names, rejected=bool(causes))]
    if status is not Status.FAILED and not diagnosis.usable:
        status = Status.UNIDENTIFIABLE

    scaling = solution.scaling.shifted(paths.mean_level)
    scale = scaling.scale[: problem.n]
    of_sensors = scale[: problem.sensors]
    floored = replace(at, q=np.maximum(at.q, CLEAN**2 * clean))  # or L would be infinite
    log_likelihood = -likelihood.value(floored) - float(counts @ np.log(of_sensors))
    noises = np.count_nonzero(at.r * problem.sensor_noise.free) + len(at.wander)
    noises += len(at.factor) or np.count_nonzero(at.q)
    model = users_model(solution, scaling)
    covariance = users_covariance(problem, scaling, at.theta, errors)
    entries = model.A.size + model.B.size + problem.n
    return Fit(
        model=model,
        status=status,
        identifiable=diagnosis.identifiable,
        warnings=tuple(notes),
        start=estimate.start,
        history=history(solution.records, problem, scaling, model),
        covariance=covariance[:entries, :entries],
        process_covariance=at.Q * np.outer(scale, scale),
        sensor_variance=problem.sensor_noise.tied(at.r) * of_sensors**2,
        states=users_states(problem, scaling, at.theta, paths.states),
        states_stderr=np.sqrt(paths.variances) * scale,
        levels=paths.levels * of_sensors,
        levels_stderr=np.sqrt(paths.level_variances) * of_sensors,
        outliers=glitches.cells & settings.robust,
        log_likelihood=log_likelihood,
        equations=informative.equations,
        unknowns=errors.unknowns,
        bic=float((errors.unknowns + noises) * np.log(counts.sum()) - 2 * log_likelihood),
        logs=tuple(runs),
        settings=settings,
        _joint_covariance=covariance,
        _expected=Noise(
            expected.Q * np.outer(scale, scale),
            expected.r * of_sensors**2,
            expected.wander.reshape(-1, problem.sensors) * of_sensors**2,
        ),
    )


def _causes(solution: Solution, found: Symptoms, ticker: Ticker) -> list[str]:
    """A rival that won by simulation leaves residuals that say little, so the likeliest is used."""
    estimate, settings = solution.estimate, solution.settings
    variants = Variants(solution.runs, _DIAGNOSING, ticker)
    likeliest = estimate.contest.likeliest if estimate.contest else estimate
    fitted = Variant(
        settings, variants.lead_in(settings), solution.refiner, likeliest, solution.scaling
    )
    with np.errstate(all="ignore"):
        return explanation(variants, fitted, found)


def smoothed_paths(
    likelihood: Likelihood, at: Parameters, leverage: Array, valley: Sequence[Waypoint] = ()
) -> Paths:
    """The levels' mean belongs to the offset, if there is one."""
    problem, n = likelihood.problem, likelihood.n
    size, sensors = len(likelihood.system(at).A), problem.sensors
    watched = np.eye(n + sensors * bool(likelihood.sensing.wandering), size)
    found = band(likelihood, at, watched, leverage, valley)
    if not likelihood.sensing.wandering:
        none = np.zeros((len(problem.row), sensors))
        return Paths(found.means, found.variances, none, none, np.zeros(sensors))
    levels = found.means[:, n:]
    # Baselines count each run once, and drift each row.
    trimmed = problem.trimmed()
    rows = problem.informative if problem.drift else trimmed.row[trimmed.first]
    mean = levels[rows].mean(axis=0) * problem.offset
    variances = found.variances
    return Paths(found.means[:, :n], variances[:, :n], levels - mean, variances[:, n:], mean)


def _exact_paths(problem: Problem, estimate: Estimate) -> Paths:
    states = LeastSquares(problem).states(estimate.theta) - direct_part(problem, estimate.theta)
    none = np.zeros((len(states), problem.sensors))
    return Paths(states, 0 * states, none, none, none[0])
