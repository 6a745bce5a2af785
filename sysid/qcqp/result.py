"""What `sequential` and `solve` return, and the record of a run that it is made from."""

import math
import time
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sysid.common.checks import Array, positive_number
from sysid.qcqp.multipliers import completed
from sysid.qcqp.problem import QCQP
from sysid.qcqp.proofs.margin import Margin

if TYPE_CHECKING:
    import xarray

_CLOSED = 1e-5  # the relative distance from the bound within which a point is called optimal
_SAME = 1e-7  # the relative difference within which two objectives are equal
_INFEASIBLE = "The relaxation is infeasible, so the problem is."
_ONLY_NEARLY = (
    "This point is within the tolerance, but the relaxation finds that none is exactly feasible."
)


class Status(StrEnum):
    OPTIMAL = "optimal"  # feasible, and the bound shows that no point is better
    CONVERGED = "converged"  # feasible, and the method has stopped improving it
    FEASIBLE = "feasible"  # feasible, but the method was cut short
    NOT_FOUND = "not_found"  # no feasible point was found; one may still exist
    INFEASIBLE = "infeasible"  # proved: even the relaxation has no point
    UNBOUNDED = "unbounded"  # proved: the objective improves without end along a feasible curve


@dataclass(frozen=True, eq=False)
class Result:
    """The best feasible point found or, failing that, the least infeasible one.

    `objective` and `bound` are in the problem's own sense. `message` says why the run ended.
    `history` has objective, violation, gap, eta, seconds, elapsed and source over "round".

    `multipliers` has a τ_k for each constraint and `bound_multipliers` has Y's shape, such that
    ∇q₀ + Σ τ_k ∇q_k + bound_multipliers = 0, with −q₀ for q₀ when maximising. Both are None unless
    a descent or a round ended at Y, and Y is feasible. An inequality has τ_k ≥ 0, and a lower bound
    a negative multiplier. They are as accurate as Y is.
    """

    Y: Array = field(repr=False)
    objective: float
    violation: float
    bound: float
    status: Status
    message: str
    history: "xarray.Dataset" = field(repr=False)
    multipliers: Array | None = field(default=None, repr=False)
    bound_multipliers: Array | None = field(default=None, repr=False)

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
    rounding: float  # of the objective; far from zero it can exceed any true gain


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
        self.multipliers: Array | None = None
        self._margin = Margin(problem, _CLOSED)
        self._began = time.perf_counter()
        self.Y, self.best = start, self.judge(start, "start")

    def judge(self, Y: Array, source: str, gap: float = math.nan, eta: float = math.nan) -> Entry:
        with np.errstate(all="ignore"):
            objective, violation = float(self.problem._values(Y)[0]), self.problem.violation(Y)
            rounding = self._margin.rounding(Y)
        violation = violation if math.isfinite(rounding) else math.inf
        elapsed = time.perf_counter() - self._began
        return Entry(objective, violation, gap, eta, elapsed, source, rounding)

    def add(
        self,
        Y: Array,
        source: str,
        multipliers: Array | None,
        gap: float = math.nan,
        eta: float = math.nan,
    ) -> Entry:
        entry = self.judge(Y, source, gap, eta)
        self.entries.append(entry)
        if self._replaces_best(entry, multipliers):
            self.Y, self.best, self.multipliers = Y, entry, multipliers
        return entry

    def same(self, first: Entry, second: Entry) -> bool:
        """Whether both are feasible, and as good as each other to a solver's accuracy."""
        floor = self._margin.floor * _SAME / _CLOSED
        close = math.isclose(first.objective, second.objective, rel_tol=_SAME, abs_tol=floor)
        return close and self.feasible(first) and self.feasible(second)

    def improves(self, entry: Entry, on: Entry) -> bool:
        better = self.rank(entry) < self.rank(on) and not self.same(entry, on)
        return better and self.feasible(entry)

    def _replaces_best(self, entry: Entry, multipliers: Array | None) -> bool:
        """Between equals, multipliers count. A gain that is bought with violation does not."""
        if not self.same(entry, self.best):
            return self.rank(entry) <= self.rank(self.best)
        if (multipliers is None) != (self.multipliers is None):
            return multipliers is not None
        return entry.violation <= self.best.violation and entry.objective <= self.best.objective

    def rank(self, entry: Entry) -> tuple[float, float]:
        return 0.0 if self.feasible(entry) else entry.violation, entry.objective + entry.rounding

    @property
    def has_point(self) -> bool:
        return self.feasible(self.best)

    def feasible(self, entry: Entry) -> bool:
        return entry.violation <= self.tolerance

    def meets(self, bound: float, Y: Array | None = None) -> bool:
        """Whether Y, or the best point, is as good as a lower bound on the minimised function."""
        entry = self.best if Y is None else self.judge(Y, "")
        return self.feasible(entry) and self._margin.meets(self.Y if Y is None else Y, bound)

    def result(self, bound: float, status: Status, message: str) -> Result:
        """`status` applies if the best point is feasible and the lower `bound` does not meet it."""
        multipliers: tuple[Array | None, Array | None] = None, None
        if not self.has_point:
            status, message = Status.NOT_FOUND, f"No feasible point was found. {message}"
            if bound == math.inf:
                status, message = Status.INFEASIBLE, _INFEASIBLE
        else:
            if bound == math.inf:
                bound, message = -math.inf, f"{message} {_ONLY_NEARLY}".strip()
            # A point feasible to the tolerance can beat every exactly feasible one.
            bound = min(bound, self.best.objective)
            if self.meets(bound):
                status, message = Status.OPTIMAL, "The objective meets the bound."
            if self.multipliers is not None:
                multipliers = completed(self.problem, self.Y, self.multipliers, self.tolerance)
        sign = self.problem._sign
        return Result(
            self.Y.reshape(self.problem.shape).copy(),
            sign * self.best.objective,
            self.best.violation,
            sign * bound,
            status,
            message,
            self._history(),
            *multipliers,
        )

    def _history(self) -> "xarray.Dataset":
        import xarray

        columns = {
            name: np.array([entry[k] for entry in self.entries], dtype=kind)
            for k, (name, kind) in enumerate(Entry.__annotations__.items())
            if name != "rounding"
        }
        columns["objective"] *= self.problem._sign
        columns["seconds"] = np.diff(columns["elapsed"], prepend=0.0)
        return xarray.Dataset(
            {name: ("round", values) for name, values in columns.items()},
            coords={"round": np.arange(1, len(self.entries) + 1)},
        )
