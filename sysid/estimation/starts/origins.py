"""The starting points, in the order they are tried. Each is computed only when asked for."""

from collections.abc import Collection, Iterator

import numpy as np

from sysid.common.checks import Array
from sysid.estimation.refinement.least_squares import LeastSquares
from sysid.estimation.starts.hidden import guesses
from sysid.estimation.starts.impulse import impulse_start
from sysid.estimation.starts.modes import modal_start
from sysid.estimation.starts.regression import interpolated, regress
from sysid.posing.direct import as_inputs, fold, unfold
from sysid.posing.problem import Problem
from sysid.posing.steadying import steadied
from sysid.relaxation.arrow.iterative import LARGE_BORDER
from sysid.relaxation.rounds import Rounds

Start = tuple[str, Array]

STARTS = ("relaxation", "interpolation", "identity", "modes", "impulse", "restart")
_HIDDEN_ROUNDS = 3  # from a guess of the hidden states, which one round hardly moves
_LATER_ROUNDS = (3, 8, 20)  # they recover plants whose one input nearly follows a state
_MOST_RESTARTS = 12
# Slow plants have A near I and fast ones near 0, so restarts scatter around both in turn.
_CENTRES_AND_SPREADS = ((1.0, 0.4), (0.0, 0.8))
_RESTART_BUDGET = 3000  # entries of θ, summed over the restarts


class Origins:
    """Where the first round is centred, and where the refinement starts from."""

    def __init__(self, whole: Problem, problem: Problem, given: Array | None) -> None:
        """`problem` is the part of the `whole` log that the rounds and the survey see."""
        self._whole = whole
        self._posed, self.problem = problem, as_inputs(steadied(problem))  # as the rounds see it
        self._given = None if given is None else fold(problem, given)
        self._guesses = list(guesses(self.problem)) if problem.hidden and given is None else []

    def centre(self) -> tuple[Array, Array] | None:
        """θ and the states, or None for the paper's A = I and x = 0."""
        if self._given is not None:
            return self._given, LeastSquares(self.problem).states(self._given)
        if self._guesses:
            states = self._guesses[0][1]
            return regress(self.problem, states), states
        return None

    def starts(self, rounds: Rounds, kinds: Collection[str]) -> Iterator[Start]:
        return ((name, unfold(self._posed, theta)) for name, theta in self._folded(rounds, kinds))

    def _folded(self, rounds: Rounds, kinds: Collection[str]) -> Iterator[Start]:
        if self._given is not None:
            yield "given", self._given
        elif self._guesses:
            yield "relaxation", rounds.advance(_HIDDEN_ROUNDS)
            yield from ((name, regress(self.problem, states)) for name, states in self._guesses)
        else:
            if "impulse" in kinds and (theta := closed_form(self._whole)) is not None:
                yield "impulse", theta
            yield from _measured_starts(self.problem, rounds, kinds)


def closed_form(problem: Problem) -> Array | None:
    """Only for a large model, which has so many minima that a round seldom leads to the best."""
    large = problem.lower.size > LARGE_BORDER
    return impulse_start(as_inputs(steadied(problem))) if large else None


def _measured_starts(problem: Problem, rounds: Rounds, kinds: Collection[str]) -> Iterator[Start]:
    identity = np.eye(*problem.lower.shape)
    if "relaxation" in kinds:
        yield "relaxation", rounds.advance(1)
    if "interpolation" in kinds:
        yield "interpolation", regress(problem, interpolated(problem))
    if "modes" in kinds and (theta := modal_start(problem)) is not None:
        yield "modes", theta
    if "identity" in kinds:
        yield "identity", identity
    for until in _LATER_ROUNDS if "relaxation" in kinds else ():
        if rounds.status is None:
            yield "relaxation", rounds.advance(until)
    rng = np.random.default_rng(0)
    restarts = min(_MOST_RESTARTS, _RESTART_BUDGET // problem.lower.size - 1)
    for attempt in range(restarts if "restart" in kinds else 0):
        centre, spread = _CENTRES_AND_SPREADS[attempt % 2]
        theta = centre * identity
        theta[:, : problem.n] += rng.normal(0, spread / np.sqrt(problem.n), (problem.n, problem.n))
        yield "restart", theta
