"""A proof that a problem is unbounded: a feasible curve along which the objective falls for ever.

On a curve Y(t) = Σ_p C_p t^p every function is a sum of powers of t, and its leading coefficient
says where it goes.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.qcqp.explicit import with_bounds_as_constraints
from sysid.qcqp.problem import QCQP
from sysid.qcqp.proofs.rounding import absolute, cancelled

Curve = dict[int, Array]  # C_p by p

_STILL = 1e-6  # of the longest move: an entry that moved less is taken to have stayed


def proves_unbounded(
    problem: QCQP, near: Array, far: Array, units: Array, tolerance: float
) -> bool:
    """Try the curves suggested by two solutions in boxes of different sizes."""
    explicit = with_bounds_as_constraints(problem._flat)
    with np.errstate(all="ignore"):
        curves = _curves(near.ravel(), far.ravel(), np.broadcast_to(units, far.shape).ravel())
        return any(_escapes(explicit, curve, tolerance) for curve in curves)


def _curves(near: Array, far: Array, units: Array) -> Iterator[Curve]:
    """The ray through both points; then each entry as a power of t, as on x² = y or xy = 1."""
    moves = abs(far - near) / units
    moved: Mask = moves > _STILL * moves.max()
    yield {0: np.where(moved, near, far), 1: np.where(moved, far - near, 0)}
    growth = np.nan_to_num(np.log(abs(far / near)), posinf=0, neginf=0)
    powers = np.round(2 * growth / growth[np.argmax(moves)])
    if np.isfinite(powers).all():
        yield {int(p): np.where(powers == p, far, 0) for p in np.unique(powers)}


def _escapes(problem: QCQP, curve: Curve, tolerance: float) -> bool:
    series = _expanded(problem, curve)
    terms = _expanded(absolute(problem), {p: abs(C) for p, C in curve.items()})
    if not np.isfinite(list(terms.values())).all():
        return False
    leading, power = np.zeros(len(problem._constant)), np.zeros(len(problem._constant))
    varies = np.zeros(len(leading), dtype=bool)
    for p in sorted(series):
        coefficient = cancelled(series[p], terms[p])
        leading = np.where(coefficient, coefficient, leading)
        power = np.where(coefficient, p, power)
        varies |= (coefficient != 0) & (p != 0)
    equality = np.append(False, problem._equality)
    # A constraint that does not vary is judged as at any point. One that does gets no tolerance.
    misses = np.where(equality, abs(leading), leading)
    holds = np.where(varies, misses < 0, misses <= tolerance)
    return bool(power[0] > 0 and holds.all())


def _expanded(problem: QCQP, curve: Curve) -> dict[int, Array]:
    """Every function's coefficient of each power of t."""
    i, j = problem._pairs
    series: dict[int, Array] = defaultdict(lambda: np.zeros(len(problem._constant)))
    series[0] += problem._constant
    for p, C in curve.items():
        series[p] += problem._linear @ C
    for (p, C), (q, D) in product(curve.items(), repeat=2):
        series[p + q] += problem._quadratic @ (C[i] * D[j])
    return series
