"""Choosing η: the search of Section 3.2."""

import math
import time
from collections.abc import Callable
from itertools import islice

import numpy as np

from sysid.common.checks import Array
from sysid.qcqp.derivatives import pencil
from sysid.qcqp.penalisation.loop import Round, rounds
from sysid.qcqp.penalisation.penalised import PenalisedRelaxation
from sysid.qcqp.problem import QCQP

_TRIAL_ROUNDS = 10
_REACH = 12  # rungs of the ladder on either side of the guess: four decades


def natural_eta(problem: QCQP, unit: float) -> float:
    """The η at which the penalty weighs about as much as the objective; 0 if that is constant."""
    only_objective = np.eye(1, len(problem._constant))[0]
    curvature = abs(pencil(problem, only_objective)).sum(axis=1).max()
    slope = abs(problem._linear[[0]].data).max(initial=0)
    return float(curvature + slope / unit) / 2


def search_eta(
    solver: PenalisedRelaxation, start: Array, guess: float, tight: Callable[[Round], bool]
) -> float:
    """The smallest η of the form {1, 2, 5}·10^β that gives a tight round among the first ten.

    Bisection assumes that a larger η is no less tight. If none in reach is, returns the guess.
    """

    def works(rung: int) -> bool:
        solver.eta = _ladder(rung)
        return any(map(tight, islice(rounds(solver, start), _TRIAL_ROUNDS)))

    # Gallop away from the guess until the answer changes, then bisect.
    first = near = round(3 * math.log10(guess))
    direction = -1 if works(first) else 1
    for distance in (1, 3, 6, _REACH):
        far = first + direction * distance
        if time.perf_counter() > solver.deadline:
            return _ladder(near)
        if works(far) == (direction == 1):
            break
        near = far
    else:
        return _ladder(far if direction == -1 else first)
    fails, succeeds = sorted((near, far))
    while succeeds - fails > 1:
        middle = (fails + succeeds) // 2
        fails, succeeds = (fails, middle) if works(middle) else (middle, succeeds)
    return _ladder(succeeds)


def _ladder(rung: int) -> float:
    """…, 0.5, 1, 2, 5, 10, …, with 1 at rung 0."""
    return float(f"{(1, 2, 5)[rung % 3]}e{rung // 3}")
