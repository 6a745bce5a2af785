"""The way between scaled units and the user's, for a free model."""

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.symmetric import strips
from sysid.data.log import Log
from sysid.data.model import Model
from sysid.data.settings import Settings
from sysid.data.structure import entry_limits
from sysid.posing.feedthrough import feedthrough_part, fold, fold_change, unfold
from sysid.posing.posing import state_names
from sysid.posing.problem import Problem
from sysid.posing.rows import delays
from sysid.posing.scaling import Scaling


def users_model(
    problem: Problem, scaling: Scaling, theta: Array, log: Log, settings: Settings
) -> Model:
    n, names = problem.n, state_names(log, problem.hidden)
    theta = users_theta(problem, scaling, theta) * (problem.free | (theta != 0))
    # Scaling there and back can move a known entry or a bound by its last bit.
    limits = entry_limits(settings.structure, names, log.input_names, problem.hidden)
    matrices = np.clip(theta[:, : n + problem.m], *limits)
    return Model(
        matrices[:, :n],
        matrices[:, n:],
        theta[:, -1] if problem.offset else None,
        log.dt,
        hidden=problem.hidden,
        state_names=names,
        input_names=log.input_names,
        D=theta[: problem.sensors, problem.of_D] if problem.direct else None,
        delay=delays(settings, log.input_names),
    )


def users_states(problem: Problem, scaling: Scaling, theta: Array, states: Array) -> Array:
    if not problem.direct:
        return scaling.unscale_states(states)
    folded = scaling.unscale_states(states + feedthrough_part(problem, theta))
    return folded - feedthrough_part(scaling.undo(problem), users_theta(problem, scaling, theta))


def users_covariance(
    problem: Problem, scaling: Scaling, theta: Array, scaled: Array, undetermined: Mask
) -> Array:
    """Of [A B offset] and then, with feedthrough, of [C D sensor_offset], each row by row.
    It takes the memory of the `scaled` one if that is of the right size."""
    (n, d), m, users = theta.shape, problem.m, users_theta(problem, scaling, theta)

    # Which entry of θ each one is, or −1 for one that the model fixes.
    entries = np.arange(n * d).reshape(n, d)
    source = np.full((n + problem.sensors * problem.direct, n + m + 1), -1)
    source[:n, : n + m] = entries[:, : n + m]
    source[:n, -1] = entries[:, -1] if problem.offset else -1
    if problem.direct:
        source[n:, n:-1] = entries[: problem.sensors, problem.of_D]
    source = source.ravel()

    def carried(changes: Array) -> Array:
        folded = scaling.unscale_change(fold_change(problem, theta, changes.reshape(-1, n, d)))
        moved = fold_change(problem, users, folded, -1).reshape(-1, n * d)
        return np.where(source < 0, 0, moved[:, source])

    # The rows and then the columns, a strip at a time, since a large one has no room for copies.
    room = scaled if len(source) == n * d else np.empty((max(n * d, len(source)), len(source)))
    half, covariance = room[: n * d], room[: len(source)]
    for strip in strips(n * d):
        half[strip] = carried(scaled[strip])
    for strip in strips(len(source)):
        covariance[:, strip] = carried(half[:, strip].T).T

    undetermined = undetermined.copy()
    if scaling.offset:
        undetermined[:, -1] |= undetermined[:, scaling.centre != 0].any(axis=1)
    unknown = np.flatnonzero(undetermined.ravel()[source] & (source >= 0))
    covariance[unknown, unknown] = np.inf
    return covariance


def users_theta(problem: Problem, scaling: Scaling, theta: Array) -> Array:
    return unfold(problem, scaling.unscale_theta(fold(problem, theta)))


def scaled_theta(problem: Problem, scaling: Scaling, theta: Array) -> Array:
    return unfold(problem, scaling.scale_theta(fold(problem, theta)))
