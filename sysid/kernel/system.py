"""The linear Gaussian model that the filter runs, and the data that it runs on.

    x[t+1] = A x[t] + B u[t] + N(0, Q)
      y[t] = C x[t] + D u[t] + N(0, diag R)

An offset is the column of B or D for an input that is always 1. Noise that sensors share is a state
with no memory.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array, Mask


class System(NamedTuple):
    """A gradient has the same fields, with each entry of Q counted on its own."""

    A: Array
    B: Array
    C: Array
    D: Array
    Q: Array
    R: Array
    prior: Array  # the variance of each state, about zero, wherever it is drawn afresh

    @classmethod
    def stacked(cls, systems: Iterable["System"]) -> "System":
        """Each matrix gains a first axis."""
        return cls(*map(np.array, zip(*systems, strict=True)))

    def vector(self) -> Array:
        return np.concatenate([matrix.ravel() for matrix in self])

    def contiguous(self) -> "System":
        """In the one memory layout that the loops are compiled for."""
        return System(*(np.array(matrix, dtype=float, order="C") for matrix in self))


class Observations(NamedTuple):
    y: Array  # (T, sensors), NaN where there is no sample
    u: Array  # (T, inputs)
    fresh: Mask  # (T, states): where a state forgets its past, as all do when a run begins

    def rows(self, rows: slice) -> "Observations":
        return Observations(self.y[rows], self.u[rows], self.fresh[rows])
