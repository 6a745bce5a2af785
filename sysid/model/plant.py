"""A plant says how its coefficients θ become matrices, and how θ is best moved."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.policy import POLICY
from sysid.kernel.kalman import Smoothed
from sysid.kernel.system import System
from sysid.model.parameter_table import ParameterTable
from sysid.posing.problem import Problem

_WIDE = 10  # times the states' own variance: a prior that leaves one run's initial state to the log


class Plant(ABC):
    """All in the units of a scaled problem. θ must be smooth on a scale of 1."""

    table: ParameterTable  # of θ's entries, row by row
    lower: Array  # with `upper`, the limits on θ in this search; equal where an entry is held
    upper: Array
    prior: Array  # the variance of each run's initial state
    # Whether each entry of the matrices is a constant plus a multiple of one parameter. Their
    # Jacobian is then found once, and otherwise by differences at each point.
    copies = False
    varies = False  # whether its matrices differ from row to row, and so are in `System.varying`
    computed: Sequence[int] = ()  # the sensors whose readings such a plant gives
    held_basis = 0  # the entries that are held only to fix the basis of hidden states
    feeds_through = False  # an input acts on those at once

    @abstractmethod
    def system(self, theta: Array, Q: Array, R: Array) -> System:
        """Its inputs are the problem's `drive`."""

    def systems(self, thetas: Array, Qs: Array, Rs: Array) -> System:
        """For a stack of points."""
        return System.stacked(map(self.system, thetas, Qs, Rs))

    def linear(self, theta: Array, Q: Array, R: Array) -> System:
        """Its constant matrices over one step, or else those at the middle of the log."""
        return self.system(theta, Q, R)

    def on(self, problem: Problem) -> Self:
        """For other rows of the same log."""
        return self

    @property
    def free(self) -> Mask:
        return self.lower < self.upper

    def useless(self, theta: Array) -> Array:
        """For each entry, a standard error that says nothing of it."""
        return np.full(theta.shape, POLICY.undetermined_stderr)

    def gauge(self, theta: Array) -> Array | None:
        """Orthonormal columns of the changes that only redefine hidden states, if it knows them."""
        return None

    def metric(self, problem: Problem, smoothed: Smoothed) -> Callable[[Array], Array] | None:
        """A cheap and rough inverse of the information on θ, which a large model needs."""
        return None


class Entries(Plant):
    """θ is the matrix [[A B], [C D]] itself."""

    copies = True

    def __init__(self, matrix: Array, moving: Mask | bool, prior: Array) -> None:
        self.lower, self.upper = np.where(moving, -np.inf, matrix), np.where(moving, np.inf, matrix)
        self.table = ParameterTable.linear(self.lower.ravel(), self.upper.ravel())
        self.prior = prior

    def system(self, theta: Array, Q: Array, R: Array) -> System:
        return self.split(theta, Q, R, self.prior)

    @staticmethod
    def split(matrix: Array, Q: Array, R: Array, prior: Array) -> System:
        n = len(prior)
        return System(matrix[:n, :n], matrix[:n, n:], matrix[n:, :n], matrix[n:, n:], Q, R, prior)


def initial_variance(problem: Problem) -> Array:
    """The prior on each run's initial state, for a scaled problem.

    For one run it is so wide that the state is simply estimated. Over many short runs a wide prior
    would bias θ a little in each, so it narrows to the spread of the states themselves.
    """
    starts = np.flatnonzero(problem.first & problem.linked)
    squares = np.full(problem.n, 1 / problem.n)
    for k in range(problem.sensors):
        seen = np.flatnonzero(~problem.unknown[:, k])
        if len(seen) and len(starts):
            earliest = seen[np.minimum(np.searchsorted(seen, starts), len(seen) - 1)]
            squares[k] = max(squares[k], np.mean(problem.samples[earliest, k] ** 2))
    return widened(squares, len(starts))


def widened(squares: Array, runs: int) -> Array:
    return squares * (1 + _WIDE / max(runs, 1))
