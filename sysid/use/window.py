"""The last rows of a log that goes on, with what the filter knew at each. All in scaled units."""

from collections.abc import Sequence

import numpy as np

from sysid.common.checks import Array
from sysid.kernel.kalman import filter_rows
from sysid.kernel.system import Observations, System, Timeline
from sysid.posing.rows import SAME_ROW

_BY_ROW = "y", "u", "fresh", "noise", "inputs", "missing", "times", "inserted"
_BY_SYSTEM_AND_ROW = "innovations", "variances", "means", "covariances"


class Window:
    """Several systems of one size see the same rows. A row that changes is filtered again, with
    those after it. At least `memory` rows are kept, in twice as many places."""

    def __init__(
        self, systems: Sequence[System], like: System, memory: int, inputs: int, *, weighted: bool
    ) -> None:
        rows, (columns, states) = 2 * memory, like.C.shape
        self.y, self.u = np.zeros((rows, columns)), np.zeros((rows, like.B.shape[1]))
        self.fresh, self.noise = np.zeros((rows, states), bool), np.zeros((rows, columns, 2))
        self.inputs, self.times = np.zeros((rows, inputs)), np.zeros(rows)  # as in a `Timeline`
        self.missing = np.zeros((rows, inputs), bool)
        self.inserted = np.zeros(rows, bool)  # for a moment between two of the user's rows
        self.innovations, self.variances = np.zeros((2, len(systems), rows, columns))
        self.means = np.zeros((len(systems), rows, states))
        self.covariances = np.zeros((len(systems), rows, states, states))
        self.systems, self.weighted, self.last = list(systems), weighted, -1
        self._like, self._places, self._run = like, np.arange(rows), np.zeros(rows, np.intp)

    def add_row(self, time: float) -> int:
        """Gives its place, which is among the others in the order of time. It has no samples."""
        if self.last + 1 == len(self.y):
            half = len(self.y) // 2
            self._move(slice(half, None), slice(half))
            self.last -= half
        self.last = row = self.last + 1
        if row and time < self.times[row - 1]:
            row = int(self.times[:row].searchsorted(time))
            self._move(slice(row, self.last), slice(row + 1, self.last + 1))
        self.y[row], self.fresh[row], self.noise[row] = np.nan, False, (1.0, 0.0)
        self.times[row], self.inserted[row] = time, row < self.last
        return row

    def rows_at(self, times: Array) -> np.ndarray:
        """The last row that is not after each time, or −1."""
        return self.times[: self.last + 1].searchsorted(times + SAME_ROW, side="right") - 1

    def unfiltered_copy(self, first: int, room: int) -> "Window":
        """Of the rows from that one on, with room for so many more."""
        kept = slice(first, self.last + 1)
        memory = (self.last + 1 - first + room + 1) // 2
        other = Window([], self._like, memory, self.inputs.shape[1], weighted=True)
        other.last = self.last - first
        for name in _BY_ROW:
            getattr(other, name)[: other.last + 1] = getattr(self, name)[kept]
        return other

    @property
    def timeline(self) -> Timeline:
        end = self.last + 1
        return Timeline(self.inputs[:end], self.times[:end], self._run[:end], np.array([0, end]))

    def after(self, checkpoint: int) -> Observations:
        """From a row whose samples are in the filter's state already."""
        data = self._from(checkpoint)
        y, fresh = data.y.copy(), data.fresh.copy()
        y[0], fresh[0] = np.nan, False
        return Observations(y, data.u, fresh, data.noise, data.row)

    def filter(self, row: int) -> None:
        """From this row on."""
        # Where the states are fresh, a checkpoint that has overflowed must not reach them.
        begin = row if row == 0 or self.fresh[row, 0] else row - 1
        data, rows = (
            self._from(row) if begin == row else self.after(begin),
            slice(begin, self.last + 1),
        )
        timeline = self.timeline if self._like.varying else None
        for k, system in enumerate(self.systems):
            means, covariances = self.means[k, rows], self.covariances[k, rows]
            filled = self.innovations[k, rows], self.variances[k, rows], means, covariances
            system = system if timeline is None else system.on(timeline)
            value = filter_rows(system, data, means[0].copy(), covariances[0].copy(), filled)
            if not value < np.inf:
                means[-1] = np.nan

    def _from(self, row: int) -> Observations:
        rows = slice(row, self.last + 1)
        noise = self.noise[rows] if self.weighted else self.noise[:0]
        return Observations(self.y[rows], self.u[rows], self.fresh[rows], noise, self._places[rows])

    def _move(self, source: slice, target: slice) -> None:
        for name in _BY_ROW:
            series = getattr(self, name)
            series[target] = series[source]
        for name in _BY_SYSTEM_AND_ROW:
            series = getattr(self, name)
            series[:, target] = series[:, source]
