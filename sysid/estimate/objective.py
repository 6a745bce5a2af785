"""What an optimiser asks of an objective."""

from dataclasses import dataclass
from typing import Protocol

from sysid.common.checks import Array
from sysid.relaxation.arrow.iterative import Implicit


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The local model of an objective, and the limits within which a step may trust it."""

    gradient: Array
    information: Array | Implicit  # positive semidefinite, in place of the Hessian
    metric: Array  # the diagonal that damping adds multiples of
    lower: Array
    upper: Array
    stiffness: Array | float = 0.0  # a diagonal to add to the information


class Objective(Protocol):
    def value(self, point: Array) -> float:
        """A negative log-likelihood; infinite where it cannot be computed."""

    def quadratic(self, point: Array) -> Quadratic: ...
