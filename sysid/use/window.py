"""The last rows of a log that goes on, with what the filter knew at each. All in scaled units."""

from collections.abc import Sequence

import numpy as np

from sysid.common.checks import Array
from sysid.kernel.kalman import filter_rows
from sysid.kernel.system import Observations, System

_BY_ROW = "y", "u", "fresh", "noise", "inputs", "missing", "times"


class Window:
    """Several systems of one size see the same rows. A row that changes is filtered again, with
    those after it. At least `memory` rows are kept, in twice as many places."""

    def __init__(
        self,
        systems: Sequence[System],
        memory: int,
        inputs: int,
        *,
        weighted: bool = False,
        filtered: bool = True,
    ) -> None:
        rows, (columns, states) = 2 * memory, systems[0].C.shape
        self.y, self.u = np.zeros((rows, columns)), np.zeros((rows, systems[0].B.shape[1]))
        self.fresh, self.noise = np.zeros((rows, states), bool), np.zeros((rows, columns, 2))
        self.inputs, self.times = np.zeros((rows, inputs)), np.zeros(rows)  # as a flow has them
        self.missing = np.zeros((rows, inputs), bool)
        systems = systems if filtered else []
        self.innovations, self.variances = np.zeros((2, len(systems), rows, columns))
        self.means = np.zeros((len(systems), rows, states))
        self.covariances = np.zeros((len(systems), rows, states, states))
        self.systems, self.weighted, self.last = list(systems), weighted, -1

    def add_row(self) -> int:
        """Gives its place. It has no samples yet."""
        if self.last + 1 == len(self.y):
            half = len(self.y) // 2
            for series in (getattr(self, name) for name in _BY_ROW):
                series[:half] = series[half:]
            for series in (self.innovations, self.variances, self.means, self.covariances):
                series[:, :half] = series[:, half:]
            self.last -= half
        self.last = last = self.last + 1
        self.y[last], self.fresh[last], self.noise[last] = np.nan, False, (1.0, 0.0)
        return last

    def without_first(self, rows: int) -> "Window":
        vars(self).update({name: getattr(self, name)[rows:] for name in _BY_ROW})
        self.last -= rows
        return self

    def filter(self, row: int) -> None:
        """From this row on."""
        begin, end = max(row - 1, 0), self.last + 1
        y, fresh = self.y[begin:end].copy(), self.fresh[begin:end].copy()
        if row:  # whose samples are in its checkpoint
            y[0], fresh[0] = np.nan, False
        noise = self.noise[begin : end if self.weighted else begin]
        if self.fresh[row, 0]:  # a checkpoint that overflowed must not reach it
            begin, y, fresh, noise = (
                row,
                y[row - begin :],
                fresh[row - begin :],
                noise[row - begin :],
            )
        data = Observations(y, self.u[begin:end], fresh, noise, np.arange(begin, end))
        for k, system in enumerate(self.systems):
            means, covariances = self.means[k, begin:end], self.covariances[k, begin:end]
            found = self.innovations[k, begin:end], self.variances[k, begin:end], means, covariances
            system = (
                on_timeline(system, self.inputs[:end], self.times[:end]) if system.flow else system
            )
            if (
                not filter_rows(system, data, means[0].copy(), covariances[0].copy(), *found)
                < np.inf
            ):
                means[-1] = np.nan

    def ahead(self, system: System, k: int, back: int, future: "Window") -> tuple[Array, Array]:
        """What a system would know from so many rows back, from the k-th one's checkpoint there,
        through the rows of a future that has no samples."""
        begin, end, more = max(self.last - back, 0), self.last + 1, future.last + 1
        y, u, fresh, noise, inputs, _, times = (
            np.concatenate([getattr(self, name)[:end], getattr(future, name)[:more]])
            for name in _BY_ROW
        )
        y[begin], fresh[begin] = np.nan, False
        data = Observations(y, u, fresh, noise, np.arange(len(y))).rows(slice(begin, None))
        rows, n = data.fresh.shape
        means, covariances, unused = np.full((rows, n), np.nan), np.zeros((rows, n, n)), 0 * data.y
        start = self.means[k, begin].copy(), self.covariances[k, begin].copy()
        system = on_timeline(system, inputs, times) if system.flow else system
        filter_rows(system, data, *start, unused, unused, means, covariances)
        return means, covariances


def on_timeline(system: System, inputs: Array, times: Array) -> System:
    assert system.flow
    run, begins = np.zeros(len(times), np.intp), np.array([0, len(times)])
    return system._replace(
        flow=system.flow._replace(inputs=inputs, times=times, run=run, begins=begins)
    )
