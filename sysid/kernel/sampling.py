"""A linear plant as its log sampled it: matrices for each row, and their derivatives.

Uneven times, holds, dead times, initial states and parameters that differ between runs all end
here, and the filter sees only

    x[t+1] = A[t] z[t] + forcing[t] + N(0, Q[t])        readings[t] = C[t] z[t] + feedthrough[t]
"""

from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array, Index
from sysid.kernel.discretisation import discretise
from sysid.kernel.frechet import Dual, discretise_duals
from sysid.kernel.input_signal import STEP_EVENT, input_signal
from sysid.kernel.interpolation import add_interpolated, interpolation
from sysid.kernel.system import LinearModel, Observations


class RowMatrices(NamedTuple):
    """Each has a first axis for the rows. Derivatives have a last one for the parameters."""

    A: Array
    forcing: Array
    Q: Array
    C: Array
    feedthrough: Array
    initial: Array


class PlantSlopes(NamedTuple):
    """The derivatives of a `LinearModel` and of its disturbances' intensity, along the last axis.
    Those of A, C and W are only in the first parameters, which shape the filter's covariance."""

    A: Array
    B: Array
    C: Array
    D: Array
    initial: Array
    lags: Array
    W: Array


class Sampled:
    """The plant on some rows of its timeline. W is the intensity of its disturbances."""

    def __init__(
        self, plant: LinearModel, W: Array, data: Observations, slopes: PlantSlopes | None = None
    ) -> None:
        timeline, rows = plant.timeline, data.row
        self._plant, self._W, self._slopes = plant, W, slopes
        self._run = timeline.run[rows]
        moves = np.zeros(len(rows), dtype=bool)
        moves[:-1] = ~data.fresh[1:, 0]
        self.intervals = timeline.times[rows + moves] - timeline.times[rows]
        self.opens_run = rows == timeline.begins[self._run]
        self._signal = signal = input_signal(plant, rows, moves & (not plant.discrete))
        self._acting = np.ones((len(rows), len(plant.columns) + 1))
        self._acting[:, :-1] = signal.values
        if plant.discrete:
            return

        # Runs that share a plant share its exponentials.
        by_run = [plant.A, plant.B, *(slopes[:2] if slopes else ())]
        shared = len(plant.A) == 1 or all((part == part[0]).all() for part in by_run)
        self._plants = slice(1) if shared else slice(None)
        group = 0 * self._run if shared else self._run
        self._durations = interpolation(
            plant.A[self._plants, :, : len(W)],
            np.concatenate([group, group[signal.row]]),
            np.concatenate([self.intervals, signal.duration]),
        )
        self._tables = self._at_nodes()
        if slopes:
            self._slope_tables = self._slopes_at_nodes(slopes)

    def matrices(self) -> RowMatrices:
        plant, run, rows = self._plant, self._run, slice(0, len(self._run))
        if plant.discrete:
            A, Q = plant.A[run], np.tile(self._W, (len(run), 1, 1))
            forcing = np.einsum("tij,tj->ti", plant.B[run], self._acting)
        else:
            A, forcing, Q = self._interpolated(self._tables, rows)
        feedthrough = np.einsum("tij,tj->ti", plant.D[run], self._acting)
        return RowMatrices(A, forcing, Q, plant.C[run], feedthrough, plant.initial[run])

    def derivatives(self, rows: slice) -> RowMatrices:
        plant, slopes, run = self._plant, self._slopes, self._run[rows]
        assert slopes
        if plant.discrete:
            A, Q = slopes.A[run], np.tile(slopes.W, (len(run), 1, 1, 1))
            forcing = self._slopes_of_product(plant.B, slopes.B, rows)
        else:
            A, forcing, Q = self._interpolated(self._slope_tables, rows)
            for path in np.flatnonzero(slopes.lags.any(axis=(0, 2))).tolist():
                forcing += self._by_lag(path, rows)[:, :, None] * slopes.lags[run, path, None, :]
        feedthrough = self._slopes_of_product(plant.D, slopes.D, rows)
        return RowMatrices(A, forcing, Q, slopes.C[run], feedthrough, slopes.initial[run])

    def _slopes_of_product(self, matrix: Array, its_slopes: Array, rows: slice) -> Array:
        """Of a matrix times the delayed inputs at these rows."""
        assert self._slopes
        run = self._run[rows]
        by_matrix = np.einsum("tijp,tj->tip", its_slopes[run], self._acting[rows])
        by_lags = -matrix[run, :, :-1] * self._signal.rates[rows, None, :]
        return by_matrix + by_lags @ self._slopes.lags[run]

    def _at_nodes(self) -> "_Tables":
        plant, durations, n = self._plant, self._durations, len(self._W)
        A, B = plant.A[durations.groups], plant.B[durations.groups]
        step = discretise(A[:, :, :n], self._W, durations.nodes)
        transition = np.concatenate([step.Phi, step.held @ A[:, :, n:]], axis=2)
        responses = np.array([A[:, :, :n] @ step.Phi, step.Phi, step.held, step.ramped]) @ B
        return _Tables(transition, step.Q, np.ascontiguousarray(responses.transpose(0, 3, 1, 2)))

    def _slopes_at_nodes(self, slopes: PlantSlopes) -> "_Tables":
        """The responses are a matrix of A times B, and only the shaping parameters move A."""
        plant, durations, n = self._plant, self._durations, len(self._W)
        A, B, of_A, of_B = (part[self._plants] for part in (plant.A, plant.B, slopes.A, slopes.B))
        errors, groups = A.shape[2] - n, durations.groups
        shaping = of_A.shape[-1]

        def dual(value: Array, derivatives: Array) -> Dual:
            return Dual(value, np.ascontiguousarray(derivatives.mT))

        driving = dual(
            np.concatenate([A[:, :, n:], B], axis=2),
            np.concatenate([of_A[:, :, n:], np.zeros((*B.shape, shaping))], axis=2),
        )
        W = dual(np.tile(self._W, (len(A), 1, 1)), np.tile(slopes.W, (len(A), 1, 1, 1)))
        step = discretise_duals(
            dual(A[:, :, :n], of_A[:, :, :n]), driving, W, groups, durations.nodes
        )
        transition = np.concatenate([step.Phi.slopes, step.held.slopes[..., :errors]], axis=3)

        plain = discretise(A[groups, :, :n], self._W, durations.nodes)
        responses = np.zeros((4, len(groups), *of_B.shape[1:]))
        by_A = step.Phi @ driving[groups], step.held, step.ramped
        for kind, (matrix, moved) in enumerate(zip(plain[:3], by_A, strict=True), start=1):
            by_B = matrix @ of_B[groups].reshape(len(groups), n, -1)
            responses[kind] = by_B.reshape(responses.shape[1:])
            responses[kind, ..., :shaping] += moved.slopes[..., errors:].mT
        tables = transition.mT, step.Q.slopes.mT, responses.transpose(0, 3, 1, 2, 4)
        return _Tables._make(map(np.ascontiguousarray, tables))

    def _interpolated(self, tables: "_Tables", rows: slice) -> tuple[Array, Array, Array]:
        """A, the forcing and Q at these rows, or their derivatives."""
        count, own = rows.stop - rows.start, np.arange(rows.stop - rows.start)
        first, ones = self._durations.first[rows], np.ones(count)
        A, forcing, Q = (
            self._added(table, count, rows, first, ones, own)
            for table in (tables.transition, tables.responses[STEP_EVENT, -1], tables.Q)
        )
        events = self._events_in(rows)
        forcing += self._response(tables, rows, events, self._signal.kind[events])
        return A, forcing, Q

    def _by_lag(self, path: int, rows: slice) -> Array:
        """To delay a signal a little more is to subtract its derivative."""
        events = self._events_in(rows)
        events = events[(self._signal.path[events] == path) & ~self._signal.opening_step[events]]
        return -self._response(self._tables, rows, events, self._signal.kind[events] - 1)

    def _events_in(self, rows: slice) -> Index:
        return np.arange(*self._signal.row.searchsorted([rows.start, rows.stop]))

    def _response(self, tables: "_Tables", rows: slice, events: Index, kinds: Index) -> Array:
        """To these events, at the end of each of the rows."""
        signal, (_, columns, nodes, *shape) = self._signal, tables.responses.shape
        durations = len(self._run) + events
        first = (kinds * columns + signal.path[events]) * nodes + self._durations.first[durations]
        return self._added(
            tables.responses.reshape(-1, *shape),
            rows.stop - rows.start,
            durations,
            first,
            signal.amount[events],
            signal.row[events] - rows.start,
        )

    def _added(
        self,
        table: Array,
        count: int,
        durations: slice | Index,
        first: Index,
        amounts: Array,
        rows: Index,
    ) -> Array:
        totals = np.zeros((count, *table.shape[1:]))
        weights_of, weights = self._durations.weights_of[durations], self._durations.weights
        flat_table, flat_totals = table.reshape(len(table), -1), totals.reshape(count, -1)
        add_interpolated(flat_table, first, weights_of, weights, amounts, rows, flat_totals)
        return totals


class _Tables(NamedTuple):
    """For each node of the interpolation."""

    transition: Array
    Q: Array
    responses: Array  # (kind of event, column of B, node, state)
