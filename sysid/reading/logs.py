"""`read_log` and `read_logs`: source → table → records → stretches of grid → logs."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import replace
from datetime import timedelta
from typing import Any

from sysid.common.errors import InputError
from sysid.data.limits import MAX_ROWS, check_size
from sysid.data.log import Log
from sysid.reading.columns.long_form import LongTable
from sysid.reading.columns.selection import Plan, select
from sysid.reading.formats.sources import open_tables, source_names
from sysid.reading.grid.doses import with_implied_doses
from sysid.reading.grid.exact import at_stamps, has_stamps, lacks_stamps
from sysid.reading.grid.false_samples import warn_of_suspects, without_repeats
from sysid.reading.grid.filling import Run, filled
from sysid.reading.grid.merging import merged
from sysid.reading.grid.ordering import in_order, without_extra_rows
from sysid.reading.grid.placing import (
    Stretch,
    UnevenTimesError,
    exact_cure,
    irregular,
    is_mostly_absent,
    lay_out,
)
from sysid.reading.grid.units import in_one_unit
from sysid.reading.grid.unwrapping import unwrapped
from sysid.reading.notes import Notes
from sysid.reading.options import Column, Columns, Options, checked_options, option
from sysid.reading.records import ACCURACY, SIDE, Record, read_records


def read_log(
    source: Any,
    *,
    states: Columns = (),
    inputs: Columns | None = None,
    time: Columns | None = None,
    dt: float | str | timedelta | None = None,
    **options: Any,
) -> Log:
    """Read one run from a file or table, or from a list of them that merge on time.

    Takes the options of `read_logs`. The log's `notes` list what was skipped or assumed.

    >>> read_log("run.csv", states=["T1", "T2"], inputs=["Q1"], time="t")  # doctest: +SKIP
    """
    logs = read_logs(source, states=states, inputs=inputs, time=time, dt=dt, **options)
    if len(logs) > 1:
        outages = [
            note for note in logs[0].notes if note.startswith("Outages") or "ended a run" in note
        ]
        advice = f"The log splits into {len(logs)} runs. Use read_logs, which returns them all."
        raise InputError(" ".join([advice, *outages]))
    return logs[0]


def read_logs(
    source: Any,
    *,
    states: Columns = (),
    inputs: Columns | None = None,
    time: Columns | None = None,
    dt: float | str | timedelta | None = None,
    exact_times: bool = False,
    run: Column | None = None,
    long_form: Columns | None = None,
    max_gap: float | str | timedelta | None = None,
    missing: Any = (),
    hold_inputs: bool = False,
    fill_inputs: str | Sequence[str] | Mapping[Column, str] | None = None,
    drop_repeats: bool | Columns = False,
    unwrap: str | Sequence[str] | Mapping[Column, float] | None = None,
    accuracy: str | Sequence[str] | Mapping[Column, Column] | None = None,
    limits: str | Sequence[str] | Mapping[Column, tuple[float | None, float | None]] | None = None,
    skip_empty_rows: bool = False,
    dates: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: Column | None = None,
) -> list[Log]:
    """Read every run in `source`. Each log's `notes` list what was skipped or assumed.

    Args:
        source: A path (text, JSON, .xlsx, Parquet, NetCDF, HDF5, .mat, .npz), an open file, a
            pandas or xarray object, a dict of arrays, or a list of these. Several are runs if they
            hold the same columns, and merge on time if they hold different ones.
        states, inputs: Columns, by name or by number from 1. In long form, the tags.
        time: The time column, a date and a clock column, or the time column of each channel. By
            default one that is plainly there is used. "none" takes each row as one step.
        dt: The grid's step, with a unit ("50ms") or in that of the time column (seconds for dates
            and clocks). By default it is the clock's own.
        exact_times: Give each stamp a row, with no grid. `dt` is then only the model's step, by
            default the median interval. With no `dt`, rows that fit no grid are read so anyway.
        run: The column that tells runs apart.
        long_form: The column of the tags and that of the values, where they are not found.
        max_gap: A longer time without rows ends a run. By default 100 typical intervals, or no
            limit at exact times.
        missing: More values that mean not measured, such as -999.
        hold_inputs: Hold each input's last value across its holes, which are otherwise an error.
        fill_inputs: "hold", "backward" (a row's value held since the row before), "zero",
            "interpolate", "estimate" (a fit takes the holes as unknown) or "split" (a hole ends
            the run), for all inputs or by input, as in {"dose": "zero"}.
        drop_repeats: States (True for all) whose repeated values count as not measured.
        unwrap: The period of each state or input that wraps around, as in {"heading": 360}.
        accuracy: The column of each state's standard deviations, as in {"c": "c_sd"}.
        limits: (lower, upper) by state, as in {"c": (1.0, None)}. A sample at or beyond one, or a
            cell such as BLQ, says only that it was beyond. A cell such as <1.0 has its own limit.
        skip_empty_rows: With no time column, do not take an empty row for a step.
        dates: "day-first", "month-first", "year-first" or a `strptime` format.
        timezone: The zone of local time stamps, such as "Europe/Berlin".
        encoding, delimiter, decimal: These override what is detected in a text file.
        header: The line of the column names, from 1, or 0 for none.
        sheet: A workbook's sheet, by name or by number from 1.
    """
    return _logs(source, checked_options(**locals()))


def read_logs_for_model(source: Any, model_dt: float, **given: Any) -> list[Log]:
    """As `read_logs`, but rows with no clock are the model's steps, and no clock is relabelled."""
    return _logs(source, replace(options_with_defaults(**given), model_dt=model_dt))


def options_with_defaults(**given: Any) -> Options:
    """From some of the keywords of `read_logs`."""
    return checked_options(**{**(read_logs.__kwdefaults__ or {}), **given})


def _logs(source: Any, options: Options) -> list[Log]:
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if not sources:
        raise InputError("Give at least one file to read.")
    names = source_names(sources)
    notes = Notes(names)
    plan, records = _read(sources, names, options, notes)
    plan = replace(plan, exact=plan.exact and has_stamps(records, plan, options))
    records = with_implied_doses(records, plan, notes)
    records = [in_order(record, plan, notes) for record in records]
    records, options, unit = in_one_unit(records, options, notes)
    before_grid = deepcopy(notes)
    try:
        runs, step, counted = _runs(records, plan, options, notes)
    except UnevenTimesError as uneven:
        if any(lacks_stamps(record, plan, options) for record in records):
            raise InputError(str(uneven)) from None
        notes = before_grid
        held = ", and each input holds until the next row" if plan.inputs else ""
        notes.add(
            f"{uneven.finding} So each row was kept at its exact time{held}. For a grid instead, "
            f"give {option('dt')}."
        )
        runs, step, counted = _runs(records, replace(plan, exact=True), options, notes)
    for warning in notes.warnings():
        warnings.warn(warning, stacklevel=3)
    n, sentences = len(plan.states), notes.sentences()
    numbered = all(record.timebase.shows == "number" for record in records)
    del records  # Each log copies its grid, which is the peak of memory.
    return [
        Log(
            run.grid[:, :n],
            run.grid[:, n:],
            step,
            state_names=plan.states,
            input_names=plan.inputs,
            notes=sentences,
            start=None if counted else run.start,
            time_unit=unit,
            times=run.times if numbered or run.times is None else run.times - run.times[0],
            limits={plan.names[channel]: pair for channel, pair in plan.limits.items()},
            unlogged=run.unlogged,
            **_marked(run, options),
        )
        for run in runs
    ]


def _runs(
    records: list[Record], plan: Plan, options: Options, notes: Notes
) -> tuple[list[Run], float, bool]:
    """The runs, their dt, and whether their times only number the rows."""
    if not plan.exact:
        records = [without_extra_rows(record, plan, notes) for record in records]
    records = [without_repeats(record, plan, notes) for record in records]
    warn_of_suspects(records, plan, notes)
    experiments = merged(records, plan, notes) if plan.merges else [[r] for r in records]
    place = at_stamps if plan.exact else lay_out
    stretches, step = place(experiments, plan, options, notes)
    _check_grid(stretches, plan, options)
    stretches = [unwrapped(stretch, plan, notes) for stretch in stretches]
    runs = filled(stretches, plan, options, notes)
    if not runs:
        raise InputError(
            "No run has two steps and a measured state. Check the columns chosen in "
            f"{option('states')}, and {option('dt')}. {' '.join(notes.sentences())}"
        )
    return runs, step, all(stretch.step != step for stretch in stretches)


def _marked(run: Run, options: Options) -> dict[str, Any]:
    if run.marks is None:
        return {}
    accuracy, sides = run.marks[..., ACCURACY], run.marks[..., SIDE]
    return {
        "accuracy": accuracy if options.accuracy else None,
        "beyond": sides if sides.any() else None,
    }


def _read(
    sources: list[Any], names: list[str], options: Options, notes: Notes
) -> tuple[Plan, list[Record]]:
    with ExitStack() as files:
        tables = [
            table
            for source, name in zip(sources, names, strict=True)
            for table in open_tables(source, name, options, notes, files)
        ]
        rows = [table.rows for table in tables]
        check_size(max(rows), 1, 0)  # A long table is parsed to find its tags.
        plan = select(tables, options, notes)
        if not any(isinstance(selection.table, LongTable) for selection in plan.selections):
            check_size(max(rows) if plan.merges else sum(rows), len(plan.states), len(plan.inputs))
        return plan, read_records(plan, options, notes)


def _check_grid(stretches: list[Stretch], plan: Plan, options: Options) -> None:
    longest = max(stretches, key=lambda stretch: stretch.rows)
    record = longest.records[0]
    size = sum(stretch.rows for stretch in stretches), len(plan.states), len(plan.inputs)
    if plan.exact:
        check_size(*size)
    elif (
        options.dt is None and size[0] > MAX_ROWS and is_mostly_absent(longest) and len(record) > 1
    ):
        raise irregular([record])
    check_size(
        *size,
        what=f"On a grid of step {record.span(longest.step)}, the log",
        cure=f"Give a larger {option('dt')} in the time column's unit, or check the times from "
        f"{record.place(0)} to {record.place(-1)}. {exact_cure(longest.records, plan)}",
    )
