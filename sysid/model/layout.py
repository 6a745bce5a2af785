"""The parameters of equations: their table, and which of them fills which of a program's values.

A program takes a row of values for each run: the parameters, the initial states, and each input's
value before the run. An entry of the table fills one column of those rows, for one run or for all.
"""

from dataclasses import replace

import numpy as np

from sysid.common.checks import Array, Index
from sysid.data.equations.binding import Binding
from sysid.model.parameter_table import LINEAR, LOGARITHM, SHARED, SINH, ParameterTable

_NONLINEAR_REACH = 70.0  # a factor before an exponential, as Arrhenius's, can lie very far out


class Layout:
    """With `incidental`, how each run began is estimated too: the initial states that the text
    leaves open, and the value that each delayed input had before."""

    def __init__(self, binding: Binding, delays: Index, runs: int, *, incidental: bool) -> None:
        self._binding = binding
        self.initial = slice(len(binding.parameters), len(binding.parameters) + len(binding.states))
        self.before = slice(self.initial.stop, self.initial.stop + len(binding.inputs))
        columns = dict(enumerate(binding.parameters))
        if incidental:
            columns |= self._how_runs_begin(delays)
        shared = set(binding.parameters) - set(binding.equations.per_run)
        entries = [
            (name if run == SHARED else f"{name}[{run}]", column, run)
            for column, name in columns.items()
            for run in ([SHARED] if name in shared else range(runs))
        ]
        self.names = [name for name, _, _ in entries]
        self.column, self.run = np.array([entry[1:] for entry in entries], np.intp).reshape(-1, 2).T
        self._entry_of = np.full((runs, self.before.stop), -1)
        for k, (_, column, run) in enumerate(entries):
            self._entry_of[slice(None) if run == SHARED else run, column] = k

    def _how_runs_begin(self, delays: Index) -> dict[int, str]:
        binding, columns = self._binding, {}
        for column, state in enumerate(binding.states, self.initial.start):
            if state not in binding.initial:
                columns[column] = f"{state}(0)"
        with_dead_time = {node.name for node in binding.late}
        for j, name in enumerate(binding.inputs):
            if (name in with_dead_time or delays[j]) and binding.holds[j] != "impulse":
                columns[self.before.start + j] = f"{name} before its run"
        return columns

    def rows(self, entries: Array) -> Array:
        """From values along the last axis. What no entry fills is NaN."""
        none = np.full((*entries.shape[:-1], 1), np.nan)
        return np.concatenate([entries, none], axis=-1)[..., self._entry_of]

    def entries(self, rows: Array) -> Array:
        return rows[self.run, self.column]

    def by_entry(self, of_parameters: np.ndarray, otherwise: float) -> np.ndarray:
        """A property of each parameter of the text, for its entries."""
        return np.append(of_parameters, otherwise)[np.minimum(self.column, len(of_parameters))]

    def table(self, sizes: Array, logged: Array | None = None) -> ParameterTable:
        """For entries of these sizes. `logged` has those that the log shows, such as a measured
        state's initial value, and NaN for the others."""
        binding, stated = self._binding, self._binding.equations
        bounds = [stated.bounds.get(name, (-np.inf, np.inf)) for name in binding.parameters]
        least, most = np.reshape(bounds, (-1, 2)).T
        guesses = np.array([stated.guess.get(name, np.nan) for name in binding.parameters])
        signs = np.where((most <= 0) | (guesses < 0), -1.0, 1.0)
        # Bounds on both sides of zero say that the sign is open.
        either_sign = (-np.inf < least) & (least < 0) & (most > 0)
        scales = binding.scales & ~either_sign & (least < most) & ~binding.lags
        least = np.where(binding.lags & np.isinf(least) & (most >= 0), 0, least)
        additive = np.where(binding.offsets | binding.lags, LINEAR, SINH)
        transform = self.by_entry(np.where(scales, LOGARITHM, additive), LINEAR)
        if not binding.linear:  # and then a hidden state may begin at any size
            state = self.column - self.initial.start
            transform[(len(binding.measured) <= state) & (state < len(binding.states))] = SINH

        logged = np.full(len(sizes), np.nan) if logged is None else logged
        table = ParameterTable(
            names=self.names,
            transform=transform,
            sizes=sizes * self.by_entry(signs, 1.0),
            origins=np.nan_to_num(logged),
            least=self.by_entry(least, -np.inf),
            most=self.by_entry(most, np.inf),
            # A fast state forgets its initial value, which could then be anything.
            has_prior=np.isfinite(logged),
            run=self.run,
            role=np.searchsorted(self.column, self.column),
            levels=transform == LINEAR,
            dead_times=self.by_entry(binding.lags, False),
            incidental=self.column >= self.initial.start,
        )
        return table if binding.linear else replace(table, reach=_NONLINEAR_REACH)
