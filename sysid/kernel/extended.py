"""The extended Kalman filter, for a `System` whose plant is an `OdeModel`.

It is the loop of `varying.py`, with the plant's matrices those of its linearisation at each row.
"""

import numpy as np

from sysid.common.checks import Array
from sysid.common.compiled import compiled
from sysid.kernel.discretisation import INTENSITY
from sysid.kernel.integrator import (
    DISTURBANCE,
    INITIAL,
    MOST_STEPS,
    PLACES,
    READINGS,
    STATES,
    TRANSITION,
    VECTORS,
    advance,
    enter,
    run_section,
    set_inputs,
)
from sysid.kernel.system import Observations, OdeModel
from sysid.kernel.updates import predict, refresh, take_samples
from sysid.kernel.varying import (
    Kept,
    Matrices,
    begin_plant,
    derive_covariance,
    keep_transition,
    override_fresh,
    set_transition,
)

FAILED, NO_ROOM = -1, -2  # in place of a count of step ends


@compiled
def forward(
    system: Matrices,
    ode: OdeModel,
    data: Observations,
    begin: Array,
    x: Array,
    P: Array,
    kept: Kept,
    transitions: Array,
    step_ends: Array,
) -> tuple[float, int]:
    """Gives −log L, and how many `step_ends` it has followed or filled."""
    constant_A, constant_B, C, D, intensity, R, prior = system
    timeline, outputs_at = ode.timeline, ode.outputs_at
    n, z = len(ode.initial), outputs_at.shape[1] - 2
    A, At, B, Q = constant_A.copy(), constant_A.T.copy(), constant_B.copy(), intensity.copy()
    AP, K = np.zeros(A.shape), np.zeros(len(A))
    registers, reached = np.zeros(ode.registers.shape[1]), np.zeros(len(ode.paths), np.intp)
    M, V = np.zeros((PLACES, z, z)), np.zeros((VECTORS, z))
    initial, plant_C = np.zeros(n), np.zeros((len(outputs_at) - n, z))
    plant = M[TRANSITION][:n], M[DISTURBANCE]
    for i in range(n):
        for j in range(n):
            M[INTENSITY, i, j] = intensity[i, j]

    value, cell, used = 0.0, 0, 0
    for t in range(len(data.y)):
        row = data.row[t]
        if t == 0 or data.fresh[t, 0]:
            enter(ode, registers, reached, row)
        set_inputs(ode, registers, reached, row, timeline.times[row], False)
        refresh(x, P, prior, data.fresh, t)
        added = 0.0
        if data.fresh[t, 0]:
            run_section(ode, INITIAL, registers)
            for i in range(n):
                initial[i] = registers[ode.initial[i]]
            opens_run = row == timeline.begins[timeline.run[row]]
            added = begin_plant(x, P, intensity, initial, ode.known_initial, opens_run)
        override_fresh(x, begin, data.fresh, t)
        if len(plant_C):
            for i in range(z):
                registers[STATES + i] = x[i]
            run_section(ode, READINGS, registers)
            for k in range(len(plant_C)):
                x[z + k] = registers[outputs_at[n + k, 0]]
                for i in range(z):
                    plant_C[k, i] = registers[outputs_at[n + k, i + 1]]
            derive_covariance(P, plant_C)
        if len(transitions) and t:
            keep_transition(transitions, A, plant_C, data.fresh, t)
        samples = data.y, data.u, data.noise
        of_row, cell = take_samples(x, P, K, (C, D, R), samples, t, added, cell, kept)
        value += of_row
        if t + 1 == len(data.y) or data.fresh[t + 1, 0]:
            continue

        if used + MOST_STEPS >= len(step_ends) and not len(ode.step_ends):
            return np.inf, NO_ROOM
        for i in range(z):
            registers[STATES + i] = x[i]
        used = advance(ode, registers, reached, row, M, V, step_ends, used)
        if used < 0:
            return np.inf, FAILED
        interval = timeline.times[row + 1] - timeline.times[row]
        set_transition((A, At, B, Q), system, plant, ode.sensed, interval)
        predict(x, P, AP, A, At, B, Q, data.u, t)
        for i in range(n):
            x[i] = registers[STATES + i]
    return value, used
