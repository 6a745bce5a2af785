"""The rows that the filter runs on, and where a log's own rows and samples lie among them.

Delays and averaging windows count time, in steps of dt. On a grid those are whole rows. At uneven
times a late sample describes a moment between two rows, and a window begins at one. Each such
moment is inserted as a row of its own.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sysid.common.checks import Array, Index, Mask
from sysid.data.equations.binding import Binding
from sysid.data.log import Log, by_run, elapsed, uneven
from sysid.data.settings import Settings
from sysid.kernel.system import Timeline

SAME_ROW = 1e-7  # of a step: moments that are closer share a row


def delays(settings: Settings, names: Sequence[str]) -> Index:
    return np.array([settings.delay.get(name, 0) for name in names], dtype=np.intp)


def leads(settings: Settings, names: Sequence[str]) -> Index:
    """The steps by which each sensor's averaging window ends after its own row."""
    windows = [settings.average.get(name, 1) if name in settings.centred else 1 for name in names]
    return (np.array(windows, dtype=np.intp) - 1) // 2


class LogRows:
    """Every series that it takes or gives holds the runs end to end."""

    def __init__(self, runs: Sequence[Log], settings: Settings) -> None:
        self._runs, self._settings = runs, settings
        self._late = delays(settings, runs[0].state_names) - leads(settings, runs[0].state_names)
        self.windows = np.array([settings.average.get(name, 1) for name in runs[0].state_names])
        self.uneven = uneven(runs)
        self._inserts = self.uneven and bool(self._late.any() or (self.windows > 1).any())

    @cached_property
    def lengths(self) -> Index:
        if self._inserts:
            return np.array([len(times) for times in self._times])
        return np.array([len(run.states) for run in self._runs])

    @property
    def span(self) -> float:
        """The steps in the longest run, counting its last row as one."""
        if not self.uneven:
            return float(self.lengths.max())
        return float(max(stamps[-1] for stamps in self._stamps) + 1)

    @cached_property
    def timeline(self) -> Timeline:
        run = np.repeat(np.arange(len(self._runs)), self.lengths)
        begins = np.cumsum([0, *self.lengths])
        return Timeline(self.inputs(), np.concatenate(self._times), run, begins)

    @cached_property
    def inserted(self) -> Mask | None:
        """None if the rows are the log's own."""
        if not self._inserts:
            return None
        inserted = np.ones(self.lengths.sum(), dtype=bool)
        inserted[self._rows_at(self._stamps, 0)] = False
        return inserted

    def at_logged_rows(self, series: np.ndarray) -> np.ndarray:
        return series if self.inserted is None else series[~self.inserted]

    def logged_row(self, row: int) -> int:
        """The last of the log's own rows that is not after this one."""
        return row if self.inserted is None else int(np.sum(~self.inserted[: row + 1])) - 1

    def marked(self, logged_rows: Sequence[int]) -> Mask:
        """These rows of the log, among all rows."""
        marked = np.zeros(self.lengths.sum(), dtype=bool)
        if logged_rows:
            marked[self.at_logged_rows(np.arange(len(marked)))[list(logged_rows)]] = True
        return marked

    def held(self, series: np.ndarray) -> np.ndarray:
        """From the log's rows to all rows. An inserted one repeats the row before."""
        return series if self.inserted is None else series[np.cumsum(~self.inserted) - 1]

    def inputs(self) -> Array:
        """At an inserted row, each is what its hold makes of it."""
        logged = np.vstack([run.inputs for run in self._runs])
        inputs, equations = self.held(logged), self._settings.equations
        if self.inserted is None or not equations:
            return inputs
        for j, hold in enumerate(Binding(equations, self._runs[0]).holds):
            if hold == "impulse":
                inputs[self.inserted, j] = 0
            elif hold == "linear":
                runs = zip(self._times, self._stamps, by_run(self._runs, logged[:, j]), strict=True)
                inputs[:, j] = np.concatenate([np.interp(*run) for run in runs])
        return inputs

    def delayed(self, series: np.ndarray, steps: Index) -> np.ndarray:
        """Each column as it stood so many steps earlier, or else at its run's first row."""
        if not steps.any():
            return series
        sources = {k: self._rows_at(self._times, k, or_first=True) for k in set(steps.tolist())}
        return np.column_stack([series[sources[k], j] for j, k in enumerate(steps.tolist())])

    def placed(self, series: Array) -> Array:
        """A column for each sensor, from the rows that report its samples to those that they
        describe. The other rows have NaN."""
        if not (self._inserts or self._late.any()):
            return series
        placed = np.full((self.lengths.sum(), series.shape[1]), np.nan)
        for k, rows in enumerate(self._described):
            placed[rows[rows >= 0], k] = series[rows >= 0, k]
        return placed

    def reported(self, series: Array) -> Array:
        """The way back. A sample that describes a time outside its run has NaN."""
        if not (self._inserts or self._late.any()):
            return series
        described = np.transpose(self._described)
        return np.where(described >= 0, np.take_along_axis(series, described, axis=0), np.nan)

    @cached_property
    def _described(self) -> list[Index]:
        return [self._rows_at(self._stamps, late) for late in self._late]

    def _rows_at(self, moments: list[Array], earlier: float, *, or_first: bool = False) -> Index:
        """The last row that is not after each moment less so many steps. Outside the run it is −1,
        or else its first row."""
        rows, begin = [], 0
        for times, wanted in zip(self._times, moments, strict=True):
            if earlier:
                wanted = wanted - earlier + SAME_ROW
            within = np.searchsorted(times, wanted, side="right") - 1
            within[wanted > times[-1] + 2 * SAME_ROW] = -1
            rows.append(np.where(within >= 0, begin + within, begin if or_first else -1))
            begin += len(times)
        return np.concatenate(rows)

    @cached_property
    def _stamps(self) -> list[Array]:
        """The times of each run's own rows, in steps."""
        return [
            elapsed(run) / run.dt if uneven([run]) else np.arange(float(len(run.states)))
            for run in self._runs
        ]

    @cached_property
    def _times(self) -> list[Array]:
        """And of all its rows."""
        if not self._inserts:
            return self._stamps
        return [self._with_inserted(stamps) for stamps in self._stamps]

    def _with_inserted(self, stamps: Array) -> Array:
        wanted = [stamps - late for late in {*self._late, *(self._late + self.windows - 1)}]
        # An average is summed over the rows in its window, so they must not lie far apart.
        reach = int((self._late + self.windows).max()) if (self.windows > 1).any() else 0
        for row in np.flatnonzero(np.diff(stamps) > 1) if reach else ():
            count = min(reach, int(np.ceil(stamps[row + 1] - stamps[row])) - 1)
            wanted.append(stamps[row + 1] - np.arange(1, count + 1))
        moments = np.unique(np.concatenate(wanted))
        moments = moments[(moments > 0) & (np.diff(moments, prepend=-np.inf) > SAME_ROW)]
        before, after = (np.searchsorted(stamps, moments + side * SAME_ROW) for side in (-1, 1))
        return np.union1d(stamps, moments[before == after])
