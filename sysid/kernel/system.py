"""The linear Gaussian model that the filter runs, and the data that it runs on.

    x[t+1] = A x[t] + B u[t] + N(0, Q)
      y[t] = C x[t] + D u[t] + N(0, diag R)

An offset is the column of B or D for an input that is always 1. Noise that sensors share is a state
with no memory. With a `OdeModel`, the first states follow that and not A, B and Q.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array, Index, Mask

MATRICES = 7
ALIKE = np.empty((0, 0, 2))  # the `noise` of samples that all have their sensor's


class OdeModel(NamedTuple):
    """A plant on a tape, with the inputs of a whole log. Time counts steps from a run's start.

    Its n states are followed by those for errors in the inputs, which together are z, and then by
    one for each reading. The first block of Q is then an intensity. `flow.py` names the places.
    """

    code: Index
    sections: Index  # where each begins
    outputs_at: (
        Index  # registers, for each rate and reading: its value, its slopes in z, and in time
    )
    taps: Index  # a row for each input and lag that the plant uses
    impulse_gains: Index  # (taps, rates and readings): the registers of their slopes in each tap
    initial: Index  # the registers of the first states
    pinned: Mask  # those that hold exactly at a run's first row, and are not just the prior's mean
    discrete: bool  # the rates are the next states
    linear: bool  # in z and in time
    inputs: Array
    times: Array
    run: Index  # of each row
    begins: Index  # each run's first row, and then the number of rows
    registers: Array  # for each run, before the code has run
    tolerance: float = 1e-5  # for a step's correction
    step_ends: Array = np.empty(0)


class System(NamedTuple):
    """A gradient has the same fields, with each entry of Q counted on its own."""

    A: Array
    B: Array
    C: Array
    D: Array
    Q: Array
    R: Array
    prior: Array  # the variance of each state, about zero, wherever it is drawn afresh
    flow: OdeModel | None = None

    @classmethod
    def stacked(cls, systems: Iterable["System"]) -> "System":
        """Each matrix gains a first axis."""
        return cls._make(
            [*map(np.array, zip(*(one.matrices for one in systems), strict=True)), None]
        )

    @property
    def matrices(self) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
        return self.A, self.B, self.C, self.D, self.Q, self.R, self.prior

    def vector(self) -> Array:
        return np.concatenate([matrix.ravel() for matrix in self.matrices])

    def contiguous(self) -> "System":
        """In the one memory layout that the loops are compiled for."""
        return System._make(
            [*(np.array(M, dtype=float, order="C") for M in self.matrices), self.flow]
        )


class Observations(NamedTuple):
    y: Array  # (T, sensors), NaN where there is no sample
    u: Array  # (T, inputs)
    fresh: Mask  # (T, states): where a state forgets its past, as all do when a run begins
    noise: Array = ALIKE  # (T, sensors, 2): a sample's variance is R times one, plus the other
    row: Index = np.empty(0, np.intp)  # (T,): each one's place in a `OdeModel`

    def rows(self, rows: slice | Index) -> "Observations":
        return Observations._make(series[rows] if len(series) else series for series in self)

    def variances(self, R: Array) -> Array:
        """Of the samples' noise."""
        return R * self.noise[..., 0] + self.noise[..., 1] if len(self.noise) else R

    @property
    def weights(self) -> Array | float:
        return self.noise[..., 0] if len(self.noise) else 1.0
