"""The derivatives of `fisher.py`, for a linear plant whose matrices vary by row.

The plant's own derivatives are dense and differ at each row, so they are made for a few rows at a
time. Those of the sensors, the controller and the noises come from the Jacobian's table.
"""

from collections.abc import Iterator

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.compiled import compiled
from sysid.kernel.fisher import (
    Table,
    Tangent,
    add_transition_slopes,
    carry_derivatives,
    mix,
    restart,
    take_sample,
)
from sysid.kernel.jacobian import OF_Q, Jacobian
from sysid.kernel.sampling import PlantSlopes, RowMatrices, Sampled
from sysid.kernel.system import MATRICES, LinearModel, Observations, System
from sysid.kernel.updates import predict
from sysid.kernel.varying import Matrices, begin_plant, set_readings, set_transition

_NUMBERS = 2**19  # of the rows' derivatives at a time, so that they stay in cache


def sensitivities(
    system: System, data: Observations, jacobian: Jacobian, chunks: list[slice]
) -> Iterator[tuple[Array, Array]]:
    """As `fisher.sensitivities`."""
    plant = system.varying
    assert isinstance(plant, LinearModel)
    n = len(plant.known_initial)
    of_plant = [jacobian.dense(MATRICES + k) for k in range(len(system.arrays) - MATRICES)]
    slopes = PlantSlopes(*of_plant, W=jacobian.dense(OF_Q)[:n, :n])  # type: ignore[misc]
    sampled = Sampled(plant, system.Q[:n, :n], data, slopes)
    matrices, tangent = sampled.matrices(), Tangent.zero(system, jacobian)
    of_mean_variance = np.trace(slopes.W) / n
    at_a_time = max(_NUMBERS // max(2 * n * n * jacobian.size, 1), 4)
    for chunk in chunks:
        cells = np.count_nonzero(~np.isnan(data.y[chunk]))
        de, dS = np.zeros((cells, jacobian.size)), np.zeros((cells, jacobian.shaping))
        cell = 0
        for begin in range(chunk.start, chunk.stop, at_a_time):
            rows = slice(begin, min(begin + at_a_time, chunk.stop))
            timing = sampled.intervals[rows], sampled.opens_run[rows], plant.known_initial
            cell += _differentiate(
                system.matrices,
                RowMatrices._make(part[rows] for part in matrices),
                sampled.derivatives(rows),
                (*timing, plant.sensed),
                data.rows(rows),
                jacobian.table,
                of_mean_variance,
                tangent,
                de[cell:],
                dS[cell:],
            )
        yield de, dS


@compiled
def _differentiate(
    system: Matrices,
    plant: RowMatrices,
    slopes: RowMatrices,
    timing: tuple[Array, Mask, Mask, int],
    data: Observations,
    table: Table,
    of_mean_variance: Array,
    tangent: Tangent,
    de: Array,
    dS: Array,
) -> int:
    """The loop of `varying.forward`, differentiated. Gives the number of samples."""
    constant_A, constant_B, C, _, intensity, _, prior = system
    intervals, opens_run, known, sensed = timing
    x, P, dx, dP = tangent.x, tangent.P, tangent.dx, tangent.dP
    size, shaping = len(x), dP.shape[2]
    n, (computed, z) = len(known), plant.C.shape[1:]
    A, At, B, Q = constant_A.copy(), constant_A.T.copy(), constant_B.copy(), intensity.copy()
    # To set the readings is a transition too, with no inputs and no disturbance.
    reads, reads_t, no_B, no_Q = np.eye(size), np.eye(size), np.zeros(B.shape), np.zeros(Q.shape)
    pace, old_x, AP_of_z = np.ones(size), np.zeros(size), np.zeros((size, z))
    for i in range(n):
        pace[i] = 0.0
    for k in range(z, z + computed):
        reads[k, k] = reads_t[k, k] = 0.0

    cell = 0
    for t in range(len(data.y)):
        restart(tangent, prior, data.fresh, t, table)
        added, opening = 0.0, False
        if data.fresh[t, 0]:
            added = begin_plant(x, P, intensity, plant.initial[t], known, opens_run[t])
            for i in range(n):
                opening |= opens_run[t] and known[i]
                for p in range(dx.shape[1]):
                    dx[i, p] = slopes.initial[t, i, p]
        if computed:
            for k in range(computed):
                for i in range(z):
                    reads[z + k, i] = reads_t[i, z + k] = plant.C[t, k, i]
            predict(x, P, tangent.AP, reads, reads_t, no_B, no_Q, data.u, t)
            set_readings(x, plant.C[t], plant.feedthrough[t])
            carry_derivatives(tangent, reads, shaping)
            _add_dense_slopes(tangent, z, slopes.C[t], slopes.feedthrough[t], x, AP_of_z)

        for k in range(len(C)):
            if not np.isnan(data.y[t, k]):
                if opening:
                    for p in range(shaping):
                        dS[cell, p] = of_mean_variance[p]
                take_sample(tangent, system, data, table, t, k, added, shaping, 0.0, de, dS, cell)
                cell += 1

        set_transition((A, At, B, Q), system, (plant.A[t], plant.Q[t]), sensed, intervals[t])
        for i in range(size):
            old_x[i] = x[i]
        for i in range(n, sensed):
            pace[i] = intervals[t]
        predict(x, P, tangent.AP, A, At, B, Q, data.u, t)
        carry_derivatives(tangent, A, shaping)
        add_transition_slopes(tangent, table, pace, old_x, data.u, t, shaping)
        _add_dense_slopes(tangent, 0, slopes.A[t], slopes.forcing[t], old_x, AP_of_z)
        for i in range(n):
            x[i] += plant.forcing[t, i]
            for j in range(i + 1):
                for p in range(shaping):
                    dP[i, j, p] += slopes.Q[t, i, j, p]
    return cell


@compiled
def _add_dense_slopes(
    tangent: Tangent, first: int, of_matrix: Array, of_constant: Array, x: Array, AP_of_z: Array
) -> None:
    """For the states from the `first` on, which have just become an affine function of z."""
    dx, dP, product = tangent.dx, tangent.dP, tangent.AdP[0]
    count, z, shaping = of_matrix.shape
    for j in range(len(dx)):
        for h in range(z):
            AP_of_z[j, h] = tangent.AP[j, h]
    for k in range(count):
        i = first + k
        for p in range(dx.shape[1]):
            dx[i, p] += of_constant[k, p]
        if not shaping:
            continue
        for h in range(z):
            state = x[h]
            for p in range(shaping):
                dx[i, p] += of_matrix[k, h, p] * state
        mix(AP_of_z, of_matrix[k], product)
        for j in range(len(dx)):
            high, low, weight = max(i, j), min(i, j), 2.0 if i == j else 1.0
            for p in range(shaping):
                dP[high, low, p] += weight * product[j, p]
