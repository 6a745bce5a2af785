"""Fisher's information, exactly, by differentiating the filter as it runs.

A sample with innovation e and variance S adds de·deᵀ/S + dS·dSᵀ/(2S²). The covariance P carries a
derivative for each parameter, so a row costs n³ for each: this suits small models. Where
the same sensors report row after row, the filter settles, and then a row costs n².

Derivatives lie along the last axis, so the inner loops are long and contiguous. Only the lower
triangle of dP is kept up to date.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array, Index, Mask
from sysid.common.compiled import compiled, inner
from sysid.kernel.jacobian import OF_A, OF_B, OF_C, OF_D, OF_PRIOR, OF_Q, OF_R, Jacobian
from sysid.kernel.system import Observations, System
from sysid.kernel.updates import less_inputs, measure, noise_of, predict, refresh
from sysid.kernel.varying import Matrices

Table = tuple[Index, Index, Array]  # as `Jacobian.table`

_BLAS_FROM = 4  # states; below this a call to BLAS costs more than the product itself


class Tangent(NamedTuple):
    """The filter's mean and covariance with their derivatives, and room to work in."""

    x: Array
    P: Array
    dx: Array
    dP: Array
    K: Array
    AP: Array
    Adx: Array
    AdP: Array
    dPC: Array  # for each sensor, the derivative of P·C[k]
    last_dS: Array  # and that of its innovation's variance

    @classmethod
    def zero(cls, system: System, jacobian: Jacobian) -> "Tangent":
        (sensors, n), size, shaping = system.C.shape, jacobian.size, jacobian.shaping
        filter_shapes = n, (n, n), (n, size), (n, n, shaping)
        by_sensor = (sensors, n, shaping), (sensors, shaping)
        return cls._make(np.zeros(shape) for shape in (*filter_shapes, *filter_shapes, *by_sensor))


def sensitivities(
    system: System,
    data: Observations,
    jacobian: Jacobian,
    chunks: list[slice],
    settled: float = 1e-6,
) -> Iterator[tuple[Array, Array]]:
    """de/√S and dS/(√2 S) for each chunk of rows: a row for each sample, and a column for each
    place of the Jacobian. Only the shaping parameters have a dS. It is held once its relative
    change from one row to the next is below `settled`."""
    tangent = Tangent.zero(system, jacobian)
    for rows in chunks:
        cells = np.count_nonzero(~np.isnan(data.y[rows]))
        de, dS = np.zeros((cells, jacobian.size)), np.zeros((cells, jacobian.shaping))
        _differentiate(system.matrices, data.rows(rows), jacobian.table, settled, tangent, de, dS)
        yield de, dS


@compiled
def _differentiate(
    system: Matrices,
    data: Observations,
    table: Table,
    settled: float,
    tangent: Tangent,
    de: Array,
    dS: Array,
) -> None:
    A, B, C, _, Q, _, prior = system
    n, y = len(A), data.y
    At, pace, old_x = A.T.copy(), np.ones(n), np.zeros(n)
    cell, calm = 0, 0  # rows for which dS has stood still
    for t in range(len(y)):
        calm += not len(data.noise)
        for k in range(len(C)):
            if np.isnan(y[t, k]) != np.isnan(y[t - 1, k]):
                calm = 0
        if restart(tangent, prior, data.fresh, t, table):
            calm = 0
        # The rest of dP would have shown in dS within n rows.
        live = dS.shape[1] if calm <= n + 1 else 0
        first_cell = cell
        for k in range(len(C)):
            if not np.isnan(y[t, k]):
                if take_sample(
                    tangent, system, data, table, t, k, 0.0, live, settled, de, dS, cell
                ):
                    calm = 0
                cell += 1
        if cell == first_cell:
            calm = 0
        for i in range(n):
            old_x[i] = tangent.x[i]
        predict(tangent.x, tangent.P, tangent.AP, A, At, B, Q, data.u, t)
        carry_derivatives(tangent, A, live)
        add_transition_slopes(tangent, table, pace, old_x, data.u, t, live)


@inner
def restart(tangent: Tangent, prior: Array, fresh: Mask, t: int, table: Table) -> bool:
    """The fresh states forget their past. Gives whether there are any."""
    begins, where, values = table
    dx, dP, any_fresh = tangent.dx, tangent.dP, False
    refresh(tangent.x, tangent.P, prior, fresh, t)
    for i in range(len(prior)):
        if fresh[t, i]:
            any_fresh = True
            for p in range(dx.shape[1]):
                dx[i, p] = 0.0
            for j in range(len(prior)):
                for p in range(dP.shape[2]):
                    dP[max(i, j), min(i, j), p] = 0.0
    for s in range(begins[OF_PRIOR], begins[OF_PRIOR + 1]):
        i = where[s, 0]
        if fresh[t, i]:
            dP[i, i, where[s, 2]] += values[s]
    return any_fresh


@inner
def take_sample(
    tangent: Tangent,
    system: Matrices,
    data: Observations,
    table: Table,
    t: int,
    k: int,
    added_variance: float,
    live: int,
    settled: float,
    de: Array,
    dS: Array,
    cell: int,
) -> bool:
    """Sensor k's sample at row t, which fills that cell of de and dS. Only the first `live`
    derivatives of P are renewed. Gives whether dS has moved since the sensor's last sample."""
    _, _, C, D, _, R, _ = system
    begins, where, values = table
    x, P, dx, dP, K = tangent.x, tangent.P, tangent.dx, tangent.dP, tangent.K
    g, last_dS, noise = tangent.dPC[k], tangent.last_dS[k], data.noise
    n, size, shaping = len(x), dx.shape[1], dP.shape[2]

    # The derivatives of the innovation, of P·C[k] and of the innovation's variance.
    for i in range(n):
        for p in range(live):
            g[i, p] = 0.0
    for j in range(n):
        c = C[k, j]
        if c != 0:
            for p in range(size):
                de[cell, p] -= c * dx[j, p]
            for i in range(n):
                high, low = max(i, j), min(i, j)
                for p in range(live):
                    g[i, p] += c * dP[high, low, p]
    for s in range(begins[OF_C], begins[OF_C + 1]):
        if where[s, 0] == k:
            j, p = where[s, 1], where[s, 2]
            de[cell, p] -= values[s] * x[j]
            if live:
                for i in range(n):
                    g[i, p] += values[s] * P[i, j]
                    dS[cell, p] += values[s] * P[i, j] * C[k, i]
    for s in range(begins[OF_D], begins[OF_D + 1]):
        if where[s, 0] == k:
            de[cell, where[s, 2]] -= values[s] * data.u[t, where[s, 1]]
    for s in range(begins[OF_R], begins[OF_R + 1]):
        if where[s, 0] == k:
            dS[cell, where[s, 2]] += values[s] * (noise[t, k, 0] if len(noise) else 1.0)
    for j in range(n):
        c = C[k, j]
        if c != 0:
            for p in range(live):
                dS[cell, p] += c * g[j, p]

    sample = less_inputs(data.y, D, data.u, t, k)
    e, S = measure(x, P, K, C, k, sample, noise_of(R, noise, t, k) + added_variance)
    moved = 0
    for p in range(live):
        moved += abs(dS[cell, p] - last_dS[p]) > settled * (abs(dS[cell, p]) + S)
        last_dS[p] = dS[cell, p]

    # The derivatives of the update.
    for i in range(n):
        gain, pull = K[i], e / S
        for p in range(live):
            g[i, p] -= 0.5 * gain * last_dS[p]
        for p in range(size):
            dx[i, p] += gain * de[cell, p]
        for p in range(shaping):
            dx[i, p] += pull * (g[i, p] - 0.5 * gain * last_dS[p])
        if live:
            for j in range(i + 1):
                other = K[j]
                for p in range(shaping):
                    dP[i, j, p] -= g[i, p] * other + gain * g[j, p]

    of_mean, of_variance = 1 / np.sqrt(S), 1 / (np.sqrt(2.0) * S)
    for p in range(size):
        de[cell, p] *= of_mean
    for p in range(shaping):
        dS[cell, p] = last_dS[p] * of_variance
    return moved > 0


@compiled
def mix(A: Array, rows: Array, product: Array) -> None:
    """product ← A·rows, where the rows are long."""
    if len(rows) >= _BLAS_FROM:
        np.dot(A, rows, product)
        return
    for i in range(len(A)):
        for p in range(rows.shape[1]):
            product[i, p] = 0.0
        for h in range(len(rows)):
            weight = A[i, h]
            for p in range(rows.shape[1]):
                product[i, p] += weight * rows[h, p]


@compiled
def carry_derivatives(tangent: Tangent, A: Array, live: int) -> None:
    """dx ← A dx and, if it is `live`, dP ← A dP Aᵀ."""
    dx, dP, AdP = tangent.dx, tangent.dP, tangent.AdP
    n, shaping = len(A), dP.shape[2]
    mix(A, dx, tangent.Adx)
    for i in range(n):
        for p in range(dx.shape[1]):
            dx[i, p] = tangent.Adx[i, p]
    if not live:
        return
    for i in range(n):
        for j in range(i):
            for p in range(shaping):
                dP[j, i, p] = dP[i, j, p]
    mix(A, dP.reshape(n, n * shaping), AdP.reshape(n, n * shaping))
    for i in range(n):
        mix(A[: i + 1], AdP[i], dP[i, : i + 1])


@inner
def add_transition_slopes(
    tangent: Tangent, table: Table, pace: Array, x: Array, u: Array, t: int, live: int
) -> None:
    """What the derivatives of A, B and Q add, each times its row's `pace`. x is from before the
    transition."""
    begins, where, values = table
    dx, dP, AP = tangent.dx, tangent.dP, tangent.AP
    for s in range(begins[OF_A], begins[OF_A + 1]):
        dx[where[s, 0], where[s, 2]] += pace[where[s, 0]] * values[s] * x[where[s, 1]]
    for s in range(begins[OF_B], begins[OF_B + 1]):
        dx[where[s, 0], where[s, 2]] += pace[where[s, 0]] * values[s] * u[t, where[s, 1]]
    if not live:
        return
    for s in range(begins[OF_A], begins[OF_A + 1]):
        i, h, p = where[s, 0], where[s, 1], where[s, 2]
        slope = pace[i] * values[s]
        for j in range(len(x)):
            dP[max(i, j), min(i, j), p] += slope * AP[j, h] * (2 if i == j else 1)
    for s in range(begins[OF_Q], begins[OF_Q + 1]):
        dP[where[s, 0], where[s, 1], where[s, 2]] += pace[where[s, 0]] * values[s]
