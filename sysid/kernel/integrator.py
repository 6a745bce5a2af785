"""A plant that is stepped from stamp to stamp: dz/dt = f(z, u, t), with f on a tape.

Each step is exact for the plant's tangent, and then corrected for what the tangent missed at three
quarters of the way. That is the exponential Rosenbrock method of order 4 of Luan (Appl. Numer.
Math. 112, 2017). So a linear plant takes one exact step, and a stiff one what its curvature asks.
The same exponentials carry the covariance. A step ends wherever an input changes, however late.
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
    ROUNDING,
    SPARE,
    carry,
    product,
    put_step,
)
from sysid.kernel.system import OdeModel
from sysid.kernel.tape import evaluate

CLOCK, BEGUN, STATES = range(2, 5)  # registers: the time in a step, that before it, and then z
CONSTANTS, RATES, SLOPES, READINGS, IMPULSE_GAINS, INITIAL = range(6)  # the sections of the code
COLUMN, HOLD, LAG, BEFORE, VALUE = range(5)  # of a tap; its slope is in the register after VALUE
STAYS, RAMPS, IMPULSE = range(3)  # holds
TRANSITION, DISTURBANCE, STEPS = FREE, FREE + 1, FREE + 2  # places in the stack of matrices
KEPT = 5  # places for each step: its four, and the A that they are for

MOST_STEPS = 4000  # in a row
_EASY_STEPS = 32  # for each dt, after which the tolerance gives way, so that a wild trial ends
_AT_ONCE = 1e-10  # of a row: times that differ only by rounding
_WILD = 1e12  # a state in scaled units
# Places in a stack of vectors: f, its slope in time, a quarter step's move and how that grows, the
# whole move, what the tangent missed, scratch, z, and the move at three quarters.
_RATE, _TREND, _PUSH, _BEND, _MOVE, _MISSED, _NEXT, _START, _STAGE = range(VECTORS := 9)


@inner
def run_section(flow: OdeModel, section: int, registers: Array) -> None:
    evaluate(flow.code, flow.sections[section], flow.sections[section + 1], registers)


@inner
def enter(flow: OdeModel, registers: Array, reached: Index, row: int) -> None:
    """Load the parameters of this row's run, and find the last row that each tap has `reached`."""
    run, now = flow.run[row], flow.times[row]
    for i in range(len(registers)):
        registers[i] = flow.registers[run, i]
    run_section(flow, CONSTANTS, registers)
    for k in range(len(flow.taps)):
        reached[k], lag = row - 1, registers[flow.taps[k, LAG]]
        while reached[k] >= flow.begins[run] and flow.times[reached[k]] + lag > now - _AT_ONCE:
            reached[k] -= 1


@inner
def seek(
    flow: OdeModel, registers: Array, reached: Index, row: int, now: float, kick: bool
) -> float:
    """Set the inputs as they act now, give any impulses if asked, and say when the next is due."""
    times, taps, run, due = flow.times, flow.taps, flow.run[row], np.inf
    first, last = flow.begins[run], flow.begins[run + 1] - 1
    registers[CLOCK], registers[BEGUN] = 0.0, now
    late = now + _AT_ONCE * (times[min(row + 1, last)] - times[row]) + 1e-15 * now
    for k in range(len(taps)):
        j, hold, value = taps[k, COLUMN], taps[k, HOLD], taps[k, VALUE]
        lag, at = max(registers[taps[k, LAG]], 0.0), reached[k]
        while at < last and times[at + 1] + lag <= late and (kick or hold != IMPULSE):
            at += 1
            if hold == IMPULSE and flow.inputs[at, j] != 0:
                run_section(flow, IMPULSE_GAINS, registers)
                for i in range(len(flow.initial)):
                    registers[STATES + i] += (
                        registers[flow.impulse_gains[k, i]] * flow.inputs[at, j]
                    )
        reached[k], due = at, min(due, times[at + 1] + lag if at < last else np.inf)
        if hold != IMPULSE:
            registers[value], registers[value + 1] = flow.inputs[max(at, first), j], 0.0
            if at < first and not np.isnan(registers[taps[k, BEFORE]]):
                registers[value] = registers[taps[k, BEFORE]]
            elif first <= at < last and hold == RAMPS:
                slope = (flow.inputs[at + 1, j] - flow.inputs[at, j]) / (times[at + 1] - times[at])
                registers[value] += slope * (now - lag - times[at])
                registers[value + 1] = slope
    return due


@inner
def _transform(M: Array, matrix: int, V: Array, vector: int, out: int, keep: float) -> None:
    """out ← matrix·vector + keep·out."""
    for i in range(V.shape[1]):
        total = keep * V[out, i] if keep else 0.0
        for j in range(V.shape[1]):
            total += M[matrix, i, j] * V[vector, j]
        V[_NEXT, i] = total
    for i in range(V.shape[1]):
        V[out, i] = V[_NEXT, i]


@inner
def _attempt(flow: OdeModel, registers: Array, M: Array, V: Array, at: int, h: float) -> float:
    """From the tangent, and the matrices of a quarter step `at` that place. Leaves the move in V,
    and gives the size of its correction."""
    n, size, quarter, error = len(flow.initial), V.shape[1], h / 4, 0.0
    z, before = V[_START], V[_STAGE]
    _transform(M, at + HELD, V, _TREND, _BEND, 0.0)
    for i in range(size):
        V[_MOVE, i], V[_MISSED, i], z[i] = V[_PUSH, i], 0.0, registers[STATES + i]
    for k in range(1, 4):
        _transform(M, at + PHI, V, _MOVE, _MOVE, 0.0)
        for i in range(size):
            V[_MOVE, i] += V[_PUSH, i] + k * quarter * V[_BEND, i]
            before[i] = V[_MOVE, i] if k == 2 else before[i]
    for i in range(size):
        registers[STATES + i] += before[i]
    registers[CLOCK] = 3 * quarter
    run_section(flow, RATES, registers)
    for i in range(n):
        missed = registers[flow.outputs_at[i, 0]] - V[_RATE, i] - 3 * quarter * V[_TREND, i]
        for j in range(size):
            missed -= M[DRIFT, i, j] * before[j]
        V[_MISSED, i] = missed
    # That grows with the square of the time, and on each quarter the nearest line stands for it.
    _transform(M, at + HELD, V, _MISSED, _PUSH, 0.0)
    _transform(M, at + RAMPED, V, _MISSED, _BEND, 0.0)
    for k in range(4):
        _transform(M, at + PHI, V, _MISSED, _MISSED, 0.0)
        for i in range(size):
            added = (k * k - 1 / 6) * V[_PUSH, i] + (2 * k + 1) / quarter * V[_BEND, i]
            V[_MISSED, i] = (V[_MISSED, i] if k else 0.0) + added / 9
    for i in range(size):
        registers[STATES + i] = z[i]
        V[_MOVE, i] += V[_MISSED, i]
        error += (V[_MISSED, i] / (1 + abs(z[i]))) ** 2
    return np.sqrt(error)


@inner
def _prepare(M: Array, lengths: Array, slot: int, h: float, accuracy: float) -> int:
    """The place of a step's matrices. A linear plant on a grid finds the last row's there."""
    at, same = STEPS + KEPT * slot, abs(lengths[slot] - h) < _AT_ONCE * h
    for i in range(M.shape[1]):
        for j in range(M.shape[1]):
            same &= M[at + KEPT - 1, i, j] == M[DRIFT, i, j]
            M[at + KEPT - 1, i, j] = M[DRIFT, i, j]
    if not same:
        lengths[slot] = h
        put_step(M, at, h, accuracy)
    return at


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
def advance(
    flow: OdeModel,
    registers: Array,
    reached: Index,
    row: int,
    M: Array,
    V: Array,
    lengths: Array,
    step_ends: Array,
    used: int,
) -> int:
    """Move z, in its registers, to the next row. Gives how many `cuts` are used, or −1 on failure.

    Those are the times at which accuracy ended a step, with infinity after each row's. If the flow
    brings its own, they are followed, so that differences between two flows are smooth.
    """
    n, size, outputs_at = len(flow.initial), V.shape[1], flow.outputs_at
    now, end, h = flow.times[row], flow.times[row + 1], np.inf
    span, follow = end - now, len(flow.step_ends) > 0
    for taken in range(MOST_STEPS):
        stop = min(seek(flow, registers, reached, row, now, True), end)
        stop = end if end - stop < _AT_ONCE * span + 1e-15 * end else stop
        evaluate(flow.code, flow.sections[RATES], flow.sections[SLOPES + 1], registers)
        for i in range(n):
            V[_RATE, i], V[_TREND, i] = (
                registers[outputs_at[i, 0]],
                registers[outputs_at[i, size + 1]],
            )
            for j in range(size):
                M[DRIFT, i, j] = registers[outputs_at[i, j + 1]]
        if flow.discrete:
            _append(M, DRIFT, INTENSITY, True)
            for i in range(n):
                registers[STATES + i] = V[_RATE, i]
            return used

        allowed = flow.tolerance * (1 + taken / (_EASY_STEPS * max(span, 1.0))) ** 3
        h = step_ends[used] - now if follow else h
        while True:
            whole = h >= stop - now
            h, slot = min(h, stop - now), min(taken, len(lengths) - 1)
            if flow.linear:
                at = _prepare(M, lengths, slot, h, ROUNDING)
            else:
                at = _prepare(M, lengths, 0, h / 4, flow.tolerance**2 / 1e3)
            move = _MOVE if flow.linear else _PUSH
            _transform(M, at + HELD, V, _RATE, move, 0.0)
            _transform(M, at + RAMPED, V, _TREND, move, 1.0)
            error = 0.0 if flow.linear else _attempt(flow, registers, M, V, at, h)
            factor = min(0.85 * (allowed / error) ** (1 / 3), 1e3) if error < _WILD else 0.0
            if follow or error <= allowed:
                break
            h *= max(factor, 0.1)
            if h < _AT_ONCE * span:
                return -1

        for _ in range(0 if flow.linear else 2):  # from a quarter of the step to all of it
            carry(M, at + NOISE, at + PHI, at + NOISE)
            product(M, OTHER, at + PHI, at + PHI)
            for i in range(size):
                for j in range(size):
                    M[at + PHI, i, j] = M[OTHER, i, j]
            lengths[0] = 0.0
        _append(M, at + PHI, at + NOISE, taken == 0)
        for i in range(n):
            registers[STATES + i] += V[_MOVE, i]
            if not abs(registers[STATES + i]) < _WILD:
                return -1
        now, h = stop if whole else now + h, np.inf if whole else h * min(factor, 3.0)
        if follow:
            while step_ends[used] <= now + _AT_ONCE * span:
                used += 1
        elif not whole or now == end:
            step_ends[used] = now if now < end else np.inf
            used += now < end
        if now == end:
            return used + 1
    return -1
