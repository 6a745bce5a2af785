"""Integrating dz/dt = f(z, v, t) from one row to the next, with f on a tape.

Each step is exact for the plant's linearisation, and then corrected for what that missed at three
quarters of the way. That is the exponential Rosenbrock method of order 4 of Luan (Appl. Numer.
Math. 112, 2017). So a stiff plant takes only the steps that its curvature asks for. The same
exponentials carry the covariance. A step ends wherever a delayed input changes.
"""

import numpy as np

from sysid.common.checks import Array, Index
from sysid.common.compiled import inner
from sysid.kernel.discretisation import (
    DRIFT,
    FREE,
    HELD,
    INTENSITY,
    NOISE,
    OTHER,
    PHI,
    RAMPED,
    SPARE,
    carry,
    product,
    put_step,
)
from sysid.kernel.input_signal import last_row_before, logged_input, rounding_of_time
from sysid.kernel.system import IMPULSE, SAME_TIME, OdeModel
from sysid.kernel.tape import evaluate

CLOCK, BEGUN, STATES = range(2, 5)  # registers: the time in a step, that before it, and then z
CONSTANTS, RATES, JACOBIAN, READINGS, IMPULSE_GAINS, INITIAL = range(6)  # sections of the code
COLUMN, HOLD, LAG, BEFORE, VALUE = range(5)  # of a path; its rate is in the register after VALUE
# Places in the stack of matrices: the row's transition and disturbance, and then a quarter step's.
TRANSITION, DISTURBANCE, QUARTER, PLACES = FREE, FREE + 1, FREE + 2, FREE + 6
MOST_STEPS = 4000  # in a row
_EASY_STEPS = 32  # for each dt, after which the tolerance gives way, so that a wild trial ends
_WILD = 1e12  # a state in scaled units
# Places in a stack of vectors: f, its derivative in time, a quarter step's move and how that grows,
# the whole move, what the linearisation missed, scratch, and the move at three quarters.
_RATE, _TREND, _PUSH, _GROWTH, _MOVE, _MISSED, _SCRATCH, _START, _STAGE = range(VECTORS := 9)


@inner
def run_section(ode: OdeModel, section: int, registers: Array) -> None:
    evaluate(ode.code, ode.sections[section], ode.sections[section + 1], registers)


@inner
def enter(ode: OdeModel, registers: Array, reached: Index, row: int) -> None:
    """Loads the parameters of this row's run, and finds the row that each path has `reached`."""
    timeline = ode.timeline
    run = timeline.run[row]
    for i in range(len(registers)):
        registers[i] = ode.registers[run, i]
    run_section(ode, CONSTANTS, registers)
    just_before = timeline.times[row] - rounding_of_time(timeline, row)
    for k in range(len(ode.paths)):
        lag = max(registers[ode.paths[k, LAG]], 0.0)
        reached[k] = last_row_before(timeline, run, just_before - lag)


@inner
def set_inputs(
    ode: OdeModel, registers: Array, reached: Index, row: int, now: float, with_impulses: bool
) -> float:
    """Sets the inputs as they act now, and gives the time at which the next of them changes."""
    timeline, paths = ode.timeline, ode.paths
    times, run = timeline.times, timeline.run[row]
    first, last = timeline.begins[run], timeline.begins[run + 1] - 1
    registers[CLOCK], registers[BEGUN] = 0.0, now
    just_after, next_change = now + rounding_of_time(timeline, row), np.inf
    for k in range(len(paths)):
        column, hold, register = paths[k, COLUMN], paths[k, HOLD], paths[k, VALUE]
        lag, at = max(registers[paths[k, LAG]], 0.0), reached[k]
        while at < last and times[at + 1] + lag <= just_after:
            if hold == IMPULSE and not with_impulses:
                break
            at += 1
            amount = timeline.inputs[at, column]
            if hold == IMPULSE and amount != 0:
                run_section(ode, IMPULSE_GAINS, registers)
                for i in range(len(ode.initial)):
                    registers[STATES + i] += registers[ode.impulse_gains[k, i]] * amount
        reached[k] = at
        if at < last:
            next_change = min(next_change, times[at + 1] + lag)
        if hold != IMPULSE:
            value, rate = logged_input(timeline, column, hold, run, at)
            if at >= first:
                value += rate * (now - lag - times[at])
            elif not np.isnan(registers[paths[k, BEFORE]]):
                value = registers[paths[k, BEFORE]]
            registers[register], registers[register + 1] = value, rate
    return next_change


@inner
def _transform(M: Array, matrix: int, V: Array, vector: int, out: int, keep: float) -> None:
    """out ← matrix·vector + keep·out."""
    for i in range(V.shape[1]):
        total = keep * V[out, i] if keep else 0.0
        for j in range(V.shape[1]):
            total += M[matrix, i, j] * V[vector, j]
        V[_SCRATCH, i] = total
    for i in range(V.shape[1]):
        V[out, i] = V[_SCRATCH, i]


@inner
def _attempt(ode: OdeModel, registers: Array, M: Array, V: Array, h: float) -> float:
    """A step of length h from the linearisation. Leaves its move in V, and gives the size of its
    correction."""
    n, z, quarter = len(ode.initial), V.shape[1], h / 4
    start, stage = V[_START], V[_STAGE]
    put_step(M, QUARTER, quarter, ode.tolerance**2 / 1e3)
    _transform(M, QUARTER + HELD, V, _RATE, _PUSH, 0.0)
    _transform(M, QUARTER + RAMPED, V, _TREND, _PUSH, 1.0)
    _transform(M, QUARTER + HELD, V, _TREND, _GROWTH, 0.0)
    for i in range(z):
        V[_MOVE, i], V[_MISSED, i], start[i] = V[_PUSH, i], 0.0, registers[STATES + i]
    for k in range(1, 4):
        _transform(M, QUARTER + PHI, V, _MOVE, _MOVE, 0.0)
        for i in range(z):
            V[_MOVE, i] += V[_PUSH, i] + k * quarter * V[_GROWTH, i]
            if k == 2:
                stage[i] = V[_MOVE, i]

    # What the linearisation has missed of the rates, at three quarters of the way.
    for i in range(z):
        registers[STATES + i] += stage[i]
    registers[CLOCK] = 3 * quarter
    run_section(ode, RATES, registers)
    for i in range(n):
        missed = registers[ode.outputs_at[i, 0]] - V[_RATE, i] - 3 * quarter * V[_TREND, i]
        for j in range(z):
            missed -= M[DRIFT, i, j] * stage[j]
        V[_MISSED, i] = missed

    # That grows with the square of the time, and on each quarter the nearest line stands for it.
    _transform(M, QUARTER + HELD, V, _MISSED, _PUSH, 0.0)
    _transform(M, QUARTER + RAMPED, V, _MISSED, _GROWTH, 0.0)
    for k in range(4):
        _transform(M, QUARTER + PHI, V, _MISSED, _MISSED, 0.0)
        for i in range(z):
            added = (k * k - 1 / 6) * V[_PUSH, i] + (2 * k + 1) / quarter * V[_GROWTH, i]
            V[_MISSED, i] = (V[_MISSED, i] if k else 0.0) + added / 9
    error = 0.0
    for i in range(z):
        registers[STATES + i] = start[i]
        V[_MOVE, i] += V[_MISSED, i]
        error += (V[_MISSED, i] / (1 + abs(start[i]))) ** 2
    return np.sqrt(error)


@inner
def _append(M: Array, Phi: int, noise: int, first: bool) -> None:
    """One more step, to the row's transition and its disturbance."""
    if not first:
        carry(M, DISTURBANCE, Phi, noise)
        product(M, SPARE, Phi, TRANSITION)
    for i in range(M.shape[1]):
        for j in range(M.shape[1]):
            M[TRANSITION, i, j] = M[Phi if first else SPARE, i, j]
            M[DISTURBANCE, i, j] = M[noise if first else DISTURBANCE, i, j]


@inner
def _double(M: Array, step: int) -> None:
    """Φ and Q over twice the length."""
    carry(M, step + NOISE, step + PHI, step + NOISE)
    product(M, OTHER, step + PHI, step + PHI)
    for i in range(M.shape[1]):
        for j in range(M.shape[1]):
            M[step + PHI, i, j] = M[OTHER, i, j]


@inner
def advance(
    ode: OdeModel,
    registers: Array,
    reached: Index,
    row: int,
    M: Array,
    V: Array,
    step_ends: Array,
    used: int,
) -> int:
    """Moves z, in its registers, to the next row. Gives how many `step_ends` are used, or −1.

    Those are the times at which accuracy ended a step, with infinity after each row's. If the model
    brings its own, they are followed, so that differences between two integrations are smooth.
    """
    n, z, outputs_at = len(ode.initial), V.shape[1], ode.outputs_at
    now, end = ode.timeline.times[row], ode.timeline.times[row + 1]
    interval, follow, h = end - now, len(ode.step_ends) > 0, np.inf
    for taken in range(MOST_STEPS):
        stop = min(set_inputs(ode, registers, reached, row, now, True), end)
        if end - stop < SAME_TIME * interval + 1e-15 * end:
            stop = end
        evaluate(ode.code, ode.sections[RATES], ode.sections[JACOBIAN + 1], registers)
        for i in range(n):
            V[_RATE, i] = registers[outputs_at[i, 0]]
            V[_TREND, i] = registers[outputs_at[i, z + 1]]
            for j in range(z):
                M[DRIFT, i, j] = registers[outputs_at[i, j + 1]]
        if ode.discrete:
            _append(M, DRIFT, INTENSITY, True)
            for i in range(n):
                registers[STATES + i] = V[_RATE, i]
            return used

        allowed = ode.tolerance * (1 + taken / (_EASY_STEPS * max(interval, 1.0))) ** 3
        if follow:
            h = step_ends[used] - now
        while True:
            whole = h >= stop - now
            h = min(h, stop - now)
            error = _attempt(ode, registers, M, V, h)
            factor = min(0.85 * (allowed / error) ** (1 / 3), 1e3) if error < _WILD else 0.0
            if follow or error <= allowed:
                break
            h *= max(factor, 0.1)
            if h < SAME_TIME * interval:
                return -1

        _double(M, QUARTER)
        _double(M, QUARTER)
        _append(M, QUARTER + PHI, QUARTER + NOISE, taken == 0)
        for i in range(n):
            registers[STATES + i] += V[_MOVE, i]
            if not abs(registers[STATES + i]) < _WILD:
                return -1
        if whole:
            now, h = stop, np.inf
        else:
            now, h = now + h, h * min(factor, 3.0)
        if follow:
            while step_ends[used] <= now + SAME_TIME * interval:
                used += 1
        elif now == end:
            step_ends[used] = np.inf
        elif not whole:
            step_ends[used] = now
            used += 1
        if now == end:
            return used + 1
    return -1
