"""Fisher's information for large models, from the filter with its gains held.

A parameter then acts as a known force, and the innovations that it causes cost n² a row, against n³
in `fisher.py`. Let a be those of the force that the filter's mean x feels, and b those of the rest,
which comes from the smoother's x̂, v and α:

            on the next state                       on a sample
    a       dA x + dB u                             dC x⁻ + dD u
    b       dA (x̂ − x) + A P dAᵀ v + dQ v           dC (x̂ − x⁻) + dR α

x⁻ and P⁻ stand before a row's samples, and b also moves the state there by P⁻ dCᵀ α.

Whitened, the derivative of the samples' covariance is M + Mᵀ + U, with M strictly causal, and the
innovations e give a = dμ + M e and b = U e. So the information dμ·dμ + ½‖M + Mᵀ + U‖² is the
expectation of (a + b)·(a + b) − ½ b·b.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sysid.common.checks import Array, Index, Mask
from sysid.common.compiled import compiled
from sysid.kernel.jacobian import OF_A, OF_B, OF_C, OF_D, OF_PRIOR, OF_Q, OF_R, Jacobian
from sysid.kernel.kalman import Smoothed
from sysid.kernel.system import MATRICES, Observations, System
from sysid.kernel.updates import refresh


def responses(
    system: System,
    data: Observations,
    slopes: Jacobian,
    chunks: list[slice],
    smoothed: Smoothed,
    *,
    b_alone: bool = False,
) -> Iterator[Array]:
    """a + b, or b alone, for each chunk of rows: a row for each sample, and a column for each place
    of `slopes`. Only the shaping parameters have a b."""
    (sensors, n), width = system.C.shape, data.u.shape[1]
    (begins, where, values), kept = slopes.table, smoothed.filtered.kept
    # Every slope multiplies one column of the signals: states, u, v of the next row, α, v, and the
    # states once more.
    matrix, of_alpha = np.repeat(np.arange(MATRICES), np.diff(begins)), 2 * n + width
    first = np.array([0, n, of_alpha + sensors + n, n, n + width, of_alpha, of_alpha + sensors])
    signal = first[matrix] + np.where(matrix >= OF_R, where[:, 0], where[:, 1])
    forces = np.column_stack([where[:, 0], signal, where[:, 2]])
    of_inputs = not b_alone
    kinds = [OF_PRIOR], [OF_C], [OF_C, OF_R, *[OF_D] * of_inputs], [OF_A, OF_Q, *[OF_B] * of_inputs]
    tables: list[Any] = [part[np.isin(matrix, kind)] for kind in kinds for part in (forces, values)]

    v = smoothed.state_scores
    following = np.roll(v * ~data.fresh, -1, axis=0)
    predicted = np.roll(kept.means @ system.A.T + data.u @ system.B.T, 1, axis=0) * ~data.fresh
    before = smoothed.states - b_alone * predicted
    dx, done = np.zeros((n + sensors, slopes.shaping if b_alone else slopes.size)), 0
    ahead, matrices = np.zeros((n, n)), (system.A, system.C, system.Q, system.prior)
    weighted = smoothed.sample_scores * data.weights
    for rows in chunks:
        S = smoothed.filtered.variances[rows]
        states = smoothed.states[rows] - b_alone * kept.means[rows]
        later = (data.u, following, weighted, v, before)
        de = np.empty((np.count_nonzero(S == S), dx.shape[1]))
        signals = np.hstack([states, *(part[rows] for part in later)])
        given = data.fresh[rows], S, kept.gains[done : done + len(de)], kept.covariances[rows]
        pulls = following[rows], smoothed.sample_scores[rows]
        _respond(dx, de, ahead, *matrices, *given, signals, *pulls, *tables)
        done += len(de)
        yield de


@compiled
def _respond(
    dx: Array,
    de: Array,
    ahead: Array,
    A: Array,
    C: Array,
    Q: Array,
    prior: Array,
    fresh: Mask,
    S: Array,
    gains: Array,
    P: Array,
    signals: Array,
    v: Array,
    alpha: Array,
    on_fresh: Index,
    fresh_values: Array,
    of_C: Index,
    C_values: Array,
    on_samples: Index,
    sample_values: Array,
    on_states: Index,
    state_values: Array,
) -> None:
    """A row's samples and its transition are folded into one small matrix, so that the long rows
    of dx meet a single product. Below its n rows, dx holds the forces on that row's samples.
    `ahead` carries P⁻."""
    n, size, At = len(A), dx.shape[1], A.T.copy()
    moved, slot = np.zeros(dx.shape), np.zeros(len(C), np.intp)
    of_A = np.count_nonzero(on_states[:, 1] < n)  # these slopes come first
    reaction, cell = np.zeros(of_A), 0
    for t in range(len(S)):
        for i in range(n):
            if fresh[t, i]:
                dx[i].fill(0.0)
        for s in range(len(on_fresh)):
            i = on_fresh[s, 0]
            dx[i, on_fresh[s, 2]] += fresh_values[s] * signals[t, on_fresh[s, 1]] * fresh[t, i]
        if len(of_C):
            refresh(np.zeros(n), ahead, prior, fresh, t)
            for i in range(n):
                for s in range(len(of_C)):
                    j = of_C[s, 1] - (signals.shape[1] - n)
                    dx[i, of_C[s, 2]] += ahead[i, j] * C_values[s] * alpha[t, of_C[s, 0]]
        height = n
        for k in range(len(C)):
            slot[k] = 0 if np.isnan(S[t, k]) else height
            height += slot[k] > 0
        dx[n:height].fill(0.0)
        for s in range(len(on_samples)):
            row = slot[on_samples[s, 0]]
            if row:
                dx[row, on_samples[s, 2]] += sample_values[s] * signals[t, on_samples[s, 1]]

        filtered, fold = np.eye(n, height), np.zeros((height, height))
        for k in range(len(C)):
            row = slot[k]
            if row:
                fold[row, row] = -1.0
                for j in range(n):
                    if C[k, j] != 0:
                        for h in range(height):
                            fold[row, h] -= C[k, j] * filtered[j, h]
                for i in range(n):
                    for h in range(height):
                        filtered[i, h] += gains[cell + row - n, i] * fold[row, h]
                for h in range(height):
                    fold[row, h] /= np.sqrt(S[t, k])
        np.dot(A, filtered, fold[:n])
        np.dot(fold, dx[:height], moved[:height])
        for row in range(n, height):
            for p in range(size):
                de[cell, p] = moved[row, p]
            cell += 1
        for s in range(len(on_states)):
            i, j, p = on_states[s, 0], on_states[s, 1], on_states[s, 2]
            moved[i, p] += state_values[s] * signals[t, j]
        AP = A @ P[t]
        if len(of_C):
            np.dot(AP, At, ahead)
            for i in range(n):
                for j in range(n):
                    ahead[i, j] += Q[i, j]
        for s in range(of_A):
            reaction[s] = state_values[s] * v[t, on_states[s, 0]]
        for i in range(n):
            for p in range(size):
                dx[i, p] = moved[i, p]
            for s in range(of_A):
                dx[i, on_states[s, 2]] += AP[i, on_states[s, 1]] * reaction[s]
