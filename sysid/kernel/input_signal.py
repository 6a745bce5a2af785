"""What held and delayed inputs do between the rows, as a sum of impulses, steps and ramps.

A linear plant's response to each of those is a matrix of how long it has acted. So any hold and any
dead time come down to a list of events, each with the time that is left until the next row.
"""

from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array, Index, Mask
from sysid.common.compiled import compiled, inner
from sysid.kernel.system import FIRST_ORDER, IMPULSE, SAME_TIME, LinearModel, Timeline

# Each is the integral of the one before. A doublet only arises as the derivative of an impulse.
DOUBLET_EVENT, IMPULSE_EVENT, STEP_EVENT, RAMP_EVENT = range(4)


class InputSignal(NamedTuple):
    """For some rows of a timeline. The events are in the order of those rows."""

    values: Array  # (rows, paths): at each row
    rates: Array  # and how fast they were changing just before it
    row: Index  # of each event, counted among those rows
    path: Index
    kind: Index
    duration: Array
    amount: Array
    opening_step: Mask  # up to the value that a row begins with: no lag can move that in time


def input_signal(plant: LinearModel, rows: Index, moves: Mask) -> InputSignal:
    """Only the rows from which the plant `moves` on have events."""
    paths = len(plant.columns)
    # A row begins with a step and a ramp on each path, and each change of an input adds two more.
    room = 2 * paths * (len(rows) + len(plant.timeline.times))
    values, rates = np.zeros((2, len(rows), paths))
    labels, sizes = np.empty((3, room), np.intp), np.empty((2, room))
    signal = InputSignal._make([values, rates, *labels, *sizes, np.zeros(room, dtype=bool)])
    count = _trace(
        plant.timeline, (plant.columns, plant.holds, plant.centres), plant.lags, rows, moves, signal
    )
    return InputSignal._make([values, rates, *(part[:count] for part in signal[2:])])


@inner
def logged_input(
    timeline: Timeline, column: int, hold: int, run: int, row: int
) -> tuple[float, float]:
    """An input's value at a row, and its rate from there on. Before its run it stands still."""
    inputs, times = timeline.inputs, timeline.times
    first, last = timeline.begins[run], timeline.begins[run + 1] - 1
    if column < 0:
        return 1.0 if row < first else 0.0, 0.0
    if hold == FIRST_ORDER and first <= row < last:
        rise = inputs[row + 1, column] - inputs[row, column]
        return inputs[row, column], rise / (times[row + 1] - times[row])
    return inputs[max(row, first), column], 0.0


@inner
def last_row_before(timeline: Timeline, run: int, time: float) -> int:
    """By bisection. It is one less than the run's first row if there is none."""
    low, high = timeline.begins[run] - 1, timeline.begins[run + 1]
    while high - low > 1:
        middle = (low + high) // 2
        if timeline.times[middle] < time:
            low = middle
        else:
            high = middle
    return low


@inner
def rounding_of_time(timeline: Timeline, row: int) -> float:
    """An input that is due within this of a row is taken to change at the row."""
    following = min(row + 1, timeline.begins[timeline.run[row] + 1] - 1)
    now = timeline.times[row]
    return SAME_TIME * (timeline.times[following] - now) + 1e-15 * (1 + abs(now))


@inner
def _record(
    signal: InputSignal, count: int, row: int, path: int, kind: int, duration: float, amount: float
) -> int:
    if amount == 0:
        return count
    signal.row[count], signal.path[count], signal.kind[count] = row, path, kind
    signal.duration[count], signal.amount[count] = duration, amount
    return count + 1


@compiled
def _trace(
    timeline: Timeline,
    paths: tuple[Index, Index, Array],
    lags: Array,
    rows: Index,
    moves: Mask,
    signal: InputSignal,
) -> int:
    """Fills the signal, and gives the number of events.

    A change that falls on a row is an event of that row, and no part of what the row began with.
    The derivative in a lag is then right for a lag that grows, as one at zero must.
    """
    times, (columns, holds, centres), count = timeline.times, paths, 0
    for t in range(len(rows)):
        row = rows[t]
        run, now = timeline.run[row], times[row]
        first, last = timeline.begins[run], timeline.begins[run + 1] - 1
        interval = times[row + 1] - now if moves[t] else 0.0
        rounding = rounding_of_time(timeline, row)
        for path in range(len(columns)):
            column, hold = columns[path], holds[path]
            lag = max(lags[run, path], 0.0)
            at = last_row_before(timeline, run, now - lag - rounding)
            value, rate = logged_input(timeline, column, hold, run, at)
            if hold != IMPULSE:
                since = now - lag - times[max(at, first)]
                signal.values[t, path] = value - centres[path] + rate * since
                signal.rates[t, path] = rate
            if moves[t]:
                opening, level = count, signal.values[t, path]
                count = _record(signal, count, t, path, STEP_EVENT, interval, level)
                signal.opening_step[opening:count] = True
                count = _record(signal, count, t, path, RAMP_EVENT, interval, rate)

            # The changes at this row, and those before the next.
            horizon = now + rounding
            if moves[t]:
                horizon = times[row + 1] - rounding_of_time(timeline, row + 1)
            while at < last and times[at + 1] < horizon - lag:
                at += 1
                new_value, new_rate = logged_input(timeline, column, hold, run, at)
                if hold != IMPULSE and times[at] + lag <= now + rounding:
                    signal.values[t, path] = new_value - centres[path]
                if moves[t]:
                    left = min(times[row + 1] - times[at] - lag, interval)
                    if hold == IMPULSE:
                        count = _record(signal, count, t, path, IMPULSE_EVENT, left, new_value)
                    elif hold == FIRST_ORDER:
                        count = _record(signal, count, t, path, RAMP_EVENT, left, new_rate - rate)
                    else:
                        count = _record(signal, count, t, path, STEP_EVENT, left, new_value - value)
                value, rate = new_value, new_rate
    return count
