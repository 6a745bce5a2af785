"""Filling one run's grid with samples."""

import numpy as np
from numpy.typing import ArrayLike

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.reading.columns.selection import Plan
from sysid.reading.grid.placing import Stretch
from sysid.reading.notes import Notes
from sysid.reading.options import Options, option
from sysid.reading.records import Record
from sysid.reading.table import Integers

_FAST = 0.75  # rows closer than this, in steps, are faster than the grid
_ON_GRID = 1e-3


def fill(stretch: Stretch, plan: Plan, options: Options, notes: Notes) -> Array | None:
    """States and inputs side by side, or None if the run is too short or has no measurement."""
    n = len(plan.states)
    grid = np.full((int(stretch.rows), len(plan.names)), np.nan)
    for record, position in zip(stretch.records, stretch.positions, strict=True):
        _place(grid, n, record, position, stretch.step, notes)
    first, last = _usable_rows(grid, n, stretch, options)
    if last - first < 1 or np.isnan(grid[first : last + 1, :n]).all():
        what = "Runs dropped as too short or without a measured state"
        notes.count(what, 1, stretch.records[0].place(0))
        return None
    for record, position in zip(stretch.records, stretch.positions, strict=True):
        outside = (_nearest(position) < first) | (_nearest(position) > last)
        what = "Rows left out at the start or end, where an input is not known"
        notes.count(what, outside.sum(), record.place(outside.argmax()))
    _note_unmeasured(grid, first, last, stretch, notes)
    for channel in range(n, len(plan.names)):
        _close_holes(grid[: last + 1], first, channel, stretch, plan, options, notes)
    return grid[first : last + 1]


def _nearest(position: Array) -> Integers:
    return np.floor(position + 0.5).astype(np.int64)


def _place(grid: Array, n: int, record: Record, position: Array, step: float, notes: Notes) -> None:
    steps = _nearest(position)
    shifts = np.abs(position - steps)
    if shifts.max() == 0 and np.all(np.diff(steps) > 0):
        grid[steps[:, None], record.channels] = record.values
        return
    fast = len(steps) > 1 and np.median(np.diff(position)) < _FAST
    moved = np.zeros(len(steps), dtype=bool)
    for channel, values in zip(record.channels, record.values.T, strict=True):
        rows = np.flatnonzero(~np.isnan(values))
        if not len(rows):
            continue
        if channel >= n and fast:
            grid[:, channel] = _step_means(position[rows], values[rows], len(grid))
            notes.add("Inputs that are logged faster than dt were averaged over each step.")
            continue
        # A state keeps its nearest sample. An input keeps its last, which goes on acting.
        ranked = rows[np.lexsort((shifts[rows] if channel < n else -rows, steps[rows]))]
        kept = np.concatenate([[True], np.diff(steps[ranked]) > 0])
        grid[steps[ranked[kept]], channel] = values[ranked[kept]]
        moved[ranked[kept]] = True
        what = "Values left out because another one falls on the same step of the grid"
        notes.count(what, np.sum(~kept), record.place(ranked[kept.argmin()]))
    row = np.argmax(shifts * moved)
    if moved[row] and shifts[row] > _ON_GRID:
        notes.worst(
            "shift",
            shifts[row],
            "Samples were moved onto the grid. The largest shift was "
            f"{record.span(float(f'{shifts[row] * step:.3g}'))} ({shifts[row]:.0%} of a step), at "
            f"{record.place(row)}.",
        )


def _step_means(position: Array, values: Array, rows: int) -> Array:
    """The mean over [t, t + 1) of an input that holds each value until the next.

    A step without a sample gets NaN, or the value to hold from there on if it is the first such.
    """
    on_edge = np.abs(position - np.rint(position)) < _ON_GRID
    position = np.maximum(np.where(on_edge, np.rint(position), position), 0)
    sampled = np.zeros(rows, dtype=bool)
    sampled[position.astype(np.int64)] = True
    sampled[_nearest(position)] = True
    edges = np.union1d(position, np.arange(rows + 1))
    held = values[np.maximum(np.searchsorted(position, edges[:-1], side="right") - 1, 0)]
    step = edges[:-1].astype(np.int64)
    # Summing departures from the step's first value keeps a constant input exactly constant.
    start = held[np.searchsorted(edges, np.arange(rows))]
    means = start + np.bincount(step, (held - start[step]) * np.diff(edges), minlength=rows)
    settled = np.concatenate([[False], sampled[:-1] & (means[:-1] != start[1:])])
    return np.where(sampled | settled, means, np.nan)


def _usable_rows(grid: Array, n: int, stretch: Stretch, options: Options) -> tuple[int, int]:
    """The first and last row. Only what cannot be used for want of inputs is cut off."""
    if grid.shape[1] == n:
        return 0, len(grid) - 1
    known = ~np.isnan(grid)
    first, last = _ends(known.any(axis=1))
    several = len(stretch.records) > 1
    inputs_here = {c for record in stretch.records for c in record.channels if c >= n}
    if len(inputs_here) < grid.shape[1] - n:
        return 0, -1
    for channel in range(n, grid.shape[1]):
        begins, ends = _ends(known[:, channel])
        if (several or options.hold_inputs) and ends >= 0:
            first = max(first, begins)
        if several and not options.hold_inputs:
            last = min(last, ends + 1)
    return first, last if known[last].any() else last - 1


def _ends(present: ArrayLike) -> tuple[int, int]:
    rows = np.flatnonzero(present)
    return (int(rows[0]), int(rows[-1])) if len(rows) else (0, -1)


def _note_unmeasured(grid: Array, first: int, last: int, stretch: Stretch, notes: Notes) -> None:
    record, steps = stretch.records[0], _nearest(stretch.positions[0])
    absent = np.maximum(np.diff(steps.clip(first, last)) - 1, 0)
    if absent.any():
        what = "Steps that have no row, kept as unmeasured"
        notes.count(what, absent.sum(), f"the gap before {record.place(np.argmax(absent > 0) + 1)}")
    if record.kind == "rows":
        empty = np.isnan(grid[first : last + 1]).all(axis=1)
        what = f"Empty rows kept as unmeasured steps, which {option('skip_empty_rows')} would skip"
        notes.count(what, empty.sum(), record.place(first + empty.argmax()))


def _close_holes(
    grid: Array,
    first: int,
    channel: int,
    stretch: Stretch,
    plan: Plan,
    options: Options,
    notes: Notes,
) -> None:
    values, name = grid[:, channel], plan.names[channel]
    holes = np.isnan(values)
    if not holes[first:].any():
        return
    row = first + int(holes[first:].argmax())
    record, position = next(
        pair
        for pair in zip(stretch.records, stretch.positions, strict=True)
        if channel in pair[0].channels
    )
    steps = _nearest(position)
    nearby = min(int(np.searchsorted(steps, row)), len(steps) - 1)
    where = ("" if steps[nearby] <= row else "the gap before ") + record.place(nearby)
    if holes.all():
        raise InputError(f"Input {name!r} has no value in the run that starts at {where}.")
    if options.hold_inputs:
        notes.count(f"Steps over which {name!r} was held", holes[first:].sum(), where)
    elif row == len(values) - 1:
        notes.add("Where a last row has no input, which acts on nothing, the one before was used.")
    else:
        cure = f"Give {option('hold_inputs', True)} to hold each input's last value forward"
        if record.kind == "rows" and np.isnan(grid[row]).all():
            cure += f", or {option('skip_empty_rows', True)} if empty rows are not samples"
        if options.dt and len(position) > 1 and (apart := np.median(np.diff(position))) > 1.5:
            spacing = record.span(apart * stretch.step)
            cure += f", or a larger {option('dt')}: by the time column, rows are {spacing} apart"
        raise InputError(
            f"Input {name!r} has no value at {where}, and is missing at {holes[first:].sum():,} of "
            f"{len(holes) - first:,} steps. Inputs must be known at every step. {cure}."
        )
    values[:] = values[np.maximum.accumulate(np.where(holes, 0, np.arange(len(values))))]
