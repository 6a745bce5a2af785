"""The lines of the scorecard, by name.

A line is a function of a seed and a clock. It makes one case, times the feature with the clock,
and gives a number or an array for each of its metrics.
"""

from collections.abc import Callable
from dataclasses import dataclass

FIRST_SEED = 900_000  # this and all above it are for the scorecard alone


@dataclass(frozen=True)
class Line:
    measure: Callable
    cases: int
    rows: int | None  # of each case, if the time is to be shown for one row


class Skipped(Exception):
    """The line cannot run here, for the reason given."""


LINES = {}


def line(*, cases, rows=None):
    def register(measure):
        LINES[measure.__name__] = Line(measure, cases, rows)
        return measure

    return register
