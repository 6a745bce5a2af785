"""Weak duality: a bound from approximate multipliers that does not rest on their accuracy.

With τ ≥ 0 on the inequalities, L = Σ τ_k q_k is at most τ₀q₀ at every feasible point. So the least
value of L over the box is a bound; and with τ₀ = 0, a positive one shows that no point is feasible.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from sysid.common.checks import Array, Mask
from sysid.qcqp.derivatives import gradient, pencil, symmetric
from sysid.qcqp.problem import QCQP
from sysid.qcqp.proofs.repair import repaired
from sysid.qcqp.proofs.rounding import ROUNDING, absolute, cancelled
from sysid.qcqp.scaling import nearest_origin

_SHIFTS = 10.0 ** np.arange(-15, 4.1, 0.5)  # of the largest curvature across the box
_HAIR = 1e-12  # of the same: far above rounding, and far below what a gap can show
_ADRIFT = 1e3  # times the rest of a centre: the most of it that may lie in the null space


def proved_bound(
    problem: QCQP, multipliers: Array, centre: Array, of_box: Array | float = 0.0
) -> float:
    """A lower bound on the minimised function, or −∞.

    `centre` is a guess of where L is least. It may be rough if the box's multipliers are given too.
    """
    return _least(_Lagrangian.least, problem, np.append(1.0, multipliers), centre, of_box)


def convex_bound(problem: QCQP, multipliers: Array, centre: Array) -> float:
    """The same where L is convex, and otherwise −∞, for a fraction of the work."""
    return _least(_Lagrangian.convex_least, problem, np.append(1.0, multipliers), centre)


def proves_infeasible(problem: QCQP, multipliers: Array, centre: Array) -> bool:
    return _least(_Lagrangian.least, problem, np.append(0.0, multipliers), centre) > 0


def _least(
    least: Callable[["_Lagrangian"], float],
    problem: QCQP,
    tau: Array,
    centre: Array,
    of_box: Array | float = 0.0,
) -> float:
    problem = problem._flat
    centre = np.clip(centre.reshape(-1, 1), problem._lower, problem._upper)
    tau = np.where(np.append(True, problem._equality), tau, np.maximum(tau, 0))
    with np.errstate(all="ignore"):
        value = least(_Lagrangian(problem, tau, centre, of_box))
        if value == -math.inf and not np.isfinite(problem._upper - problem._lower).all():
            tau, centre = repaired(problem, tau, centre)
            centres = centre, nearest_origin(problem)
            value = max(least(_Lagrangian(problem, tau, each, of_box)) for each in centres)
    return value


class _Lagrangian:
    """L(centre + d) = value + g·d + dᵀHd, in the entries that are not fixed."""

    def __init__(self, problem: QCQP, tau: Array, centre: Array, of_box: Array | float) -> None:
        sizes = absolute(problem)
        free = np.flatnonzero(problem._lower < problem._upper)
        self.below = (problem._lower - centre)[free, 0]
        self.above = (problem._upper - centre)[free, 0]
        self.centre = (centre - nearest_origin(problem))[free, 0]
        self.value = tau @ problem._values(centre)
        self.value -= ROUNDING * abs(tau) @ sizes._values(abs(centre))
        self.g_terms = gradient(sizes, abs(centre), abs(tau))[free, 0]
        self.g = cancelled(gradient(problem, centre, tau)[free, 0], self.g_terms)
        coefficients = cancelled(tau @ problem._quadratic, abs(tau) @ sizes._quadratic)
        self.H = symmetric(problem, coefficients)[free][:, free]
        self.H.eliminate_zeros()
        # Rounding in each entry of a row adds up to this much on its diagonal.
        self.entries = np.diff(self.H.indptr)
        self.penalty = ROUNDING * self.entries * pencil(sizes, abs(tau)).diagonal()[free]
        # Where L is straight, the slope itself is the best multiplier of the box.
        pushes = np.broadcast_to(of_box, len(centre))[free] * (self.entries > 0)
        self.value += self._to_bound(-pushes).sum()
        self.g += pushes

    def convex_least(self) -> float:
        """−∞ unless L is convex. A hair of a shift lets a singular L off the test of its slope."""
        least = self._shifted(np.zeros(len(self.g)))
        if least == -math.inf and self.unit_shift.any():
            return self._shifted(_HAIR * self.unit_shift)
        return least

    def least(self) -> float:
        """Make L convex by adding s·(y − lower)(y − upper) ≤ 0 for each curved entry with a box."""
        convex = self._shifted(np.zeros(len(self.g)))
        if not self.unit_shift.any():
            return convex
        needed = np.where(self.unit_shift > 0, -self.H.diagonal(), 0).clip(min=0)

        @cache
        def at(rung: int) -> float:
            return self._shifted(needed + _SHIFTS[rung] * self.unit_shift)

        # The value is concave in the shift, and −∞ until the shift is enough.
        rung, last = 0, len(_SHIFTS) - 1
        if convex == -math.inf:
            rung = bisect_left(range(last), True, key=lambda rung: at(rung) > -math.inf)
        while rung < last and at(rung + 1) > at(rung):
            rung += 1
        return max(convex, at(rung))

    @cached_property
    def unit_shift(self) -> Array:
        """The s that matches the largest curvature across the box."""
        widths = self.above - self.below
        boxed = np.isfinite(widths) & (self.entries > 0)
        if not boxed.any():
            return np.zeros(len(widths))
        across = sparse.diags_array(np.where(boxed, widths, 0))
        size = abs(across @ self.H @ across).max() or abs(across @ self.H).max()
        return np.where(boxed, size / widths**2, 0)

    def _shifted(self, shift: Array) -> float:
        if not np.isfinite([self.value, self.g_terms.sum(), self.penalty.sum(), shift.sum()]).all():
            return -math.inf
        below, above = (np.where(shift > 0, side, 0) for side in (self.below, self.above))
        value = self.value + shift @ (below * above)
        g = self.g - shift * (below + above)
        H = self.H + sparse.diags_array(shift)

        # A slope costs its worst in the box, or is left to the curvature. Without any, it must pay.
        curved, to_bound = self.entries > 0, self._to_bound(g)
        value += to_bound[~curved].sum()
        if not (curved.any() and value > -math.inf):
            return float(value) if value > -math.inf else -math.inf
        g, to_bound = g[curved], to_bound[curved]
        H, penalty = H[curved][:, curved], self.penalty[curved]
        cheaper = -2 * H.diagonal() * to_bound <= g**2
        values = value + np.array([0, to_bound[cheaper].sum()])
        slopes = np.column_stack([g, np.where(cheaper, 0, g)])

        # H plus its penalty will do on one condition, and H less its penalty on none.
        least = -math.inf
        for sign in (1, -1):
            factor = _if_definite(H + sparse.diags_array(sign * penalty))
            if factor is None:
                break
            d = -factor.solve(slopes) / 2
            sound = (sign < 0) | self._level(factor, d, curved)
            least = np.fmax.reduce((values + (slopes * d).sum(axis=0) / 2)[sound], initial=least)
            if sound.all():
                break
        return float(least) if least < math.inf else -math.inf

    def _level(self, factor: SuperLU, steps: Array, curved: Mask) -> Mask:
        """Whether L is level along the null space of H, so that adding the penalty hid no slope.

        The slope that the penalty absorbs must be rounding. Far along the null space any slope is,
        so the centre must not lie there.
        """
        penalty, centre = self.penalty[curved], self.centre[curved]
        null = factor.solve(penalty * centre)
        near = penalty @ null**2 <= _ADRIFT**2 * (penalty @ (centre - null) ** 2)
        rounding = ROUNDING * (self.entries * self.g_terms)[curved]
        return np.asarray(near & (2 * penalty * abs(steps.T) <= rounding).all(axis=1))

    def _to_bound(self, g: Array) -> Array:
        """The least of each g·d in the box."""
        return np.where(g == 0, 0, g * np.where(g > 0, self.below, self.above))


def _if_definite(H: sparse.sparray) -> SuperLU | None:
    """The factors of H if it is positive definite, as its pivots in order tell."""
    if not (H.diagonal() > 0).all():
        return None
    try:
        lu = splu(
            sparse.csc_array(H),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # singular
        return None
    return lu if (lu.perm_r == lu.perm_c).all() and (lu.U.diagonal() > 0).all() else None
