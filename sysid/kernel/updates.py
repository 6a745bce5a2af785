"""The two steps of a Kalman filter, which every loop over time shares."""

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.compiled import compiled, inner

BLAS_FROM = 8  # states; below this a call to BLAS costs more than the product itself


@compiled
def multiply(left: Array, right: Array, product: Array) -> None:
    """For square matrices."""
    n = len(left)
    if n >= BLAS_FROM:
        np.dot(left, right, product)
        return
    for i in range(n):
        for j in range(n):
            total = 0.0
            for h in range(n):
                total += left[i, h] * right[h, j]
            product[i, j] = total


@inner
def refresh(x: Array, P: Array, prior: Array, fresh: Mask, t: int) -> None:
    for i in range(len(x)):
        if fresh[t, i]:
            for j in range(len(x)):
                P[i, j] = P[j, i] = 0.0
            x[i], P[i, i] = 0.0, prior[i]


@inner
def measure(
    x: Array, P: Array, K: Array, C: Array, k: int, y: float, noise: float
) -> tuple[float, float]:
    """Update (x, P) with y = C[k]·x + noise. Gives the innovation and its variance, and sets K."""
    n = len(x)
    e, S, pivot, largest = y, noise, 0, 0.0
    for i in range(n):
        K[i] = 0.0
    for j in range(n):
        c = C[k, j]
        if c != 0:
            if abs(c) > largest:
                pivot, largest = j, abs(c)
            e -= c * x[j]
            for i in range(n):
                K[i] += c * P[j, i]
    for j in range(n):
        S += C[k, j] * K[j]
    for i in range(n):
        K[i] /= S
        x[i] += K[i] * e
    for i in range(n):
        for j in range(n):
            P[i, j] -= S * (K[i] * K[j])
    if largest > 0:
        # That difference cancels along C[k] when the sensor is precise, but P·C[k] = noise·K holds.
        for i in range(n):
            P[pivot, i] = noise * K[i] / C[k, pivot]
        for j in range(n):
            if j != pivot and C[k, j] != 0:
                for i in range(n):
                    P[pivot, i] -= C[k, j] / C[k, pivot] * P[j, i]
        for j in range(n):
            if j != pivot:
                P[pivot, pivot] += C[k, j] / C[k, pivot] * (P[j, pivot] - P[pivot, j])
                P[j, pivot] = P[pivot, j]
    return e, S


@compiled
def predict(
    x: Array, P: Array, AP: Array, A: Array, At: Array, B: Array, Q: Array, u: Array, t: int
) -> None:
    """Advance (x, P) from row t. AP is left holding A times the old P."""
    n = len(x)
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += A[i, j] * x[j]
        for j in range(u.shape[1]):
            total += B[i, j] * u[t, j]
        AP[0, i] = total
    for i in range(n):
        x[i] = AP[0, i]
    multiply(A, P, AP)
    multiply(AP, At, P)
    for i in range(n):
        for j in range(i + 1):  # an unstable A would amplify any asymmetry
            P[i, j] = P[j, i] = P[i, j] + Q[i, j]


@inner
def less_inputs(y: Array, D: Array, u: Array, t: int, k: int) -> float:
    sample = y[t, k]
    for j in range(u.shape[1]):
        sample -= D[k, j] * u[t, j]
    return sample


@inner
def take_samples(
    x: Array,
    P: Array,
    K: Array,
    sensors: tuple[Array, Array, Array],
    data: tuple[Array, Array, Array],
    t: int,
    added_variance: float,
    cell: int,
    kept: tuple[Array, Array, Array, Array, Array],
) -> tuple[float, int]:
    """All of row t's, each with a variance added to its noise. Fills whichever of the `kept` arrays
    are not empty, and gives the row's −log L and the number of cells so far."""
    (C, D, R), (y, u, noise), n, value = sensors, data, len(x), 0.0
    innovations, variances, means, covariances, gains = kept
    for k in range(len(C)):
        if not np.isnan(y[t, k]):
            e, S = measure(
                x, P, K, C, k, less_inputs(y, D, u, t, k), noise_of(R, noise, t, k) + added_variance
            )
            innovations[t, k], variances[t, k] = e, S
            value += (np.log(2 * np.pi * S) + e * e / S) / 2
            for i in range(n if len(gains) else 0):
                gains[cell, i] = K[i]
            cell += 1
    for i in range(n if len(means) else 0):
        means[t, i] = x[i]
        for j in range(n):
            covariances[t, i, j] = P[i, j]
    return value, cell


@inner
def noise_of(R: Array, noise: Array, t: int, k: int) -> float:
    return R[k] * noise[t, k, 0] + noise[t, k, 1] if len(noise) else R[k]
