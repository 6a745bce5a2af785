"""From an estimate in scaled units to a `Fit` in the user's, with the evidence for it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sysid.common.checks import Array
from sysid.data.log import Log
from sysid.data.model import Model
from sysid.data.settings import Settings
from sysid.data.status import Status
from sysid.data.structure import entry_limits
from sysid.estimation.refinement.least_squares import LeastSquares
from sysid.estimation.refinement.refine import CLEAN, Estimate
from sysid.evidence.bands import smoothed_states
from sysid.evidence.cautions import cautions, outliers
from sysid.evidence.covariance import Uncertainty, uncertainty
from sysid.evidence.identifiability import diagnose
from sysid.fitting.fit import Fit
from sysid.fitting.history import history
from sysid.likelihood.likelihood import Likelihood
from sysid.likelihood.simulation import cut_at_long_gaps
from sysid.posing.problem import Problem, state_names
from sysid.posing.scaling import Scaling
from sysid.relaxation.rounds import Record


def assess(
    runs: Sequence[Log],
    settings: Settings,
    scaling: Scaling,
    problem: Problem,
    estimate: Estimate,
    *,
    status: Status,
    records: Sequence[Record],
    warnings: Sequence[str],
) -> Fit:
    """`problem` is scaled and has every row of the runs, so that `states` has too."""
    n, m, sensors = problem.n, problem.m, problem.sensors
    at, scale = estimate.parameters, scaling.scale[:n]
    names = state_names(runs[0], problem.hidden)
    clean = estimate.rms < CLEAN
    filterable = cut_at_long_gaps(problem, at.theta)
    used = problem if clean else filterable
    informative, kept = used.trimmed(), used.informative
    errors = uncertainty(informative, estimate)

    leverage = errors.unknowns / max(informative.equations, 1)
    floored = replace(at, q=np.maximum(at.q, CLEAN**2 * clean))  # or L would be infinite
    likelihood = Likelihood(filterable.trimmed())
    if clean:
        states, variances = LeastSquares(problem).states(at.theta), np.zeros(problem.samples.shape)
    else:
        states, variances = smoothed_states(Likelihood(filterable), at, leverage)
    channels = (*names, *runs[0].input_names)
    smoothed = states[kept], variances[kept]
    diagnosis = diagnose(informative, estimate, errors, smoothed, channels, optimal=status.success)
    # A glitch can be the cause of any other fault, so it comes first.
    glitches = outliers(likelihood, estimate, names) if settings.refine and not clean else []
    notes = [*warnings, *glitches, *diagnosis.warnings]
    if status.success and diagnosis.usable and not clean:
        notes += cautions(likelihood, estimate, errors, channels)
    if status is not Status.FAILED and not diagnosis.usable:
        status = Status.UNIDENTIFIABLE

    counts = (~problem.unknown).sum(axis=0)
    log_likelihood = -likelihood.value(floored) - float(counts @ np.log(scale))
    noise_unknowns = np.count_nonzero(at.r) + (len(at.factor) or np.count_nonzero(at.q))
    theta = scaling.unscale_theta(at.theta)
    theta = np.hstack([_within_structure(theta[:, : n + m], runs, settings), theta[:, n + m :]])
    model = Model(
        theta[:, :n],
        theta[:, n : n + m],
        theta[:, -1] if problem.offset else None,
        runs[0].dt,
        hidden=problem.hidden,
        state_names=names,
        input_names=runs[0].input_names,
    )
    return Fit(
        model=model,
        status=status,
        identifiable=diagnosis.identifiable,
        warnings=tuple(notes),
        start=estimate.start,
        history=history(records, scaling, model),
        covariance=_unscaled_covariance(errors, scaling, m),
        process_covariance=at.Q * np.outer(scale, scale),
        sensor_variance=at.r * scale[:sensors] ** 2,
        states=scaling.unscale_states(states),
        states_stderr=np.sqrt(variances) * scale,
        log_likelihood=log_likelihood,
        equations=informative.equations,
        unknowns=errors.unknowns,
        bic=float((errors.unknowns + noise_unknowns) * np.log(counts.sum()) - 2 * log_likelihood),
        logs=tuple(runs),
        settings=settings,
    )


def _within_structure(matrices: Array, runs: Sequence[Log], settings: Settings) -> Array:
    """Scaling there and back can move a known entry or a bound by its last bit."""
    names = state_names(runs[0], settings.hidden)
    return np.clip(
        matrices, *entry_limits(settings.structure, names, runs[0].input_names, settings.hidden)
    )


def _unscaled_covariance(errors: Uncertainty, scaling: Scaling, m: int) -> Array:
    """Always with the offset's column, which is zero for a model that has none."""
    n, d = errors.undetermined.shape
    half = scaling.unscale_change(errors.covariance.reshape(n, d, n, d))
    blocks = scaling.unscale_change(half.transpose(2, 3, 0, 1))
    spare = n + m + 1 - d
    covariance = np.pad(blocks, ((0, 0), (0, spare)) * 2).reshape(n * (n + m + 1), -1)
    undetermined = errors.undetermined.copy()
    if scaling.offset:
        undetermined[:, -1] |= undetermined[:, scaling.centre != 0].any(axis=1)
    entries = np.flatnonzero(np.pad(undetermined, ((0, 0), (0, spare))))
    covariance[entries, entries] = np.inf
    return covariance
