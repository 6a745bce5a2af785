"""How far an objective may be above a bound, and still be said to meet it."""

from sysid.common.checks import Array
from sysid.qcqp.problem import QCQP
from sysid.qcqp.proofs.rounding import ROUNDING, absolute
from sysid.qcqp.scaling import objective_size

_NEAR_ZERO = 1e-7  # an optimum of zero must still have a margin; it is less for a small objective


class Margin:
    def __init__(self, problem: QCQP, relative: float) -> None:
        self._problem, self._terms, self._relative = problem, absolute(problem), relative
        self._floor = _NEAR_ZERO * min(1.0, objective_size(problem) or 1.0)

    def meets(self, Y: Array, bound: float) -> bool:
        objective = self._problem._values(Y)[0]
        # A constant term must not widen the margin.
        size = min(abs(objective), abs(objective - self._problem._constant[0]))
        rounding = 2 * ROUNDING * self._terms._values(abs(Y))[0]  # of both sides
        return bool(
            objective - bound <= self._relative * size + self._floor + rounding < float("inf")
        )
