"""Filling one run's grid with samples."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sysid.common.checks import Array, Mask
from sysid.common.errors import InputError
from sysid.data.clock import Stamp
from sysid.reading.columns.selection import Plan
from sysid.reading.grid.long_gaps import warn_of_long_gaps
from sysid.reading.grid.placing import Stretch, exact_cure, irregular, is_mostly_absent
from sysid.reading.grid.step import is_regular
from sysid.reading.notes import Notes
from sysid.reading.options import Options, option
from sysid.reading.records import Record, no_marks
from sysid.reading.table import Integers

_FAST = 0.75  # rows closer than this, in steps, are faster than the grid
_ON_GRID = 1e-3
_FILLED = {
    "hold": "held",
    "backward": "held backward",
    "zero": "taken as zero",
    "interpolate": "interpolated",
    "estimate": "not logged, and is left for the fit to estimate",
    "split": "not known, which ended a run",
}
_BULK = 0.05  # a larger share of a state's samples is not left out on a mere note


@dataclass(frozen=True)
class Run:
    grid: Array  # states and inputs side by side
    start: Stamp | None
    times: Array | None
    marks: Array | None  # of the states
    unlogged: Mask | None


def filled(stretches: list[Stretch], plan: Plan, options: Options, notes: Notes) -> list[Run]:
    """The runs that have two rows and a measured state."""
    n = len(plan.states)
    runs: list[Run] = []
    offered = np.zeros(len(plan.names), dtype=int)
    for stretch in stretches:
        grid = np.full((len(plan.names), int(stretch.rows)), np.nan).T
        for record, position in zip(stretch.records, stretch.positions, strict=True):
            _place(grid, _acting_forward(record, plan, notes), position, stretch, plan, notes)
            if options.dt is None:
                offered[list(record.channels)] += _counts(record.values)
        if options.dt is not None:  # Whoever gives a coarser step means to thin the samples.
            offered += _counts(grid)
        warn_of_long_gaps(stretch, plan, notes)
        runs += _runs(grid, stretch, plan, options, notes)
    lost = offered[:n] - sum(_counts(run.grid[:, :n]) for run in runs)
    worst = int(np.argmax(lost / np.maximum(offered[:n], 1)))
    if lost[worst] > max(1, _BULK * offered[worst]):
        records = [record for stretch in stretches for record in stretch.records]
        _warn_of_loss(plan.states[worst], lost[worst], offered[worst], records, plan, notes)
    return runs


def _acting_forward(record: Record, plan: Plan, notes: Notes) -> Record:
    """In a log an input acts from its row on, so one that closes its interval moves up a row."""
    columns = [at for at, c in enumerate(record.channels) if plan.fills.get(c) == "backward"]
    if not columns:
        return record
    values = record.values.copy()
    for column in columns:
        if len(known := np.flatnonzero(~np.isnan(values[:, column]))):
            closing = known[np.searchsorted(known, np.arange(known[-1]), side="right")]
            values[: known[-1], column] = values[closing, column]
        name = plan.names[record.channels[column]]
        notes.add(f"Each value of {name!r} was taken to have acted since the row before.")
    return replace(record, values=values)


def _counts(values: Array) -> Integers:
    return np.array([len(column) - np.count_nonzero(np.isnan(column)) for column in values.T])


def _warn_of_loss(
    name: str, lost: int, offered: int, records: list[Record], plan: Plan, notes: Notes
) -> None:
    kinds = ("Outages", "Runs dropped", "Rows left out", "Values left out")
    causes = " ".join(notes.starting_with(*kinds))
    cure = f"Log the inputs throughout, or choose another {option('fill_inputs')}."
    if plan.exact and "Outages" in causes:
        cure = f"To keep the samples that stand alone, give a larger {option('max_gap')}."
    elif "Outages" in causes or "Values left out" in causes:
        cure = (
            f"If the rate of sampling changes, choose the step with {option('dt')}, and keep the "
            f"slow samples with a larger {option('max_gap')}. {exact_cure(records, plan)}"
        )
    notes.warn(f"{lost:,} of the {offered:,} samples of {name!r} were left out. {causes} {cure}")


def _runs(grid: Array, stretch: Stretch, plan: Plan, options: Options, notes: Notes) -> list[Run]:
    n = len(plan.states)
    first, last = _usable_rows(grid, stretch, plan)
    spans, unlogged = [(first, last)], _unlogged(grid, first, stretch, plan, notes)
    if last > first and not np.isnan(grid[first : last + 1, :n]).all():
        for record, position in zip(stretch.records, stretch.positions, strict=True):
            before, until = np.searchsorted(position, [first - 0.5, last + 0.5])
            what = "Rows left out at the start or end, where an input is not known"
            outside = before + len(record) - until
            notes.count(what, outside, record.place(0 if before else min(until, len(record) - 1)))
        if not plan.exact:
            _note_unmeasured(grid, first, last, stretch, notes)
        spans = _between_holes(grid, first, last, plan)
        for channel in range(n, len(plan.names)):
            _close_holes(grid[: last + 1], first, channel, stretch, plan, options, notes)
    beside: tuple[Any, ...] = stretch.times, _marks(stretch, n), unlogged
    runs = [
        Run(
            grid[first : last + 1],
            stretch.stamp(first),
            *(None if series is None else series[first : last + 1] for series in beside),
        )
        for first, last in spans
        if last > first and not np.isnan(grid[first : last + 1, :n]).all()
    ]
    what = "Runs dropped as too short or without a measured state"
    notes.count(what, len(spans) - len(runs), stretch.records[0].place(0))
    return runs


def _unlogged(grid: Array, first: int, stretch: Stretch, plan: Plan, notes: Notes) -> Mask | None:
    """The holes that are to be estimated, and those before an input's first value."""
    n = len(plan.states)
    if not (plan.exact or "estimate" in plan.fills.values()):
        return None
    unlogged = np.isnan(grid[:, n:])
    for channel, holes in enumerate(unlogged.T, start=n):
        if (fill := plan.fills.get(channel)) != "estimate":
            first_known = 0 if fill in (None, "zero", "split") else holes.argmin()
            holes[first_known:] = False
            what = f"First rows, kept with {plan.names[channel]!r} left for the fit to estimate"
            notes.count(what, holes[first:].sum(), stretch.records[0].place(0))
    return unlogged if unlogged[first:].any() else None


def _marks(stretch: Stretch, n: int) -> Array | None:
    """Those of the samples that `_place` keeps."""
    if all(record.marks is None for record in stretch.records):
        return None
    marks = no_marks((int(stretch.rows), n))
    for record, position in zip(stretch.records, stretch.positions, strict=True):
        steps = _nearest(position)
        for at, channel in enumerate(record.channels):
            if record.marks is not None and channel < n:
                rows = np.flatnonzero(~np.isnan(record.values[:, at]))
                ranked, kept = _best(rows, steps, np.abs(position - steps)[rows])
                marks[steps[ranked[kept]], channel] = record.marks[ranked[kept], at]
    return marks


def _best(rows: Integers, steps: Integers, rank: np.ndarray) -> tuple[Integers, Mask]:
    """The rows by step and then by rank, and which of them lead their step."""
    ranked = rows[np.lexsort((rank, steps[rows]))]
    return ranked, np.diff(steps[ranked], prepend=-1) > 0


def _nearest(position: Array) -> Integers:
    return np.floor(position + 0.5).astype(np.int64)


def _place(
    grid: Array, record: Record, position: Array, stretch: Stretch, plan: Plan, notes: Notes
) -> None:
    if np.array_equal(position, np.arange(len(grid))):
        grid[:, list(record.channels)] = record.values
        return
    n, step, steps = len(plan.states), stretch.step, _nearest(position)
    shifts = np.abs(position - steps)
    if shifts.max() == 0 and np.all(np.diff(steps) > 0):
        for channel, values in zip(record.channels, record.values.T, strict=True):
            grid[steps, channel] = values
        return
    intervals = np.diff(position)
    fast = len(steps) > 1 and np.median(intervals) < _FAST
    moved = np.zeros(len(steps), dtype=bool)
    for channel, values in zip(record.channels, record.values.T, strict=True):
        rows = np.flatnonzero(~np.isnan(values))
        if not len(rows):
            continue
        fill = plan.fills.get(channel)
        is_event = fill == "zero"
        averaged = fill == "backward" or (channel >= n and fast)
        if channel in plan.doses:  # Either way, the whole dose is given.
            averaged = plan.doses[channel] == "infusions"
        elif is_event and averaged:  # Only a regular logger's rows say how long an event lasts.
            leads = position is stretch.positions[0]
            averaged = leads and is_regular(intervals, float(np.median(intervals)))
        if averaged:
            means = (
                _event_means(position, values)
                if is_event
                else _step_means(position[rows], values[rows], len(grid))
            )
            grid[: len(means), channel] = means
            notes.add("Inputs that are logged between the steps were averaged over each step.")
            continue
        if is_event:  # Two doses on one step add up.
            grid[steps[rows], channel] = np.bincount(steps[rows], values[rows])[steps[rows]]
            moved[rows] = True
            continue
        # A state keeps its nearest sample. An input keeps its last, which goes on acting.
        ranked, kept = _best(rows, steps, shifts[rows] if channel < n else -rows)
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


def _event_means(position: Array, values: Array) -> Array:
    """The mean over [t, t + 1) of an input whose values each last for one of its own rows."""
    steps = (position + _ON_GRID).clip(0).astype(np.int64)
    return np.bincount(steps, np.nan_to_num(values)) * np.median(np.diff(position))


def _usable_rows(grid: Array, stretch: Stretch, plan: Plan) -> tuple[int, int]:
    """The first and last row. Only what cannot be used for want of inputs is cut off."""
    if not np.isnan(grid[[0, -1], len(plan.states) :]).any():
        return 0, len(grid) - 1
    known = ~np.isnan(grid)
    first, last = _ends(known.any(axis=1))
    several = len(stretch.records) > 1
    here = {channel for record in stretch.records for channel in record.channels}
    for channel in range(len(plan.states), len(plan.names)):
        fill = plan.fills.get(channel)
        if fill == "zero":
            continue
        if channel not in here:
            return 0, -1
        if fill == "estimate":
            continue
        begins, ends = _ends(known[:, channel])
        if (several or fill) and ends >= 0:
            first = max(first, begins)
        if (several or fill) and fill != "hold":
            last = min(last, ends if fill == "backward" else ends + 1)
    states_lead = any(
        position[0] == 0 and record.channels[0] < len(plan.states)
        for record, position in zip(stretch.records, stretch.positions, strict=True)
    )
    if plan.exact and states_lead and not known[0, : len(plan.states)].any():
        first = 0  # A first row with no sample is there to say when the run began.
    return first, last if known[last].any() else last - 1


def _between_holes(grid: Array, first: int, last: int, plan: Plan) -> list[tuple[int, int]]:
    """First and last rows, if holes end runs. The row of a hole is the last, and needs no input."""
    channels = [channel for channel, fill in plan.fills.items() if fill == "split"]
    if not channels:
        return [(first, last)]
    known = ~np.isnan(grid[first:last, channels]).any(axis=1)
    edges = first + np.flatnonzero(np.diff(known, prepend=False, append=False)).reshape(-1, 2)
    return [(begin, end - 1 if np.isnan(grid[end]).all() else end) for begin, end in edges.tolist()]


def _ends(present: ArrayLike) -> tuple[int, int]:
    rows = np.flatnonzero(present)
    return (int(rows[0]), int(rows[-1])) if len(rows) else (0, -1)


def _note_unmeasured(grid: Array, first: int, last: int, stretch: Stretch, notes: Notes) -> None:
    record, position = stretch.records[0], stretch.positions[0]
    if np.diff(position).max(initial=0) > 1:
        absent = np.maximum(np.diff(_nearest(position).clip(first, last)) - 1, 0)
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
    values, name, fill = grid[:, channel], plan.names[channel], plan.fills.get(channel)
    holes = np.isnan(values)
    if not holes[first:].any():
        return
    row = first + int(holes[first:].argmax())
    pairs = list(zip(stretch.records, stretch.positions, strict=True))
    record, position = next((pair for pair in pairs if channel in pair[0].channels), pairs[0])
    steps = _nearest(position)
    nearby = min(int(np.searchsorted(steps, row)), len(steps) - 1)
    where = ("" if steps[nearby] <= row else "the gap before ") + record.place(nearby)
    if holes.all() and fill != "zero":
        raise InputError(f"Input {name!r} has no value in the run that starts at {where}.")
    if fill:
        notes.count(f"Steps over which {name!r} was {_FILLED[fill]}", holes[first:].sum(), where)
    elif row == len(values) - 1:
        notes.add("Where a last row has no input, which acts on nothing, the one before was used.")
    else:
        cure = (
            f"Say what a hole means: {option('hold_inputs', True)} for a setting that stays, "
            f"{option('fill_inputs', 'zero')} for doses and events, 'interpolate' for what moves "
            "smoothly, 'backward' if a row's value held since the row before, 'estimate' if it is "
            "not known, or 'split' to end the run there"
        )
        if record.kind == "rows" and np.isnan(grid[row]).all():
            cure += f". Or give {option('skip_empty_rows', True)} if empty rows are not samples"
        apart = np.median(np.diff(position)) if len(position) > 1 and not plan.exact else 0
        if options.dt and apart > 1.5:
            spacing = record.span(apart * stretch.step)
            cure += (
                f". Or give a larger {option('dt')}: by the time column, rows are {spacing} apart"
            )
        logged = record.values[:, len(plan.states) :]
        if apart and record.kind != "rows" and not plan.merges and not np.isnan(logged).any():
            cure += f". Or give {option('exact_times', True)} for no steps but the log's own rows"
            if options.dt is None and is_mostly_absent(stretch):  # The grid itself made the holes.
                raise irregular([record])
        raise InputError(
            f"Input {name!r} has no value at {where}, and is missing at {holes[first:].sum():,} of "
            f"{len(holes) - first:,} steps. Inputs must be known at every step. {cure}."
        )
    if fill == "zero":
        values[holes] = 0
    elif fill in ("interpolate", "estimate"):
        samples = record.values[:, record.channels.index(channel)]
        known = ~np.isnan(samples)
        at, knots = stretch.elapsed(np.flatnonzero(holes)), stretch.elapsed(position[known])
        values[holes] = np.interp(at, knots, samples[known])
    else:
        rows = np.where(holes, holes.argmin(), np.arange(len(values)))
        values[:] = values[np.maximum.accumulate(rows)]
