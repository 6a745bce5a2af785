"""A kind of plant only says how its coefficients become matrices."""

from typing import Protocol

import numpy as np

from sysid.common.checks import Array
from sysid.likelihood.system import System
from sysid.posing.problem import Problem

_WIDE = 10  # times the states' own variance: a prior that leaves one run's first state to the log


class Plant(Protocol):
    @property
    def lower(self) -> Array:
        """With `upper`, the limits on the coefficients; equal where one is known."""

    @property
    def upper(self) -> Array: ...

    @property
    def prior(self) -> Array:
        """The variance of each run's first state."""

    def system(self, theta: Array, Q: Array, R: Array) -> System:
        """Its inputs are the problem's `drive`."""


class FreePlant:
    """The coefficients are the entries of θ = [A B D offset], and the first states are measured."""

    def __init__(self, problem: Problem) -> None:
        self.lower, self.upper, self.prior = problem.lower, problem.upper, initial_variance(problem)
        self._problem, self._C = problem, np.eye(problem.sensors, problem.n)

    def system(self, theta: Array, Q: Array, R: Array) -> System:
        n, m, sensors = self._problem.n, self._problem.m, self._problem.sensors
        B, D = theta[:, n:].copy(), np.zeros((sensors, theta.shape[1] - n))
        if self._problem.direct:
            D[:, :m], B[:, m : 2 * m] = B[:sensors, m : 2 * m], 0
        return System(theta[:, :n], B, self._C, D, Q, R, self.prior)


def initial_variance(problem: Problem) -> Array:
    """The prior on each run's first state, for a scaled problem.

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
