"""The sequential loop of Algorithms 1 and 2, over anything that can solve one round."""

import time
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Protocol

from sysid.common.checks import Array


@dataclass(frozen=True, eq=False)
class Round:
    """The optimum (Y, X) of the penalised relaxation (2) around one centre Y̌."""

    Y: Array
    objective: float  # (2a): the relaxed objective plus the weighted penalty
    gap: float  # tr(X − YYᵀ) over the lifted rows; zero when the round is tight, see (50)
    failure: str = ""  # why the round was not solved; empty when it was
    seconds: float = 0.0


class RoundSolver(Protocol):
    def solve(self, centre: Array) -> Round:
        """Solve (2) with Y̌ = centre. The penalty's weights belong to the solver."""


def rounds(
    solver: RoundSolver, start: Array, *, momentum: float = 0.0
) -> Generator[Round, None, None]:
    """Yield round after round, until one fails or the caller has seen enough.

    With no momentum this is Algorithm 1. A positive one extrapolates from the last two solutions.
    A negative one is (14) as printed with λ = −momentum, which steps back towards the last centre.
    """
    centre = start
    previous: Array | None = None
    while True:
        began = time.perf_counter()
        result = solver.solve(centre)
        yield replace(result, seconds=time.perf_counter() - began)
        if result.failure:
            return
        behind = centre if momentum < 0 else previous
        # The start is a guess, not a solution, so the first step gives no direction to follow.
        centre = result.Y if behind is None else result.Y + momentum * (result.Y - behind)
        previous = result.Y
