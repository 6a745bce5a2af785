"""The Kalman filter and smoother for x[t+1] = θ z[t] + N(0, Q), y[t] = x[t] + N(0, diag r).

Samples enter one cell at a time, so any pattern of gaps costs nothing extra. Each run starts from
x ~ N(0, diag prior).
"""

import numpy as np
from numpy.typing import NDArray

from sysid.common.checks import Array, Mask
from sysid.common.compiled import compiled

_BUFFER = 128  # rows gathered before one product adds them to the information


@compiled
def _restart(x: Array, P: Array, prior: Array) -> None:
    x.fill(0.0)
    P.fill(0.0)
    for i in range(len(x)):
        P[i, i] = prior[i]


@compiled
def _measure(x: Array, P: Array, gain: Array, k: int, y: float, r: float) -> tuple[float, float]:
    """Update (x, P) with a sample of state k; give the innovation and its variance."""
    n = len(x)
    innovation, variance = y - x[k], P[k, k] + r
    for i in range(n):
        gain[i] = P[k, i] / variance
        x[i] += gain[i] * innovation
    for i in range(n):
        for j in range(n):
            P[i, j] -= variance * (gain[i] * gain[j])
    for i in range(n):  # the same values, without the cancellation
        P[i, k] = P[k, i] = r * gain[i]
    return innovation, variance


@compiled
def _predict(x: Array, P: Array, AP: Array, theta: Array, Q: Array, drive: Array, t: int) -> None:
    """Advance (x, P) from step t. AP is left holding A·[P x] of the old ones."""
    n = len(x)
    for i in range(n):
        for j in range(n):
            total = 0.0
            for h in range(n):
                total += theta[i, h] * P[j, h]
            AP[i, j] = total
        total = 0.0
        for h in range(n):
            total += theta[i, h] * x[h]
        AP[i, n] = total
    for i in range(n):
        total = AP[i, n]
        for j in range(drive.shape[1]):
            total += theta[i, n + j] * drive[t, j]
        x[i] = total
        for j in range(i + 1):
            total = 0.0
            for h in range(n):
                total += AP[i, h] * theta[j, h]
            P[i, j] = P[j, i] = total + Q[i, j]


@compiled
def run_filter(
    theta: Array,
    Q: Array,
    r: Array,
    prior: Array,
    samples: Array,
    drive: Array,
    first: Mask,
    means: Array,
    covariances: Array,
) -> tuple[Array, Array]:
    """Every sample's innovation and its variance, NaN where there is no sample.

    `means` and `covariances` receive each step's prediction from earlier rows, if not empty.
    """
    steps, n = samples.shape
    x, P, AP, gain = np.zeros(n), np.zeros((n, n)), np.zeros((n, n + 1)), np.zeros(n)
    innovations, variances = np.full((steps, n), np.nan), np.full((steps, n), np.nan)
    for t in range(steps):
        if first[t]:
            _restart(x, P, prior)
        if len(means):
            for i in range(n):
                means[t, i] = x[i]
                for j in range(n):
                    covariances[t, i, j] = P[i, j]
        for k in range(n):
            if not np.isnan(samples[t, k]):
                innovations[t, k], variances[t, k] = _measure(x, P, gain, k, samples[t, k], r[k])
        _predict(x, P, AP, theta, Q, drive, t)
    return innovations, variances


@compiled
def run_smoother(
    A: Array, r: Array, samples: Array, first: Mask, means: Array, covariances: Array
) -> Array:
    """Turn the filter's `means` into smoothed ones in place, and give their variances.

    This is the Bryson–Frazier recursion, which inverts nothing and so allows Q = 0 or r = 0. With
    the score v and information N of later samples, the state is x + P v with covariance P − P N P.
    """
    steps, n = samples.shape
    variances = np.zeros((steps, n))
    v, N, Ng = np.zeros(n), np.zeros((n, n)), np.zeros(n)
    gains, e, S = np.zeros((n, n)), np.zeros(n), np.zeros(n)
    for t in range(steps - 1, -1, -1):
        x, P = means[t].copy(), covariances[t].copy()
        for k in range(n):
            if not np.isnan(samples[t, k]):
                e[k], S[k] = _measure(x, P, gains[k], k, samples[t, k], r[k])
        PN, shift = P @ N, P @ v
        for i in range(n):
            means[t, i] = x[i] + shift[i]
            variances[t, i] = P[i, i]
            for j in range(n):
                variances[t, i] -= PN[i, j] * P[i, j]
        for k in range(n - 1, -1, -1):
            if not np.isnan(samples[t, k]):
                gv, gNg = 0.0, 0.0
                for i in range(n):
                    Ng[i] = 0.0
                    for j in range(n):
                        Ng[i] += N[i, j] * gains[k, j]
                    gv += gains[k, i] * v[i]
                    gNg += gains[k, i] * Ng[i]
                v[k] += e[k] / S[k] - gv
                for i in range(n):
                    N[i, k] -= Ng[i]
                    N[k, i] -= Ng[i]
                N[k, k] += gNg + 1 / S[k]
        v, N = A.T @ v, A.T @ (N @ A)
        for i in range(n):
            for j in range(i):  # an unstable A would amplify any asymmetry
                N[j, i] = N[i, j]
        if first[t]:
            v.fill(0.0)
            N.fill(0.0)
    return variances


@compiled
def run_scoring(
    theta: Array,
    Q: Array,
    r: Array,
    prior: Array,
    samples: Array,
    drive: Array,
    first: Mask,
    entries: NDArray[np.intp],
) -> tuple[Array, Array]:
    """The gradient and Fisher information of −log L in A, r, Q and [B offset], in that order.

    `entries` lists the (i, j) of Q's lower triangle to differentiate by.

    The filter is differentiated as it runs: dx and dP carry one derivative per parameter on their
    last axis, so the inner loops are long and contiguous, and memory does not grow with the log.
    A sample with innovation e and variance S adds de·deᵀ/S + dS·dSᵀ/(2S²) to the information.
    """
    steps, n = samples.shape
    width = drive.shape[1]
    at_r, at_Q = n * n, n * n + n
    shaping = at_Q + len(entries)  # only the parameters up to here shape P
    size = shaping + n * width
    A = np.ascontiguousarray(theta[:, :n])
    x, P, AP, gain = np.zeros(n), np.zeros((n, n)), np.zeros((n, n + 1)), np.zeros(n)
    dx, spare = np.zeros((n, size)), np.zeros((n, size))
    dP, AdP, g = np.zeros((n, n, shaping)), np.zeros((n, n, shaping)), np.zeros((n, shaping))
    dP_wide, AdP_wide = dP.reshape(n, -1), AdP.reshape(n, -1)
    de, dS = np.zeros((_BUFFER, size)), np.zeros((_BUFFER, shaping))
    gradient = np.zeros(size)
    of_means, of_variances = np.zeros((size, size)), np.zeros((shaping, shaping))
    row = 0
    for t in range(steps):
        if first[t]:
            _restart(x, P, prior)
            dx.fill(0.0)
            dP.fill(0.0)

        for k in range(n):  # only the lower triangle of dP is kept up to date here
            if np.isnan(samples[t, k]):
                continue
            e, S = _measure(x, P, gain, k, samples[t, k], r[k])
            for p in range(size):
                de[row, p] = -dx[k, p]
            for p in range(shaping):
                dS[row, p] = dP[k, k, p]
            dS[row, at_r + k] += 1
            for i in range(n):
                K, low, high, pull = gain[i], min(i, k), max(i, k), e / S
                for p in range(size):
                    dx[i, p] += K * de[row, p]
                for p in range(shaping):
                    dx[i, p] += pull * (dP[high, low, p] - K * dS[row, p])
                    g[i, p] = dP[high, low, p] - 0.5 * K * dS[row, p]
                for j in range(i + 1):
                    other = gain[j]
                    for p in range(shaping):
                        dP[i, j, p] -= g[i, p] * other + K * g[j, p]
            whiten, surprise = 1 / np.sqrt(S), (1 - e * e / S) / np.sqrt(2.0)
            for p in range(size):
                de[row, p] *= whiten
                gradient[p] += e * whiten * de[row, p]
            for p in range(shaping):
                dS[row, p] *= whiten * whiten / np.sqrt(2.0)
                gradient[p] += surprise * dS[row, p]
            row += 1
            if row == _BUFFER:
                _accumulate(of_means, de)
                _accumulate(of_variances, dS)
                row = 0

        np.dot(A, dx, spare)
        dx, spare = spare, dx
        for i in range(n):
            for j in range(n):
                dx[i, i * n + j] += x[j]
            for j in range(width):
                dx[i, shaping + i * width + j] += drive[t, j]
            for j in range(i):
                for p in range(shaping):
                    dP[j, i, p] = dP[i, j, p]
        _predict(x, P, AP, theta, Q, drive, t)
        np.dot(A, dP_wide, AdP_wide)
        for i in range(n):
            np.dot(A[: i + 1], AdP[i], dP[i, : i + 1])
            for j in range(i + 1):
                for h in range(n):
                    dP[i, j, i * n + h] += AP[j, h]
                    dP[i, j, j * n + h] += AP[i, h]
        for p in range(len(entries)):
            dP[entries[p, 0], entries[p, 1], at_Q + p] += 1

    _accumulate(of_means, de[:row])
    _accumulate(of_variances, dS[:row])
    for i in range(shaping):
        for j in range(shaping):
            of_means[i, j] += of_variances[i, j]
    return gradient, of_means


@compiled
def _accumulate(total: Array, rows: Array) -> None:
    product = rows.T @ rows
    for i in range(len(total)):
        for j in range(len(total)):
            total[i, j] += product[i, j]
