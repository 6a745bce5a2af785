"""How far an objective may be above a bound, and still be said to meet it."""

from sysid.common.checks import Array
from sysid.qcqp.problem import QCQP
from sysid.qcqp.proofs.rounding import ROUNDING, absolute
from sysid.qcqp.scaling import objective_size

_NEAR_ZERO = 1e-7  # an optimum of zero must still have a margin; it is less for a small objective
_CANCELLING = 1e5  # times a constant: the terms that it may take to cancel it


class Margin:
    def __init__(self, problem: QCQP, relative: float) -> None:
        self._problem, self._terms, self._relative = problem, absolute(problem), relative
        self.floor = _NEAR_ZERO * min(1.0, objective_size(problem) or 1.0)

    def rounding(self, Y: Array) -> float:
        """The most by which the computed objective can be wrong."""
        return ROUNDING * float(self._terms._values(abs(Y))[0])

    def meets(self, Y: Array, bound: float) -> bool:
        objective, constant = self._problem._values(Y)[0], self._problem._constant[0]
        size = min(abs(objective), abs(objective - constant))  # a constant must not widen it
        # Both sides lose digits in cancelling a constant. Those lost to a far Y do not count.
        rounding = min(2 * self.rounding(Y), _CANCELLING * ROUNDING * abs(constant))
        return bool(objective - bound <= self._relative * size + self.floor + rounding)
