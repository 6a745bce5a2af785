"""Drawing against time: runs end to end, and no more points than a picture can show."""

from collections.abc import Sequence
from datetime import UTC, datetime, time
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.data import clock
from sysid.data.log import Log, elapsed, uneven
from sysid.views.style import GREY, INK

_BUCKETS = 1500  # about the width of a picture in pixels
_DENSE = 1000  # more points than this are smaller as pixels than as vectors
_MOST_RUNS = 150  # more dividers than this would hide the data
_SHORTEST_DATED = 10  # seconds; fractions of one read better as time elapsed


class Timeline:
    """Draws arrays that have a value for each row of `logs`, showing only `rows`."""

    def __init__(self, logs: Sequence[Log], rows: slice = slice(None)) -> None:
        run = np.repeat(np.arange(len(logs)), [len(log.states) for log in logs])
        if not isinstance(rows, slice) or rows.step not in (None, 1) or len(run[rows]) < 2:
            raise InputError(f"rows must be a slice of at least 2 of the {len(run):,} rows.")
        self._rows, self._run = rows, run[rows]
        self._start, self._uneven = logs[0].start, uneven(logs)
        days = _days(logs)
        self._dated = days is not None and np.ptp(days[rows]) * 86400 >= _SHORTEST_DATED
        if days is not None and self._dated:
            zone = getattr(self._start, "tzinfo", None)
            self._time, self.label = days[rows], f"time ({zone})" if zone else "time"
        else:
            times, label = _end_to_end(logs)
            self._time = times[rows]
            self.label = f"{label}, runs end to end" if len(logs) > 1 else label

    def frame(self, axes: Axes) -> None:
        axes.set_xlim(self._time[0], self._time[-1])
        if self._dated:
            self._tick_dates(axes)
        starts = self._time[1:][np.diff(self._run) > 0]
        if 0 < len(starts) <= _MOST_RUNS:
            across = axes.get_xaxis_transform()
            axes.vlines(starts, 0, 1, transform=across, color=GREY, linewidth=0.4, alpha=0.6)
            axes.xaxis.grid(False)

    def line(self, axes: Axes, values: Array, **style: Any) -> None:
        values = values[self._rows]
        kept = self._with_sparse(_extremes(values))
        axes.plot(*self._broken(kept, values[kept]), **style)

    def dots(self, axes: Axes, values: Array, **style: Any) -> None:
        values = values[self._rows]
        seen = np.flatnonzero(np.isfinite(values))
        typical = self._with_sparse(seen[:: 1 + len(seen) // (4 * _BUCKETS)], seen)
        kept = np.union1d(typical, seen[_extremes(values[seen])])
        size = 3.5 if len(kept) <= 300 else 2.5 if len(kept) <= 1500 else 1.5
        # A few dots lie over the lines, but a cloud would hide them.
        style = {
            "color": INK,
            "zorder": 3 if len(kept) <= _DENSE else 1.5,
            "marker": "o",
            "ms": size,
            "mew": 0,
        } | style
        axes.plot(
            self._time[kept], values[kept], linestyle="", rasterized=len(kept) > _DENSE, **style
        )

    def band(self, axes: Axes, centre: Array, half: Array, **style: Any) -> None:
        """The band leaves the limits alone: before a first sample it may be of any width."""
        low, high = (centre - half)[self._rows], (centre + half)[self._rows]
        kept = self._with_sparse(np.arange(0, len(low), 1 + len(low) // (2 * _BUCKETS)))
        time, low, high = self._broken(
            kept, np.fmin.reduceat(low, kept), np.fmax.reduceat(high, kept)
        )
        limits = axes.get_ylim()
        axes.fill_between(time, low, high, linewidth=0, rasterized=len(kept) > _DENSE, **style)
        axes.set_ylim(limits)

    def _with_sparse(self, kept: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
        """Thinning goes by rows, which would empty a stretch where they lie far apart."""
        if not self._uneven:
            return kept
        among = np.arange(len(self._time)) if among is None else among
        pixels = (self._time[among] - self._time[0]) // (np.ptp(self._time) / _BUCKETS)
        return np.union1d(kept, among[np.diff(pixels, prepend=-1) > 0])

    def _tick_dates(self, axes: Axes) -> None:
        zone = getattr(self._start, "tzinfo", None) or UTC
        locator = dates.AutoDateLocator(zone, minticks=3, maxticks=8)
        formatter = dates.ConciseDateFormatter(locator, zone)
        formatter.formats[-1] = formatter.zero_formats[-1] = "%H:%M:%S"
        formatter.offset_formats[-3:] = ["%Y-%m-%d"] * 3
        if isinstance(self._start, time):  # The log names no day, so neither may the axis.
            formatter.zero_formats, formatter.show_offset = formatter.formats, False
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(formatter)
        axes.xaxis.offsetText.set_fontsize(9)

    def _broken(self, kept: np.ndarray, *series: Array) -> list[Array]:
        """Time and `series`, with NaN between runs so that no line joins them."""
        breaks = 1 + np.flatnonzero(np.diff(self._run[kept]))
        if len(breaks) > len(kept) / 2:
            breaks = breaks[:0]  # Runs of under a pixel would otherwise vanish.
        return [np.insert(values, breaks, np.nan) for values in (self._time[kept], *series)]


def time_axis(dt: float, steps: float, unit: str | None = None) -> tuple[float, str]:
    """The length of a step on the axis, and its label. Nobody reads millions of seconds."""
    if unit:
        shown = clock.readable_unit(dt * steps, unit)
        return clock.converted(dt, unit, shown), f"time ({shown})"
    if dt > 1 and dt * steps > 1e5:
        return 1.0, f"steps of dt = {dt:.6g}"
    return dt, f"time (dt = {dt:.4g})"


def _end_to_end(logs: Sequence[Log]) -> tuple[Array, str]:
    """Each row's place on an axis of elapsed time, with a step between runs, and its label."""
    dt, unit = logs[0].dt, logs[0].time_unit
    intervals = [np.diff(elapsed(log) / log.dt, prepend=-1) for log in logs]
    steps = np.cumsum(np.concatenate(intervals)) - 1
    if not unit and logs[0].times is not None:
        return steps * dt, "time"
    step, label = time_axis(dt, steps[-1] + 1, unit)
    return steps * step, label


def _days(logs: Sequence[Log]) -> Array | None:
    """Each row's date for matplotlib, if the runs follow one another and fill half their span."""
    runs = []
    for log in logs:
        start = log.start
        since = elapsed(log) * clock.converted(1.0, log.time_unit or "d", "d")
        if isinstance(start, time) and len(logs) == 1 and since[-1] <= 1:
            start = datetime.combine(clock.ANY_DAY, start)
        if not isinstance(start, datetime):
            return None
        runs.append(dates.date2num(start) + since)
    days = np.concatenate(runs)
    filled = 2 * sum(map(np.ptp, runs)) >= np.ptp(days)
    return days if filled and np.all(np.diff(days) >= 0) else None


def _extremes(values: Array) -> np.ndarray:
    """Where each bucket has its least and greatest value, so that thinning loses no spike."""
    if len(values) <= 4 * _BUCKETS:
        return np.arange(len(values))
    size = -(-len(values) // _BUCKETS)
    buckets = np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
    least = np.where(np.isnan(buckets), np.inf, buckets).argmin(axis=1)
    greatest = np.where(np.isnan(buckets), -np.inf, buckets).argmax(axis=1)
    starts = size * np.arange(len(buckets))
    return np.union1d(starts + least, starts + greatest)
