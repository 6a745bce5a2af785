"""Fisher's information, exactly, by differentiating the filter as it runs.

A sample with innovation e and variance S adds de·deᵀ/S + dS·dSᵀ/(2S²). The covariance P carries a
derivative for each parameter, so a row costs n³ for each: this suits small models. Where
the same sensors report row after row, the filter settles, and then a row costs n².
"""

from collections.abc import Iterator

import numpy as np

from sysid.common.checks import Array, Index, Mask
from sysid.common.compiled import compiled
from sysid.kernel.jacobian import OF_A, OF_B, OF_C, OF_D, OF_PRIOR, OF_Q, OF_R, Jacobian
from sysid.kernel.system import Observations, System
from sysid.kernel.updates import less_inputs, measure, noise_of, predict, refresh

_BLAS_FROM = 4  # states; below this a call to BLAS costs more than the product itself


def sensitivities(
    system: System, data: Observations, slopes: Jacobian, chunks: list[slice], settled: float = 1e-6
) -> Iterator[tuple[Array, Array]]:
    """de/√S and dS/(√2 S) for each chunk of rows: a row for each sample, and a column for each
    place of `slopes`. Only the shaping parameters have a dS. It is held once its relative change
    from one row to the next is below `settled`."""
    n = len(system.A)
    x, P = np.zeros(n), np.zeros((n, n))
    dx, dP = np.zeros((n, slopes.size)), np.zeros((n, n, slopes.shaping))
    for rows in chunks:
        given = *system.matrices, *data.rows(rows)[:4]
        cells = np.count_nonzero(data.y[rows] == data.y[rows])
        de, dS = np.zeros((cells, slopes.size)), np.zeros((cells, slopes.shaping))
        _differentiate(*given, *slopes.table, settled, x, P, dx, dP, de, dS)
        yield de, dS


@compiled
def _mix(A: Array, rows: Array, product: Array) -> None:
    if len(A) >= _BLAS_FROM:
        np.dot(A, rows, product)
        return
    for i in range(len(A)):
        for p in range(rows.shape[1]):
            product[i, p] = 0.0
        for h in range(len(A)):
            weight = A[i, h]
            for p in range(rows.shape[1]):
                product[i, p] += weight * rows[h, p]


@compiled
def _differentiate(
    A: Array,
    B: Array,
    C: Array,
    D: Array,
    Q: Array,
    R: Array,
    prior: Array,
    y: Array,
    u: Array,
    fresh: Mask,
    noise: Array,
    begins: Index,
    where: Index,
    values: Array,
    settled: float,
    x: Array,
    P: Array,
    dx: Array,
    dP: Array,
    de: Array,
    dS: Array,
) -> None:
    """Derivatives lie along the last axis, so the inner loops are long and contiguous. Only the
    lower triangle of dP is kept up to date."""
    n, size, shaping = len(A), dx.shape[1], dP.shape[2]
    At, AP, K = A.T.copy(), np.zeros((n, n)), np.zeros(n)
    moved, AdP = np.zeros((n, size)), np.zeros((n, n, shaping))
    by_sensor, last_dS = np.zeros((len(C), n, shaping)), np.zeros((len(C), shaping))
    dP_wide, AdP_wide = dP.reshape(n, n * shaping), AdP.reshape(n, n * shaping)
    cell, calm = 0, 0  # rows for which dS has stood still
    for t in range(len(y)):
        refresh(x, P, prior, fresh, t)
        calm += not len(noise)
        for k in range(len(C)):
            calm *= np.isnan(y[t, k]) == np.isnan(y[t - 1, k])
        for i in range(n):
            if fresh[t, i]:
                calm = 0
                dx[i].fill(0.0)
                for j in range(n):
                    dP[max(i, j), min(i, j)].fill(0.0)
        for s in range(begins[OF_PRIOR], begins[OF_PRIOR + 1]):
            i = where[s, 0]
            dP[i, i, where[s, 2]] += values[s] * fresh[t, i]

        # The rest of dP would have shown in dS within n rows.
        live, sampled = shaping * (calm <= n + 1), False
        for k in range(len(C)):
            if np.isnan(y[t, k]):
                continue
            g, sampled = by_sensor[k], True  # the derivative of P·C[k]
            if live:
                g.fill(0.0)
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
                    for i in range(n if live else 0):
                        g[i, p] += values[s] * P[i, j]
                        dS[cell, p] += values[s] * P[i, j] * C[k, i]
            for s in range(begins[OF_D], begins[OF_D + 1]):
                if where[s, 0] == k:
                    de[cell, where[s, 2]] -= values[s] * u[t, where[s, 1]]
            for s in range(begins[OF_R], begins[OF_R + 1]):
                if where[s, 0] == k:
                    dS[cell, where[s, 2]] += values[s] * (noise[t, k, 0] if len(noise) else 1.0)
            for j in range(n):
                c = C[k, j]
                if c != 0:
                    for p in range(live):
                        dS[cell, p] += c * g[j, p]

            e, S = measure(x, P, K, C, k, less_inputs(y, D, u, t, k), noise_of(R, noise, t, k))
            moving = 0
            for p in range(live):
                moving += abs(dS[cell, p] - last_dS[k, p]) > settled * (abs(dS[cell, p]) + S)
                last_dS[k, p] = dS[cell, p]
            calm *= moving == 0
            for i in range(n):
                gain, pull = K[i], e / S
                for p in range(live):
                    g[i, p] -= 0.5 * gain * last_dS[k, p]
                for p in range(size):
                    dx[i, p] += gain * de[cell, p]
                for p in range(shaping):
                    dx[i, p] += pull * (g[i, p] - 0.5 * gain * last_dS[k, p])
                for j in range(i + 1 if live else 0):
                    other = K[j]
                    for p in range(shaping):
                        dP[i, j, p] -= g[i, p] * other + gain * g[j, p]
            of_mean, of_variance = 1 / np.sqrt(S), 1 / (np.sqrt(2.0) * S)
            for p in range(size):
                de[cell, p] *= of_mean
            for p in range(shaping):
                dS[cell, p] = last_dS[k, p] * of_variance
            cell += 1
        calm *= sampled

        _mix(A, dx, moved)
        for i in range(n):
            for p in range(size):
                dx[i, p] = moved[i, p]
            for j in range(i if live else 0):
                for p in range(shaping):
                    dP[j, i, p] = dP[i, j, p]
        for s in range(begins[OF_A], begins[OF_A + 1]):
            dx[where[s, 0], where[s, 2]] += values[s] * x[where[s, 1]]
        for s in range(begins[OF_B], begins[OF_B + 1]):
            dx[where[s, 0], where[s, 2]] += values[s] * u[t, where[s, 1]]
        predict(x, P, AP, A, At, B, Q, u, t)
        if not live:
            continue
        _mix(A, dP_wide, AdP_wide)
        for i in range(n):
            if n >= _BLAS_FROM:
                np.dot(A[: i + 1], AdP[i], dP[i, : i + 1])
                continue
            for j in range(i + 1):
                for p in range(shaping):
                    dP[i, j, p] = 0.0
                for h in range(n):
                    weight = A[j, h]
                    for p in range(shaping):
                        dP[i, j, p] += weight * AdP[i, h, p]
        for s in range(begins[OF_A], begins[OF_A + 1]):
            i, h, p = where[s, 0], where[s, 1], where[s, 2]
            for j in range(n):
                dP[max(i, j), min(i, j), p] += values[s] * AP[j, h] * (2 if i == j else 1)
        for s in range(begins[OF_Q], begins[OF_Q + 1]):
            dP[where[s, 0], where[s, 1], where[s, 2]] += values[s]
