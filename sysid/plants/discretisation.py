"""One step of dx = (A x + B u) dt + dw exactly, where w has the intensity W.

    Φ = e^A    held = ∫ e^{As} ds    ramped = ∫ e^{As} (1 − s) ds    Q = ∫ e^{As} W e^{Aᵀs} ds

over 0 ≤ s ≤ 1. Van Loan's block exponential (IEEE Trans. Automat. Control 23, 1978) holds e^{−A},
which overflows for a stiff plant. So the series are summed over a short step, and that is doubled.
"""

import math
from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array

_SHORT = 1 / 16  # the norm of A times the short step
_TERMS = 8  # Q's series falls as (1/8)^k/(k + 1)!, and so reaches rounding
_STIFFEST = 1e15  # beyond this norm nothing is left of the slow modes


class Step(NamedTuple):
    """x(1) = Φ x(0) + held·B u(0) + ramped·B (u(1) − u(0)) + N(0, Q), under a linear hold."""

    Phi: Array
    held: Array
    ramped: Array
    Q: Array


def discretise(A: Array, W: Array) -> Step:
    """On the last two axes. A plant that is not finite gives NaN."""
    norm = float(np.abs(A).sum(axis=-1).max())
    if not norm < _STIFFEST:
        return Step(*[np.full(A.shape, np.nan)] * 4)
    doublings = math.ceil(math.log2(max(norm / _SHORT, 1)))
    h, identity = 0.5**doublings, np.eye(A.shape[-1])

    ramped, Q = identity, W
    for k in range(_TERMS, 0, -1):  # Horner's rule
        moved = A @ Q
        ramped, Q = identity + A @ ramped * (h / (k + 2)), W + (moved + moved.mT) * (h / (k + 1))
    ramped, Q = ramped * (h * h / 2), Q * h
    held = h * identity + A @ ramped
    change = A @ held  # Φ − I, which keeps a slow mode's digits beside a fast one

    for _ in range(doublings):
        Phi, both = identity + change, 2 * identity + change
        ramped, held, Q = both @ ramped + h * held, both @ held, Q + Phi @ Q @ Phi.mT
        change, h = both @ change, 2 * h
    return Step(identity + change, held, ramped, (Q + Q.mT) / 2)
