"""What `sequential` and `solve` return, and the record of a run that it is made from."""

import math
import time
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sysid.common.checks import Array, positive_number
from sysid.qcqp.problem import QCQP
from sysid.qcqp.scaling import objective_size

if TYPE_CHECKING:
    import xarray

_CLOSED = 1e-5  # the relative distance from the bound within which a point is called optimal


class Status(StrEnum):
    OPTIMAL = "optimal"  # feasible, and the bound shows that no point is better
    CONVERGED = "converged"  # feasible, and the method has stopped improving it
    FEASIBLE = "feasible"  # feasible, but the method was cut short
    NOT_FOUND = "not_found"  # no feasible point was found; one may still exist
    INFEASIBLE = "infeasible"  # proved: even the relaxation has no point
    UNBOUNDED = "unbounded"  # the objective kept improving on feasible points of enormous size


@dataclass(frozen=True, eq=False)
class Result:
    """The best feasible point found or, failing that, the least infeasible one.

    `objective` and `bound` are in the problem's own sense. `message` says why the run ended.
    `history` has objective, violation, gap, eta, seconds, elapsed and source over "round".
    """

    Y: Array = field(repr=False)
    objective: float
    violation: float
    bound: float
    status: Status
    message: str
    history: "xarray.Dataset" = field(repr=False)

    @property
    def feasible(self) -> bool:
        return self.status not in (Status.NOT_FOUND, Status.INFEASIBLE)


class Entry(NamedTuple):
    objective: float  # of the minimised function
    violation: float
    gap: float
    eta: float
    elapsed: float
    source: str


def deadline_after(time_limit: float | None) -> float:
    """The reading of `time.perf_counter` at which to stop."""
    if time_limit is None or time_limit == math.inf:
        return math.inf
    return time.perf_counter() + positive_number("time_limit", time_limit)


class Ledger:
    """Judges every point of a run on the problem as it was given, and keeps the best."""

    def __init__(self, problem: QCQP, tolerance: float, start: Array) -> None:
        self.problem = problem
        self.tolerance = positive_number("tolerance", tolerance)
        self.entries: list[Entry] = []
        self._floor = 1e-7 * min(1.0, objective_size(problem) or 1.0)
        self._began = time.perf_counter()
        self.Y, self.best = start, self.judge(start, "start")

    def judge(self, Y: Array, source: str, gap: float = math.nan, eta: float = math.nan) -> Entry:
        with np.errstate(all="ignore"):
            objective, violation = float(self.problem._values(Y)[0]), self.problem.violation(Y)
        return Entry(objective, violation, gap, eta, time.perf_counter() - self._began, source)

    def add(self, Y: Array, source: str, gap: float = math.nan, eta: float = math.nan) -> Entry:
        entry = self.judge(Y, source, gap, eta)
        self.entries.append(entry)
        if self.rank(entry) <= self.rank(self.best):
            self.Y, self.best = Y, entry
        return entry

    def rank(self, entry: Entry) -> tuple[float, float]:
        return 0.0 if self.feasible(entry) else entry.violation, entry.objective

    def feasible(self, entry: Entry) -> bool:
        return entry.violation <= self.tolerance

    def meets(self, bound: float, Y: Array | None = None) -> bool:
        """Whether Y, or the best point, is as good as a lower bound on the minimised function."""
        entry = self.best if Y is None else self.judge(Y, "")
        objective = entry.objective
        # A constant term must not widen the margin, and an optimum of zero must still have one.
        size = min(abs(objective), abs(objective - self.problem._constant[0]))
        return self.feasible(entry) and objective - bound <= _CLOSED * size + self._floor

    def result(self, bound: float, status: Status, message: str) -> Result:
        """`status` applies if the best point is feasible and the lower `bound` does not meet it."""
        if bound == math.inf:
            status, message = Status.INFEASIBLE, "The relaxation is infeasible, so the problem is."
        elif not self.feasible(self.best):
            status, message = Status.NOT_FOUND, f"No feasible point was found. {message}"
        else:
            # A point feasible to the tolerance can beat every exactly feasible one.
            bound = min(bound, self.best.objective)
            if self.meets(bound):
                status, message = Status.OPTIMAL, "The objective meets the bound."
        sign = self.problem._sign
        return Result(
            self.Y.reshape(self.problem.shape).copy(),
            sign * self.best.objective,
            self.best.violation,
            sign * bound,
            status,
            message,
            self._history(),
        )

    def _history(self) -> "xarray.Dataset":
        import xarray

        columns = {
            name: np.array([entry[k] for entry in self.entries], dtype=kind)
            for k, (name, kind) in enumerate(Entry.__annotations__.items())
        }
        columns["objective"] *= self.problem._sign
        columns["seconds"] = np.diff(columns["elapsed"], prepend=0.0)
        return xarray.Dataset(
            {name: ("round", values) for name, values in columns.items()},
            coords={"round": np.arange(1, len(self.entries) + 1)},
        )
