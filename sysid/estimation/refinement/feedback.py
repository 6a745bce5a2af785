"""Logs taken under feedback from states that the log leaves out.

The likelihood takes the inputs as given. If a controller acted on a disturbance between two
samples, they are not: they carry news of the process noise, and ignoring that biases A and B. The
cure is to model those inputs too, as extra states that are always measured and share that noise.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from sysid.common.checks import Array, Mask
from sysid.estimation.refinement.refine import Estimate, Feedback, Refiner
from sysid.likelihood.likelihood import Likelihood
from sysid.likelihood.parameters import Parameters
from sysid.likelihood.residuals import coloured
from sysid.likelihood.simulation import runs_away
from sysid.posing.problem import Problem

_CHANCE = 0.01  # a p-value
_LARGEST_JOINT = 20  # states and inputs, whose full Q makes the joint model dear
_NO_DITHER = 0.15  # the share of an input's news that does not come from the process noise
_MOST_EQUATIONS = 50_000


def reacting_inputs(problem: Problem, at: Parameters) -> Mask:
    """The inputs whose unpredicted part is correlated with the innovations of the same step."""
    none = np.zeros(problem.m, dtype=bool)
    disturbed = at.Q.trace() > 1e-3 * at.r.sum()
    # A direct term takes up whatever the inputs share with the samples of their own step.
    if not disturbed or problem.direct or not problem.unknown[:, : problem.sensors].any():
        return none
    problem = problem.portion(_MOST_EQUATIONS)
    likelihood = Likelihood(problem)
    rows = problem.linked & (problem.step_in_run > problem.n)
    past = np.hstack([likelihood.predict(at), np.roll(problem.drive, 1, axis=0)])[rows]
    if len(past) <= 2 * past.shape[1] or not np.isfinite(past).all():
        return none
    inputs = problem.drive[rows, : problem.m]
    news = inputs - past @ np.linalg.lstsq(past, inputs)[0]
    with np.errstate(all="ignore"):
        e = np.nan_to_num(likelihood.residuals(at)[rows])
        # Each sum is set against its own spread, since an input's news may be a few large steps.
        statistic = np.nansum((e.T @ news) ** 2 / ((e * e).T @ news**2), axis=0)
    varies = np.sum(news**2, axis=0) > 1e-10 * len(news)
    return varies & (chdtrc(problem.sensors, statistic) * problem.m < _CHANCE)


def with_controller(refiner: Refiner, estimate: Estimate) -> Estimate:
    """The estimate refined jointly with a model of the controller, where one is needed and fits."""
    problem, at = refiner.problem, estimate.parameters
    reacting = reacting_inputs(problem, at)
    if not reacting.any():
        return estimate
    named = tuple(np.flatnonzero(reacting).tolist())
    unresolved = replace(estimate, feedback=Feedback(named))
    # An input that acts within its own step looks the same as feedback, and the cure would then do
    # harm. Only an unstable plant proves that there is a controller.
    if (
        not (runs_away(problem, at.theta) and problem.plain)
        or problem.n + problem.m > _LARGEST_JOINT
    ):
        return unresolved

    # An input that reacts too little to be noticed still biases the fit, so take in all that vary
    # at every step. One that moves in steps is a set point, which no such model describes.
    changes = np.diff(problem.drive[:, : problem.m], axis=0) != 0
    modelled = np.flatnonzero(reacting | (changes.mean(axis=0) > 0.9))
    k, d = len(modelled), at.theta.shape[1]
    order = np.append(problem.n + modelled, np.setdiff1d(np.arange(d), problem.n + modelled))
    joint = refiner.on(_joint_problem(problem, order, k))
    z = problem.regressors(refiner.likelihood.smooth(at).states)[:, order]
    start = _joint_start(joint.problem, z, at.theta[:, order], at)
    found = joint.maximum_likelihood(joint.unrefined(estimate.start, start), 100)
    if found.value > estimate.value + _cost_given_samples(refiner.likelihood, at, modelled):
        return estimate  # a controller that saw only the logged samples does no harm
    if not found.converged or coloured(joint.likelihood.residuals(found.parameters)).any():
        return unresolved

    entries = np.arange(found.theta.size).reshape(-1, d)[k:, np.argsort(order)]
    r, Q = found.parameters.r, found.parameters.Q
    plant = replace(at, theta=found.theta.ravel()[entries], r=r[k:]).with_covariance(Q[k:, k:])
    information = joint.likelihood.derivatives(found.parameters).information_on(entries.ravel())
    feedback = Feedback(named, information, _dithered(Q, k))
    return replace(estimate, parameters=plant, converged=True, feedback=feedback)


def _dithered(Q: Array, k: int) -> bool:
    """Whether the first k states have news of their own, beyond a plausible gain on the others'."""
    plant = Q[k:, k:] + 1e-3 * Q[:k, :k].diagonal().mean() * np.eye(len(Q) - k)
    own = Q[:k, :k] - Q[:k, k:] @ np.linalg.solve(plant, Q[k:, :k])
    return bool((own.diagonal() > _NO_DITHER * Q.diagonal()[:k]).any())


def _cost_given_samples(likelihood: Likelihood, at: Parameters, modelled: np.ndarray) -> float:
    """−log L of these inputs under a linear controller that sees only the logged samples."""
    problem = likelihood.problem
    predicted = likelihood.predict(at)
    innovations = np.nan_to_num(likelihood.filter(at).innovations)
    following = np.roll(predicted, -1, axis=0) - problem.drive @ at.theta[:, problem.n :].T
    known = np.hstack([predicted, following, innovations, np.roll(problem.drive, 1, axis=0)])
    rows = problem.linked & ~problem.first
    inputs = problem.drive[np.ix_(rows, modelled)]
    rest = inputs - known[rows] @ np.linalg.lstsq(known[rows], inputs)[0]
    spread = np.linalg.slogdet(math.tau * math.e * rest.T @ rest / len(rest))[1]
    return float(len(rows) * spread / 2)


def _joint_problem(problem: Problem, order: np.ndarray, k: int) -> Problem:
    """The first k regressors in this order are inputs that become states."""
    columns = problem.regressors(problem.samples)[:, order]
    unbounded = np.full((k, len(order)), np.inf)
    return replace(
        problem,
        samples=np.ascontiguousarray(columns[:, : k + problem.n]),
        drive=np.ascontiguousarray(columns[:, k + problem.n :]),
        lower=np.vstack([-unbounded, problem.lower[:, order]]),
        upper=np.vstack([unbounded, problem.upper[:, order]]),
        windows=np.append(np.ones(k, dtype=np.intp), problem.windows),
        sensor_noise=problem.sensor_noise.after_exact(k),
    )


def _joint_start(joint: Problem, z: Array, theta: Array, plant: Parameters) -> Parameters:
    """The plant as it is, and the controller by regression on the smoothed states."""
    k = joint.n - len(theta)
    now, following = z[joint.linked], np.roll(z, -1, axis=0)[joint.linked, :k]
    rows = np.linalg.lstsq(now, following, rcond=1e-8)[0].T
    surprise = np.mean((following - now @ rows.T) ** 2, axis=0)
    return Parameters(
        theta=np.vstack([rows, theta]),
        r=np.append(np.zeros(k), plant.r),
        q=np.append(surprise, plant.Q.diagonal()),
    ).correlated()
