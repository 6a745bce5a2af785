"""The linear Gaussian model that the filter runs, and the data that it runs on.

    x[t+1] = A x[t] + B u[t] + N(0, Q)
      y[t] = C x[t] + D u[t] + N(0, diag R)

An offset is the column of B or D for an input that is always 1. Noise that sensors share is a state
with no memory.

A plant whose matrices differ from row to row is held apart, as `System.varying`. Its n states come
first. Those for errors in the inputs follow, and together they are z. Then comes a state for each
sensor that the plant computes, which holds its reading. So C is constant whatever the plant is. The
plant's block of Q is then an intensity, and time counts steps of the model from the start of a run.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array, Index, Mask

MATRICES = 7
ALIKE = np.empty((0, 0, 2))  # the `noise` of samples that all have their sensor's
ZERO_ORDER, FIRST_ORDER, IMPULSE = range(3)  # holds: what an input does between its rows
SAME_TIME = 1e-10  # of a row's interval: times that differ only by rounding


class Timeline(NamedTuple):
    """The rows of all runs end to end, with the inputs in the log's units."""

    inputs: Array
    times: Array
    run: Index  # of each row
    begins: Index  # each run's first row, and then the number of rows


class LinearModel(NamedTuple):
    """dx/dt = A z + B [v, 1] with the readings C z + D [v, 1], for each run.

    An input reaches the plant along one or more *paths*, and v holds each path's delayed input.
    """

    A: Array  # (runs, n, z)
    B: Array  # (runs, n, paths + 1)
    C: Array  # (runs, readings, z)
    D: Array  # (runs, readings, paths + 1)
    initial: Array  # (runs, n)
    lags: Array  # (runs, paths)
    columns: Index  # each path's input; −1 for one that is 1 until its lag has passed, and then 0
    holds: Index  # of each path
    centres: Array  # what is taken off each path's input, unless that is an impulse
    known_initial: Mask  # the initial states that are exact, and not just the mean of the prior
    discrete: bool  # A z + B [v, 1] is the next state
    timeline: Timeline
    sensed: int = 0  # the states before this one move with time, and the rest from row to row


class OdeModel(NamedTuple):
    """dx/dt = f(z, v, t) on a tape. `integrator.py` names the sections and the columns."""

    code: Index
    sections: Index  # where each begins
    outputs_at: Index  # for each rate and reading: the registers of its value and its derivatives
    paths: Index  # a row for each delayed input that the plant uses
    impulse_gains: Index  # (paths, rates and readings): the registers of their derivatives
    initial: Index  # the registers of the initial states
    known_initial: Mask
    discrete: bool
    timeline: Timeline
    registers: Array  # for each run, before the code has run
    tolerance: float = 1e-5  # for a step's correction
    step_ends: Array = np.empty(0)  # of an earlier integration, which are then followed
    sensed: int = 0


_DIFFERENTIABLE = LinearModel._fields.index("columns")  # the fields before this one


class System(NamedTuple):
    """A gradient has the same fields, with each entry of Q counted on its own."""

    A: Array
    B: Array
    C: Array
    D: Array
    Q: Array
    R: Array
    prior: Array  # the variance of each state, about zero, wherever it is drawn afresh
    varying: LinearModel | OdeModel | None = None

    @classmethod
    def stacked(cls, systems: Iterable["System"]) -> "System":
        """Each of the `arrays` gains a first axis."""
        systems = list(systems)
        stacks = [np.array(alike) for alike in zip(*(one.arrays for one in systems), strict=True)]
        varying = systems[0].varying
        if isinstance(varying, LinearModel):
            varying = LinearModel._make([*stacks[MATRICES:], *varying[_DIFFERENTIABLE:]])
        return cls._make([*stacks[:MATRICES], varying])

    @property
    def matrices(self) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
        return self.A, self.B, self.C, self.D, self.Q, self.R, self.prior

    @property
    def arrays(self) -> tuple[Array, ...]:
        """All that a parameter can move: the matrices, and those of a varying linear plant."""
        if not isinstance(plant := self.varying, LinearModel):
            return self.matrices
        return *self.matrices, plant.A, plant.B, plant.C, plant.D, plant.initial, plant.lags

    def vector(self) -> Array:
        return np.concatenate([array.ravel() for array in self.arrays])

    def contiguous(self) -> "System":
        """In the one memory layout that the loops are compiled for."""
        matrices = [np.array(matrix, dtype=float, order="C") for matrix in self.matrices]
        return System._make([*matrices, self.varying])

    def on(self, timeline: Timeline) -> "System":
        """For other inputs and times."""
        if self.varying is None:
            return self
        return self._replace(varying=self.varying._replace(timeline=timeline))


class Observations(NamedTuple):
    y: Array  # (T, sensors), NaN where there is no sample
    u: Array  # (T, inputs)
    fresh: Mask  # (T, states): where a state forgets its past, as all do when a run begins
    noise: Array = ALIKE  # (T, sensors, 2): a sample's variance is R times one, plus the other
    row: Index = np.empty(0, np.intp)  # (T,): each one's place in the `Timeline`

    def rows(self, rows: slice | Index) -> "Observations":
        return Observations._make(series[rows] if len(series) else series for series in self)

    def variances(self, R: Array) -> Array:
        """Of the samples' noise."""
        return R * self.noise[..., 0] + self.noise[..., 1] if len(self.noise) else R

    @property
    def weights(self) -> Array | float:
        return self.noise[..., 0] if len(self.noise) else 1.0
