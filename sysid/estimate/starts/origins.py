"""The starting points, in the order they are tried. Each is computed only when asked for."""

from collections.abc import Collection, Iterator

import numpy as np

from sysid.common.checks import Array
from sysid.data.settings import Settings
from sysid.estimate.starts.hidden import guesses
from sysid.estimate.starts.impulse import impulse_start
from sysid.estimate.starts.least_squares import LeastSquares
from sysid.estimate.starts.modes import modal_start
from sysid.estimate.starts.regression import interpolated, regress
from sysid.posing.detrending import detrended
from sysid.posing.feedthrough import as_inputs, fold, unfold
from sysid.posing.problem import Problem
from sysid.posing.scaling import Scaling
from sysid.relaxation.arrow.iterative import LARGE_BORDER
from sysid.relaxation.rounds import Rounds

Start = tuple[str, Array]

STARTS = ("relaxation", "interpolation", "identity", "modes", "impulse", "restart")
_TIGHT_ROUNDS = 1e-7
_LOOSE_ROUNDS = 3e-2  # enough for a round that only gives a start
_LEAST_EQUATIONS = 2  # for each entry of θ; one more where conjugate gradients make them cheap
_MOST_EQUATIONS = 4000  # more change the minima too little to matter
_WORK = 2e8  # equations × entries², which is a Newton step's cost: about 20 ms
_MOST_ROWS = 8000  # however few samples they hold, since each row costs time too
_HIDDEN_ROUNDS = 3  # from a guess of the hidden states, which one round hardly moves
_LATER_ROUNDS = (3, 8, 20)  # they recover plants whose one input nearly follows a state
_MOST_RESTARTS = 12
# Slow plants have A near I and fast ones near 0, so restarts scatter around both in turn.
_CENTRES_AND_SPREADS = ((1.0, 0.4), (0.0, 0.8))
_RESTART_BUDGET = 3000  # entries of θ, summed over the restarts


class Origins:
    """The rounds of (57) and the other starts of a free model, perhaps on a part of the log."""

    def __init__(
        self,
        whole: Problem,
        scaling: Scaling,
        settings: Settings,
        given: Array | None,
    ) -> None:
        part = _portion(whole) if settings.refine else whole
        self._whole = whole
        self._most_rounds = settings.relaxation.max_rounds
        self.detrended = detrended(part)
        self.problem = as_inputs(self.detrended)  # as the rounds see it
        self._given = None if given is None else fold(part, given)
        self._guesses = list(guesses(self.problem)) if part.hidden and given is None else []
        self.rounds = Rounds(
            self.problem,
            scaling,
            settings.relaxation,
            centre=self._centre(),
            tolerance=_LOOSE_ROUNDS if settings.refine else _TIGHT_ROUNDS,
        )

    def last_round(self) -> Array:
        return unfold(self._whole, self.rounds.advance(self._most_rounds))

    def _centre(self) -> tuple[Array, Array] | None:
        """θ and the states, or None for the paper's A = I and x = 0."""
        if self._given is not None:
            return self._given, LeastSquares(self.problem).states(self._given)
        if self._guesses:
            states = self._guesses[0][1]
            return regress(self.problem, states), states
        return None

    def starts(self, kinds: Collection[str]) -> Iterator[Start]:
        folded = self._folded(self.rounds, kinds)
        return ((name, unfold(self._whole, theta)) for name, theta in folded)

    def _folded(self, rounds: Rounds, kinds: Collection[str]) -> Iterator[Start]:
        if self._given is not None:
            yield "given", self._given
        elif self._guesses:
            yield "relaxation", rounds.advance(_HIDDEN_ROUNDS)
            yield from ((name, regress(self.problem, states)) for name, states in self._guesses)
        else:
            theta = closed_form(self._whole) if "impulse" in kinds else None
            if theta is not None:
                yield "impulse", theta
            yield from _measured_starts(self.problem, rounds, kinds)


def regressions(problem: Problem) -> list[Start]:
    """The cheapest starts, which are enough to compare model structures."""
    simple = as_inputs(detrended(problem))
    paths = list(guesses(simple)) if problem.hidden else [("interpolation", interpolated(simple))]
    return [(name, unfold(problem, regress(simple, states))) for name, states in paths]


def _portion(problem: Problem) -> Problem:
    """All of a small log, and enough of a large one."""
    size = problem.lower.size
    in_most_rows = problem.equations * _MOST_ROWS / len(problem.samples)
    affordable = min(_WORK / size**2, in_most_rows, _MOST_EQUATIONS)
    per_entry = _LEAST_EQUATIONS + 1 if size > LARGE_BORDER else _LEAST_EQUATIONS
    return problem.portion(int(max(per_entry * size, affordable)))


def closed_form(problem: Problem) -> Array | None:
    """Only for a large model, which has so many minima that a round seldom leads to the best."""
    large = problem.lower.size > LARGE_BORDER
    return impulse_start(as_inputs(detrended(problem))) if large else None


def _measured_starts(problem: Problem, rounds: Rounds, kinds: Collection[str]) -> Iterator[Start]:
    """A large model's round costs as much as the rest of its fit, so the cheap starts go first."""
    large = problem.lower.size > LARGE_BORDER
    if "relaxation" in kinds and not large:
        yield "relaxation", rounds.advance(1)
    if "interpolation" in kinds:
        yield "interpolation", regress(problem, interpolated(problem))
    if "modes" in kinds:
        theta = modal_start(problem)
        if theta is not None:
            yield "modes", theta
    if "identity" in kinds:
        yield "identity", np.eye(*problem.lower.shape)
    if "relaxation" in kinds:
        stops = (1, *_LATER_ROUNDS) if large else _LATER_ROUNDS
        for until in stops:
            if rounds.status is None:
                yield "relaxation", rounds.advance(until)
    if "restart" in kinds:
        yield from _random_starts(problem)


def _random_starts(problem: Problem) -> Iterator[Start]:
    n = problem.n
    rng = np.random.default_rng(0)
    for attempt in range(min(_MOST_RESTARTS, _RESTART_BUDGET // problem.lower.size - 1)):
        centre, spread = _CENTRES_AND_SPREADS[attempt % 2]
        theta = centre * np.eye(*problem.lower.shape)
        theta[:, :n] += rng.normal(0, spread / np.sqrt(n), (n, n))
        yield "restart", theta
