"""When a sum of floating-point terms counts as zero."""

import numpy as np

from sysid.common.checks import Array
from sysid.qcqp.problem import QCQP

# Relative to the terms that were added, and never to other coefficients: a small coefficient that
# nothing cancels is not zero. So each proof is exact for data that differ by about this fraction.
ROUNDING = 16 * float(np.finfo(float).eps)


def cancelled(sums: Array, terms: Array) -> Array:
    """The sums, with zero for each that is only rounding. `terms` adds their absolute values."""
    return np.where(abs(sums) <= ROUNDING * terms, 0.0, sums)


def absolute(problem: QCQP) -> QCQP:
    """Whatever is computed from this problem at |Y| gives the terms of the same from the other."""
    return problem._with(
        _quadratic=abs(problem._quadratic),
        _linear=abs(problem._linear),
        _constant=abs(problem._constant),
    )
