"""Choosing the step, splitting at outages, and finding each sample's place on the grid."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.data.clock import Stamp
from sysid.data.log import same_step
from sysid.reading.columns.clocks import has_no_unit, is_called_row_number
from sysid.reading.columns.selection import Plan
from sysid.reading.grid.step import (
    OUTAGE,
    closing_rows,
    is_regular,
    mean_step,
    own_step,
    step_counts,
)
from sysid.reading.notes import Notes
from sysid.reading.options import Options, option
from sysid.reading.records import Record
from sysid.reading.time.timebase import DAY

_NO_JITTER = 1e-3  # in steps
_ROUNDED = 0.02  # of a step, as 0.33 h and 0.67 h are
_BENT = 0.1  # of a step: an interval that the grid changes by more may well have been exact
_MOSTLY_ABSENT = 2  # rows of the grid for each of the log's
_DUPLICATES_APART = 1000  # steps
_ENOUGH_BREAKS = 3
_ENOUGH_INTERVALS = 20  # to judge a run's clock apart from those of the other runs


class UnevenTimesError(InputError):
    """The rows fit no grid of their own. The message is for a log that exact times cannot cure."""

    def __init__(self, finding: str, cure: str) -> None:
        super().__init__(f"{finding} {cure}")
        self.finding = finding


@dataclass(frozen=True)
class Stretch:
    """One run. `positions` are the times of each record's rows, in steps from the grid's start.

    A run that has its own `times` has no grid, and a position is the number of one of them.
    """

    records: list[Record]
    positions: list[Array]
    step: float
    times: Array | None = None

    @property
    def rows(self) -> float:
        return max(float(np.floor(position[-1] + 0.5)) for position in self.positions) + 1

    def elapsed(self, positions: np.ndarray) -> np.ndarray:
        """The time from the start, in steps."""
        if self.times is None:
            return positions
        return (self.times[positions.astype(np.int64)] - self.times[0]) / self.step

    def stamp(self, row: int) -> Stamp | None:
        record, position = self.records[0], self.positions[0]
        if self.times is not None:
            return record.timebase.stamp(float(self.times[row]))
        near = min(int(np.searchsorted(position, row)), len(position) - 1)
        return record.timebase.stamp(float(record.time[near] + (row - position[near]) * self.step))


def lay_out(
    experiments: list[list[Record]], plan: Plan, options: Options, notes: Notes
) -> tuple[list[Stretch], float]:
    """The runs, and the dt of their logs."""
    leaders = [_ticking(group[0]) for group in experiments]
    timed = [record for record in leaders if record.kind != "rows"]
    intervals = np.concatenate([np.empty(0), *(np.diff(record.time) for record in timed)])
    step, dt = _steps(leaders, intervals, plan, options, notes)
    regular = is_regular(intervals, step)
    sparse = 2 * np.count_nonzero(intervals > 1.01 * step) >= len(intervals) > 0
    limit = options.max_gap or OUTAGE * max(step, np.median(intervals) if sparse else 0)
    if options.dt is None and options.max_gap is None and _is_shredded(intervals, step):
        raise irregular(timed, float(np.quantile(intervals, 0.9)))
    stretches = []
    for group in experiments:
        if group[0].kind == "rows":
            stretches.append(Stretch(group, [group[0].time], 1.0))
            continue
        for records in between_outages(group, limit, notes):
            if plan.merges:
                records = with_held_inputs(records, group, plan)
            clock = _ticking(records[0])
            own = np.diff(clock.time)
            judged = len(own) < _ENOUGH_INTERVALS or (
                len(own) == len(intervals) and not plan.merges
            )
            ticks = (regular and judged) or is_regular(own, step)
            if not ticks and options.dt is None and len(own) >= _ENOUGH_INTERVALS:
                raise irregular([clock], step)
            positions = _positions(records, clock if ticks else clock.take(slice(1)), step, notes)
            stretches.append(Stretch(records, positions, step))
    if plan.doses and options.dt is None and len(intervals) and _misses_steps(experiments, step):
        raise irregular(timed)  # The times of a dosing table are written down, and do not jitter.
    strained = dt == step and any(map(_is_strained, stretches))
    if strained and not any(r.kind == "rows" or counts_rows(r) for r in leaders):
        notes.add(exact_cure([record for group in experiments for record in group], plan))
    return stretches, dt


def _is_shredded(intervals: Array, step: float) -> bool:
    """Where all rows come in close twos or threes, the time between those is no outage."""
    if len(intervals) == 0 or intervals.max() < _DUPLICATES_APART * step:
        return False
    breaks = np.flatnonzero(intervals >= _DUPLICATES_APART * step)
    return len(breaks) >= _ENOUGH_BREAKS and bool(2 <= np.median(np.diff(breaks)) <= 3)


def _misses_steps(experiments: list[list[Record]], step: float) -> bool:
    for group in experiments:
        steps = np.concatenate([record.time - group[0].time[0] for record in group]) / step
        if np.abs(steps - np.rint(steps)).max() > _ROUNDED:
            return True
    return False


def is_mostly_absent(stretch: Stretch) -> bool:
    """Whether the grid has many rows for each that the log has."""
    return stretch.rows > _MOSTLY_ABSENT * sum(map(len, stretch.records))


def _ticking(record: Record) -> Record:
    """The rows by which to judge the clock."""
    closing = closing_rows(record.time)
    return record.take(~closing) if closing.any() else record


def _steps(
    records: list[Record], intervals: Array, plan: Plan, options: Options, notes: Notes
) -> tuple[float, float]:
    """The grid's step in the time column's unit, and dt. They differ only for a row counter."""
    untimed = [record for record in records if record.kind == "rows"]
    if options.model_dt and options.dt:
        _keep_stored_steps(untimed, options.dt)
    if len(untimed) == len(records):
        stored = {record.tables[0].dt for record in records}
        if len(stored) > 1 and options.dt is None:
            raise InputError(f"The files store different steps. Say which in {option('dt')}.")
        dt = options.dt or stored.pop() or options.model_dt or 1.0
        notes.add(f"With no time column, each row was taken as one step of dt = {dt:g}.")
        return dt, dt
    if untimed and options.dt is None:
        raise InputError(
            f"{untimed[0].tables[0].source} has no time column, though other files have one. "
            f"Give its step in {option('dt')}."
        )
    if options.dt and (options.time or plan.merges):
        return options.dt, options.dt
    step = own_step(intervals, resolution(records))
    wanted = options.dt or options.model_dt
    if step and wanted and abs(step / wanted - 1) >= 0.05 and not (options.time or plan.merges):
        timed = [record for record in records if record.kind != "rows"]
        if all(counts_rows(record, step, wanted) for record in timed):
            _note_counter(timed[0], wanted, options, notes)
            return step, wanted
        if options.dt:
            _note_new_grid(timed[0], step, wanted, notes)
    if options.dt is None:
        if step is None and len(intervals):
            raise irregular(records)
        return step or 1.0, step or 1.0
    return options.dt, options.dt


def resolution(records: list[Record]) -> float:
    """The rounding error of a stamp."""
    largest = max(np.abs(record.time[[0, -1]]).max() for record in records)
    if any(record.kind != "numbers" for record in records):  # They were seconds of a day before.
        largest += DAY
    return 2 * float(np.spacing(largest))


def exact_cure(records: list[Record], plan: Plan) -> str:
    cure = f"To keep every sample at its own time, with no grid, give {option('exact_times', True)}"
    unfilled = [c for c in range(len(plan.states), len(plan.names)) if c not in plan.fills]
    if unfilled and (plan.merges or any(np.isnan(r.values[:-1, unfilled]).any() for r in records)):
        cure += f", with {option('fill_inputs')} for the stamps that lack an input"
    return cure + "."


def _is_strained(stretch: Stretch) -> bool:
    """Whether the grid moves or drops samples, or is mostly rows that the log does not have."""
    for record, position in zip(stretch.records, stretch.positions, strict=True):
        steps = np.rint(position)
        counts = np.diff(steps)
        if not counts.all() or np.abs(position - steps).max() > _NO_JITTER:
            return True
        if np.abs(np.diff(record.time) / stretch.step - counts).max(initial=0) > _BENT:
            return True
    return is_mostly_absent(stretch)


def _keep_stored_steps(records: list[Record], dt: float) -> None:
    for table in (record.tables[0] for record in records):
        if table.dt and not same_step(table.dt, dt):
            raise InputError(
                f"{table.source} stores a step of {table.dt:g}, and has no time column by which "
                f"to move its rows onto a grid of {option('dt')} = {dt:g}. Add one."
            )


def counts_rows(record: Record, step: float = 1, dt: float = 1) -> bool:
    """Whether a column that was found only numbers the rows, so that dt is no grid on it."""
    table, column = record.tables[0], record.time_column
    if column is None or record.kind != "numbers" or np.any(record.time % 1):
        return False
    if is_called_row_number(table, column):
        return step == 1 or dt < 1
    return has_no_unit(table, column) and step == 1 and dt < 1


def _note_counter(record: Record, dt: float, options: Options, notes: Notes) -> None:
    table = record.tables[0]
    counter = f"In {table.source}, {table.label(record.time_column or 0)} seems to count rows"
    if options.model_dt:
        raise InputError(
            f"{counter}, so it does not show that they are dt = {dt:g} apart. If they are, give "
            f"{option('time', 'none')}. If it is the time, name it in {option('time')}, and give "
            f"the model's step in {option('dt')}."
        )
    notes.add(
        f"{counter}, so each row was taken as one step of dt = {dt:g}. If it is the time, name "
        f"it in {option('time')}."
    )


def _note_new_grid(record: Record, step: float, dt: float, notes: Notes) -> None:
    # A finer grid is more often a mistake of units than a wish.
    (notes.warn if dt < step else notes.add)(
        f"Rows are {record.span(step)} apart by the time column, and were put on a grid of dt = "
        f"{record.span(dt)}. To take each row as one step instead, give {option('time', 'none')}."
    )


def irregular(records: list[Record], typical: float | None = None) -> UnevenTimesError:
    usual = typical or float(np.median(np.concatenate([np.diff(r.time) for r in records])))

    def oddness(record: Record) -> Array:
        ratios = np.minimum(np.diff(record.time), OUTAGE * usual) / usual
        return np.abs(ratios - np.maximum(np.rint(ratios), 1))

    record = max(records, key=lambda record: oddness(record).max(initial=0))
    row = oddness(record).argmax() + 1
    cure = (
        f"If the column holds the time, name it in {option('time')}. If not, give "
        f"{option('time', 'none')} to take each row as one step."
    )
    return UnevenTimesError(
        f"The samples are not evenly spaced: they are typically {record.span(usual)} apart, but "
        f"{record.place(row)} comes {record.span(record.time[row] - record.time[row - 1])} after "
        "the row before.",
        cure,
    )


def between_outages(group: list[Record], limit: float, notes: Notes) -> list[list[Record]]:
    times = (
        group[0].time
        if len(group) == 1
        else np.sort(np.hstack([r.time for r in group]), kind="stable")
    )
    gaps = np.flatnonzero(np.diff(times) > limit)
    cuts = [np.searchsorted(r.time, [-np.inf, *times[gaps + 1], np.inf]) for r in group]
    runs = [
        [r.take(slice(*cut[at : at + 2])) for r, cut in zip(group, cuts, strict=True)]
        for at in range(len(gaps) + 1)
    ]
    runs = [[record for record in records if len(record)] for records in runs]
    if len(gaps):
        what = (
            f"Outages longer than {option('max_gap')} = {group[0].span(limit)}, each ending a run"
        )
        notes.count(what, len(gaps), runs[1][0].place(0))
    return runs


def with_held_inputs(run: list[Record], group: list[Record], plan: Plan) -> list[Record]:
    """A file of inputs that are logged on change may have its last row long before this run."""
    start = min(record.time[0] for record in run)
    records = {record.channels: record for record in run}
    for whole in group:
        before = int(np.searchsorted(whole.time, start))
        is_held = np.array([plan.fills.get(channel) == "hold" for channel in whole.channels])
        if min(whole.channels) < len(plan.states) or not is_held.any() or not before:
            continue
        own = len(records.get(whole.channels, ()))
        overtaken = own > 0 and whole.time[before] == start
        acting = before if overtaken else before - 1  # the row that acts at the start
        held = whole.take(np.arange(acting, before + own))
        held.time[0] = start
        last = pd.DataFrame(whole.values[: acting + 1]).ffill().iloc[-1]
        held.values[0] = np.where(is_held, last, held.values[0] if overtaken else np.nan)
        records[whole.channels] = held
    return list(records.values())


def _positions(records: list[Record], clock: Record, step: float, notes: Notes) -> list[Array]:
    """The grid follows the rows of `clock`, which tick in whole steps, drift and all."""
    knots, marks = clock.time, np.zeros(1)
    if len(clock) > 1:
        counts = step_counts(np.diff(knots), step)
        _note_jitter(clock, counts, step, notes)
        marks = np.concatenate([[0], np.cumsum(counts)])
    with np.errstate(over="ignore"):
        positions = [
            marks
            if np.array_equal(r.time, knots)
            else np.interp(r.time, knots, marks)
            + (r.time - r.time.clip(knots[0], knots[-1])) / step
            for r in records
        ]
    start = min(np.floor(position[0] + 0.5) for position in positions)
    return [position - start if start else position for position in positions]


def _note_jitter(record: Record, counts: Array, step: float, notes: Notes) -> None:
    intervals = np.diff(record.time)
    if max(intervals.max() - step, step - intervals.min()) <= _NO_JITTER * step:
        return
    errors = np.abs(intervals - counts * step)
    row = errors.argmax()
    if errors[row] > _NO_JITTER * step:
        doubt = f" If the stamps are exact, give a finer {option('dt')}."
        notes.worst(
            "jitter",
            errors[row],
            f"The clock jitters. The largest shift of an interval onto the grid was "
            f"{record.span(float(f'{errors[row]:.3g}'))} ({errors[row] / step:.1%} of a step), at "
            f"{record.place(row + 1)}.{doubt if errors[row] > _BENT * step else ''}",
        )
    pace = mean_step(intervals, step)
    if len(intervals) >= _ENOUGH_INTERVALS and abs(pace / step - 1) > 0.01:
        notes.worst(
            "pace",
            abs(pace - step),
            f"From {record.place(0)} on, the clock's own step is {record.span(pace)}, which was "
            f"taken as {record.span(step)}.",
        )
