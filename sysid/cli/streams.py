"""Lines of a table in, and an observer's estimates out."""

import csv
import io
import math
import sys
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any

import click

from sysid.common.errors import InputError
from sysid.common.files import escaped_cell
from sysid.fitting.fit import Fit
from sysid.reading.live.clock import LiveClock, Tick
from sysid.reading.live.samples import BadRow, LiveReader, Sample
from sysid.reading.logs import options_with_defaults

_SOURCE = "Standard input"
_GAP = 1.5  # steps
_LONGEST_GAP = 1000  # times its memory: the most steps that an observer bridges one by one


def observe(
    fit: Fit, stream: io.BufferedIOBase, reading: Mapping[str, Any], memory: int, run: int | None
) -> int:
    """Answer each row on standard output, and return the number of rows that were lost."""
    reader = LiveReader(stream, _SOURCE, fit.logs[0], options_with_defaults(**reading))
    if not fit.status.success:
        click.echo(f"Warning: the fit's status is {fit.status}. {fit.status.meaning}", err=True)
    tracker = _Tracker(fit, memory, run)
    out = csv.writer(sys.stdout, lineterminator="\n")

    def answer(cells: list[str], estimates: list[str]) -> None:
        out.writerow([*(escaped_cell(cells[at]) for at in reader.other_columns), *estimates])
        sys.stdout.flush()

    names = [name + end for name in fit.model.state_names for end in ("", " stderr")]
    answer(reader.table.names, [*map(escaped_cell, names), "surprise"])
    warned = 0
    for sample in reader:
        if isinstance(sample, BadRow):
            tracker.skip(sample.line, sample.fault, reader.clock)
            continue
        try:
            tracker.take(sample, reader.clock)
        except InputError as fault:
            tracker.skip(sample.row[0], str(fault), reader.clock)
        else:
            answer(sample.row[1], _estimates(tracker.observer))
        for warning in reader.notes.warnings()[warned:]:
            click.echo(warning, err=True)
            warned += 1
    return tracker.lost


def _estimates(observer: Any) -> list[str]:
    cells = []
    for state, stderr in zip(observer.states, observer.stderr, strict=True):
        cells += [f"{state:.10g}", f"{stderr:.10g}"]
    return [*cells, f"{observer.surprise:.3g}"]


def _update(observer: Any, sample: Sample, time: float | None) -> None:
    # The observer refuses an age that is not whole, and says so.
    ages = {name: int(age) if age.is_integer() else age for name, age in sample.ages.items()}
    observer.update(sample.states, sample.inputs, time=time, age=ages, beyond=sample.beyond or None)


def _keeps_to_grid(observer: Any, dt: float) -> bool:
    """Whether the model knows only whole steps."""
    observer.update(time=0.0)
    try:
        observer.update(time=dt / 4)
    except InputError:
        return True
    return False


class _OutOfPlaceError(InputError):
    """A row's time does not follow on from the last row's. Either may be the wrong one."""


@dataclass(frozen=True)
class _Place:
    """Where in time a row was put."""

    line: int
    tick: Tick
    time: float  # since the observer's first row


class _Tracker:
    """Feeds an observer, so that a wrong stamp costs its own row and not those after it.

    A stamp that lies ahead looks like an outage until the next row comes. So the observer is
    copied before each gap, and goes back to that copy if the next row lies within the gap.
    """

    def __init__(self, fit: Fit, memory: int, run: int | None) -> None:
        self._new_observer = partial(fit.observer, memory=memory, run=run)
        self._dt = fit.model.dt
        self._on_grid = _keeps_to_grid(self._new_observer(), self._dt)
        self._longest_gap = _LONGEST_GAP * memory if self._on_grid else math.inf
        self.observer = self._new_observer()
        self.lost = 0
        self._untimed_steps = 0  # before the first row with a time
        self._last: _Place | None = None
        self._before_gap: tuple[Any, _Place] | None = None  # if the last row came after one
        self._stray: Sample | None = None  # the row just before, if it was out of place

    def skip(self, line: int, fault: str, clock: LiveClock | None) -> None:
        self.lost += 1
        fault = fault.removeprefix(f"{_SOURCE} line {line}").lstrip(", ")
        click.echo(f"Line {line} was skipped: {fault}", err=True)
        if clock is None:  # Its step has passed all the same.
            self._step(None)

    def take(self, sample: Sample, clock: LiveClock | None) -> None:
        if clock is None:
            for _ in range(sample.empty_rows):
                self._step(None)
            self._step(sample)
            return
        stray, self._stray = self._stray, None
        try:
            place = self._placed(sample, clock, self._last)
        except _OutOfPlaceError:
            if not (self._take_back(sample, clock) or self._restart(stray, sample, clock)):
                self._stray = sample
                raise
            place = self._placed(sample, clock, self._last)
        before_gap = None
        if self._last and place.tick.interval > _GAP * self._dt:
            before_gap = deepcopy(self.observer), self._last
        _update(self.observer, sample, place.time)
        self._last, self._before_gap = place, before_gap

    def _step(self, sample: Sample | None) -> None:
        """A row with no time is one step."""
        if sample:
            _update(self.observer, sample, None)
        else:
            self.observer.update()
        self._untimed_steps += 1

    def _placed(self, sample: Sample, clock: LiveClock, last: _Place | None) -> _Place:
        line = sample.row[0]
        if last is None:
            return _Place(line, clock.tick(sample.row, None), self._untimed_steps * self._dt)
        try:
            tick = clock.tick(sample.row, last.tick)
        except InputError as fault:
            clock.tick(sample.row, None)  # This raises if the fault lies in this row alone.
            raise _OutOfPlaceError(str(fault)) from None
        steps = tick.interval / self._dt
        if steps < 0:
            raise _OutOfPlaceError(f"its time is earlier than that of line {last.line}.")
        if steps == 0:
            raise InputError(f"its time is the same as that of line {last.line}.")
        if steps > self._longest_gap:
            raise _OutOfPlaceError(f"its time is {steps:.3g} steps after that of line {last.line}.")
        if not self._on_grid:
            return _Place(line, tick, last.time + tick.interval)
        if round(steps) == 0:
            raise InputError(
                f"it comes only {steps:.2g} of the model's step after line {last.line}. Send one "
                "row a step, or give --time none if that is what the rows are."
            )
        # Each interval is rounded by itself, so that a clock's drift does not add up.
        return _Place(line, tick, last.time + round(steps) * self._dt)

    def _take_back(self, sample: Sample, clock: LiveClock) -> bool:
        """Forget the last row, if this one follows on from the row before it."""
        if self._last is None or self._before_gap is None:
            return False
        observer, place = self._before_gap
        if not self._follows(sample, clock, place):
            return False
        click.echo(
            f"Line {self._last.line} was taken back: its time is later than the next row's.",
            err=True,
        )
        self.lost += 1
        self.observer, self._last, self._before_gap = observer, place, None
        return True

    def _restart(self, stray: Sample | None, sample: Sample, clock: LiveClock) -> bool:
        """Two rows that follow each other, and not the past, show that the clock has jumped."""
        if stray is None or not self._follows(sample, clock, self._placed(stray, clock, None)):
            return False
        click.echo(f"Time jumps at line {stray.row[0]}, so the estimates start anew.", err=True)
        self.observer, self._last, self._before_gap = self._new_observer(), None, None
        self._untimed_steps = 0
        return True

    def _follows(self, sample: Sample, clock: LiveClock, place: _Place) -> bool:
        try:
            self._placed(sample, clock, place)
        except InputError:
            return False
        return True
