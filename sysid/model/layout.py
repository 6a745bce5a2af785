"""Which entry of θ fills which of a program's values.

A program takes a row of values for each run: the parameters, the first states, and each input's
value before the run. An entry fills one column of them, for one run or for all.
"""

import numpy as np

from sysid.common.checks import Array, Index, Mask
from sysid.data.equations.binding import Binding


class Layout:
    def __init__(self, binding: Binding, delays: Index, runs: int) -> None:
        late = {node.name for node in binding.late}
        inputs = zip(binding.inputs, binding.holds, delays, strict=True)
        columns = [
            *binding.parameters,
            *(None if x in binding.initial else f"{x}(0)" for x in binding.states),
            *(
                f"{u} before its run" if (u in late or steps) and hold != "impulse" else None
                for u, hold, steps in inputs
            ),
        ]
        shared = set(binding.parameters) - set(binding.equations.per_run)
        entries = [
            (name if run < 0 else f"{name}[{run}]", column, run)
            for column, name in enumerate(columns)
            if name
            for run in ([-1] if name in shared else range(runs))
        ]
        self.names = [name for name, _, _ in entries]
        self.column, self.run = np.array([one[1:] for one in entries], np.intp).reshape(-1, 2).T
        self.incidental: Mask = self.column >= len(binding.parameters)
        self.parts: Index = np.searchsorted(self.column, self.column)  # each column's first entry
        self._source = np.full((runs, len(columns)), -1)
        for k, (_, column, run) in enumerate(entries):
            self._source[run if run >= 0 else slice(None), column] = k

    def rows(self, entries: Array) -> Array:
        """From values along the last axis. What no entry fills is NaN."""
        none = np.full((*entries.shape[:-1], 1), np.nan)
        return np.concatenate([entries, none], axis=-1)[..., self._source]

    def entries(self, rows: Array) -> Array:
        return rows[self.run, self.column]

    def by_entry(self, of_parameters: np.ndarray, otherwise: float) -> np.ndarray:
        """A property of each parameter, for its entries."""
        return np.append(of_parameters, otherwise)[np.where(self.incidental, -1, self.column)]
