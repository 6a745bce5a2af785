"""The extended Kalman filter, for a `System` whose plant is a `OdeModel`.

The plant's rows of A and Q are those of its tangent, anew at each row. A sensor that is any
function of the plant has a state for its reading, which is set just before the row's samples. So C
stays constant, and the smoother and all that wraps a plant work as they do for a linear one.
"""

import numpy as np

from sysid.common.checks import Array, Index, Mask
from sysid.common.compiled import compiled, inner
from sysid.kernel.discretisation import INTENSITY
from sysid.kernel.integrator import (
    DISTURBANCE,
    INITIAL,
    KEPT,
    MOST_STEPS,
    READINGS,
    STATES,
    STEPS,
    TRANSITION,
    VECTORS,
    advance,
    enter,
    run_section,
    seek,
)
from sysid.kernel.system import OdeModel
from sysid.kernel.updates import predict, refresh, take_samples


@inner
def _derive(P: Array, outputs_at: Index, registers: Array, n: int, size: int) -> None:
    """The readings' rows of P, from those of the `size` states that they read."""
    for k in range(n, len(outputs_at)):
        for j in range(len(P)):
            total = 0.0
            for i in range(size):
                total += registers[outputs_at[k, i + 1]] * P[i, j]
            P[size + k - n, j] = total


@compiled
def forward(
    A: Array,
    B: Array,
    C: Array,
    D: Array,
    Q: Array,
    R: Array,
    prior: Array,
    flow: OdeModel,
    y: Array,
    u: Array,
    fresh: Mask,
    noise: Array,
    rows: Index,
    begin: Array,
    x: Array,
    P: Array,
    innovations: Array,
    variances: Array,
    means: Array,
    covariances: Array,
    gains: Array,
    transitions: Array,
) -> tuple[float, Array]:
    """Like the linear filter's loop, and also gives the flow's cuts. If there is a `begin`, fresh
    states take their means from it."""
    outputs_at, n, size, total = (
        flow.outputs_at,
        len(flow.initial),
        flow.outputs_at.shape[1] - 2,
        len(A),
    )
    A, At, Q = A.copy(), A.T.copy(), Q.copy()
    AP, K = np.zeros((total, total)), np.zeros(total)
    registers, reached = np.zeros(flow.registers.shape[1]), np.zeros(len(flow.taps), np.intp)
    lengths, V = np.zeros(len(flow.taps) + 1), np.zeros((VECTORS, size))
    M = np.zeros((STEPS + KEPT * len(lengths), size, size))
    step_ends = flow.step_ends if len(flow.step_ends) else np.zeros(len(y) + 2 * MOST_STEPS)
    value, cell, used, spread = 0.0, 0, 0, 0.0
    kept = innovations, variances, means, covariances, gains
    for i in range(n):
        spread += Q[i, i] / n
        for j in range(n):
            M[INTENSITY, i, j] = Q[i, j]

    for t in range(len(y)):
        row = rows[t]
        if t == 0 or fresh[t, 0]:
            enter(flow, registers, reached, row)
        seek(flow, registers, reached, row, flow.times[row], False)
        refresh(x, P, prior, fresh, t)
        # A first state that is a parameter could meet the first samples exactly, and make the
        # likelihood unbounded. So those are given the doubt of one step's disturbances.
        opening = fresh[t, 0] and row == flow.begins[flow.run[row]] and flow.pinned.any()
        if fresh[t, 0]:
            run_section(flow, INITIAL, registers)
            for i in range(n):
                x[i] = registers[flow.initial[i]]
                P[i, i] *= not (opening and flow.pinned[i])
        for i in range(total if len(begin) else 0):
            x[i] = begin[t, i] if fresh[t, i] else x[i]

        if len(outputs_at) > n:
            for i in range(size):
                registers[STATES + i] = x[i]
            run_section(flow, READINGS, registers)
            for k in range(n, len(outputs_at)):
                x[size + k - n] = registers[outputs_at[k, 0]]
            _derive(P, outputs_at, registers, n, size)
            for i in range(size, size + len(outputs_at) - n):
                for j in range(total):
                    P[j, i] = P[i, j] if not size <= j < size + len(outputs_at) - n else P[j, i]
            for k in range(n, len(outputs_at)):
                for h in range(n, len(outputs_at)):
                    shared = 0.0
                    for i in range(size):
                        shared += P[size + k - n, i] * registers[outputs_at[h, i + 1]]
                    P[size + k - n, size + h - n] = shared
        if len(transitions) and t:
            for i in range(total):
                for j in range(total):
                    transitions[t - 1, i, j] = 0.0 if fresh[t, i] else A[i, j]
            _derive(transitions[t - 1], outputs_at, registers, n, size)

        doubt = spread * opening
        added, cell = take_samples(x, P, K, (C, D, R), (y, u, noise), t, doubt, cell, kept)
        value += added
        if t + 1 == len(y) or fresh[t + 1, 0]:
            continue

        if used + MOST_STEPS >= len(step_ends) and not len(flow.step_ends):
            step_ends = np.concatenate((step_ends, step_ends))
        for i in range(size):
            registers[STATES + i] = x[i]
        used = advance(flow, registers, reached, row, M, V, lengths, step_ends, used)
        if used < 0:
            return np.inf, step_ends[:0]
        for i in range(n):
            for j in range(size):
                A[i, j] = At[j, i] = M[TRANSITION, i, j]
            for j in range(n):
                Q[i, j] = M[DISTURBANCE, i, j]
        predict(x, P, AP, A, At, B, Q, u, t)
        for i in range(n):
            x[i] = registers[STATES + i]
    return value, step_ends[:used]
