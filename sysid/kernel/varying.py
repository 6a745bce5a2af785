"""The filter's steps for a plant whose matrices vary by row, and its loop for a linear one."""

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.compiled import compiled, inner
from sysid.kernel.sampling import RowMatrices
from sysid.kernel.system import Observations
from sysid.kernel.updates import predict, refresh, take_samples

Matrices = tuple[Array, Array, Array, Array, Array, Array, Array]  # of a `System`
Kept = tuple[Array, Array, Array, Array, Array]  # as `take_samples` fills them


@inner
def begin_plant(
    x: Array, P: Array, Q: Array, initial: Array, known: Mask, opens_run: bool
) -> float:
    """Sets the plant's initial states, and gives a variance to add to this row's samples.

    An initial state that is a parameter could meet its first sample exactly, and so make the
    likelihood unbounded. Such samples therefore get the variance of one step's disturbances.
    """
    any_known, mean_variance = False, 0.0
    for i in range(len(initial)):
        x[i] = initial[i]
        mean_variance += Q[i, i] / len(initial)
        if opens_run and known[i]:
            P[i, i], any_known = 0.0, True
    return mean_variance if any_known else 0.0


@inner
def override_fresh(x: Array, begin: Array, fresh: Mask, t: int) -> None:
    """A simulation gives the fresh states their values."""
    if len(begin):
        for i in range(len(x)):
            if fresh[t, i]:
                x[i] = begin[t, i]


@inner
def derive_rows(matrix: Array, C: Array) -> None:
    """The readings' rows become C times those of z."""
    count, z = C.shape
    for k in range(count):
        for j in range(len(matrix)):
            total = 0.0
            for i in range(z):
                total += C[k, i] * matrix[i, j]
            matrix[z + k, j] = total


@inner
def derive_covariance(P: Array, C: Array) -> None:
    """Of the readings C z, with each other and with every other state."""
    count, z = C.shape
    derive_rows(P, C)
    for k in range(count):
        for j in range(len(P)):
            if not z <= j < z + count:
                P[j, z + k] = P[z + k, j]
    for k in range(count):
        for h in range(count):
            total = 0.0
            for i in range(z):
                total += P[z + k, i] * C[h, i]
            P[z + k, z + h] = total


@inner
def keep_transition(kept: Array, A: Array, C: Array, fresh: Mask, t: int) -> None:
    """For the smoother: how row t's states, readings included, follow from the row before."""
    for i in range(len(A)):
        for j in range(len(A)):
            kept[t - 1, i, j] = 0.0 if fresh[t, i] else A[i, j]
    derive_rows(kept[t - 1], C)


@inner
def set_transition(
    row: tuple[Array, Array, Array, Array],
    system: Matrices,
    plant: tuple[Array, Array],
    sensed: int,
    interval: float,
) -> None:
    """The row's A, Aᵀ, B and Q. The plant's own A and Q fill its rows. Drift, averages and the
    inputs' errors move in proportion to the interval, and a controller moves once a row."""
    A, At, B, Q = row
    plant_A, plant_Q = plant
    n, z = plant_A.shape
    for i in range(n):
        for j in range(z):
            A[i, j] = At[j, i] = plant_A[i, j]
        for j in range(n):
            Q[i, j] = plant_Q[i, j]
    for i in range(n, sensed):
        for j in range(len(A)):
            identity = 1.0 if i == j else 0.0
            A[i, j] = At[j, i] = identity + interval * (system[0][i, j] - identity)
        for j in range(B.shape[1]):
            B[i, j] = interval * system[1][i, j]
        Q[i, i] = interval * system[4][i, i]


@inner
def set_readings(x: Array, C: Array, feedthrough: Array) -> None:
    count, z = C.shape
    for k in range(count):
        x[z + k] = feedthrough[k]
        for i in range(z):
            x[z + k] += C[k, i] * x[i]


@compiled
def forward(
    system: Matrices,
    plant: RowMatrices,
    timing: tuple[Array, Mask, Mask, int],
    data: Observations,
    begin: Array,
    x: Array,
    P: Array,
    kept: Kept,
    transitions: Array,
) -> float:
    """Like the loop for constant matrices. `timing` has each row's interval, whether it opens its
    run, which initial states are known, and `LinearModel.sensed`."""
    constant_A, constant_B, C, D, intensity, R, prior = system
    intervals, opens_run, known, sensed = timing
    A, At, B, Q = constant_A.copy(), constant_A.T.copy(), constant_B.copy(), intensity.copy()
    AP, K = np.zeros(A.shape), np.zeros(len(A))
    value, cell = 0.0, 0
    for t in range(len(data.y)):
        refresh(x, P, prior, data.fresh, t)
        added = 0.0
        if data.fresh[t, 0]:
            added = begin_plant(x, P, intensity, plant.initial[t], known, opens_run[t])
        override_fresh(x, begin, data.fresh, t)
        set_readings(x, plant.C[t], plant.feedthrough[t])
        derive_covariance(P, plant.C[t])
        if len(transitions) and t:
            keep_transition(transitions, A, plant.C[t], data.fresh, t)
        samples = data.y, data.u, data.noise
        of_row, cell = take_samples(x, P, K, (C, D, R), samples, t, added, cell, kept)
        value += of_row

        set_transition((A, At, B, Q), system, (plant.A[t], plant.Q[t]), sensed, intervals[t])
        predict(x, P, AP, A, At, B, Q, data.u, t)
        for i in range(plant.forcing.shape[1]):
            x[i] += plant.forcing[t, i]
    return value
