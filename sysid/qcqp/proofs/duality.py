"""Weak duality: a bound from approximate multipliers that does not rest on their accuracy.

With τ ≥ 0 on the inequalities, L = Σ τ_k q_k is at most τ₀q₀ at every feasible point. So the least
value of L over the box is a bound; and with τ₀ = 0, a positive one shows that no point is feasible.
"""

import math
from bisect import bisect_left
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from sysid.common.checks import Array
from sysid.qcqp.derivatives import gradient, pencil, symmetric
from sysid.qcqp.problem import QCQP
from sysid.qcqp.proofs.repair import repaired
from sysid.qcqp.proofs.rounding import ROUNDING, absolute, cancelled
from sysid.qcqp.scaling import objective_size

_NEAR_ZERO = 1e-7
_SHIFTS = 10.0 ** np.arange(-15, 4.1, 0.5)  # of the largest curvature across the box


def proved_bound(problem: QCQP, multipliers: Array, centre: Array) -> float:
    """A lower bound on the minimised function, or −∞. `centre` is a guess of where L is least."""
    return _least_lagrangian(problem, np.append(1.0, multipliers), centre)


def proves_infeasible(problem: QCQP, multipliers: Array, centre: Array) -> bool:
    return _least_lagrangian(problem, np.append(0.0, multipliers), centre) > 0


def margin(problem: QCQP, Y: Array, relative: float) -> float:
    """How far the objective at Y may be above a bound, and still be said to meet it."""
    objective, constant = problem._values(Y)[0], problem._constant[0]
    # A constant term must not widen the margin, and an optimum of zero must still have one.
    size = min(abs(objective), abs(objective - constant))
    floor = _NEAR_ZERO * min(1.0, objective_size(problem) or 1.0)
    return float(relative * size + floor + 2 * ROUNDING * absolute(problem)._values(abs(Y))[0])


def _least_lagrangian(problem: QCQP, tau: Array, centre: Array) -> float:
    problem = problem._flat
    centre = np.clip(centre.reshape(-1, 1), problem._lower, problem._upper)
    tau = np.where(np.append(True, problem._equality), tau, np.maximum(tau, 0))
    with np.errstate(all="ignore"):
        least = _Lagrangian(problem, tau, centre).least()
        if least == -math.inf:
            least = _Lagrangian(problem, repaired(problem, tau, centre), centre).least()
    return least


class _Lagrangian:
    """L(centre + d) = value + g·d + dᵀHd, in the entries that are not fixed."""

    def __init__(self, problem: QCQP, tau: Array, centre: Array) -> None:
        sizes = absolute(problem)
        free = np.flatnonzero(problem._lower < problem._upper)
        self.below = (problem._lower - centre)[free, 0]
        self.above = (problem._upper - centre)[free, 0]
        self.value = tau @ problem._values(centre)
        self.value -= ROUNDING * abs(tau) @ sizes._values(abs(centre))
        self.g_terms = gradient(sizes, abs(centre), abs(tau))[free, 0]
        self.g = cancelled(gradient(problem, centre, tau)[free, 0], self.g_terms)
        coefficients = cancelled(tau @ problem._quadratic, abs(tau) @ sizes._quadratic)
        self.H = symmetric(problem, coefficients)[free][:, free]
        self.H.eliminate_zeros()
        # Rounding in each entry of a row adds up to this much on its diagonal.
        self.entries = np.diff(self.H.indptr)
        self.doubt = ROUNDING * self.entries * pencil(sizes, abs(tau)).diagonal()[free]

    def least(self) -> float:
        """If L is not convex, add s·(y − lower)(y − upper) ≤ 0 for each curved entry with a box."""
        if not np.isfinite([self.value, self.g_terms.sum(), self.doubt.sum()]).all():
            return -math.inf
        widths = self.above - self.below
        boxed = np.isfinite(widths) & (self.entries > 0)
        convex = self._shifted(np.zeros(len(widths)))
        if not boxed.any():
            return convex
        across = sparse.diags_array(np.where(boxed, widths, 0))
        size = abs(across @ self.H @ across).max() or abs(across @ self.H).max()

        @cache
        def at(rung: int) -> float:
            return self._shifted(np.where(boxed, size * _SHIFTS[rung] / widths**2, 0))

        # The value is concave in the shift, and −∞ until the shift is enough.
        last = len(_SHIFTS) - 1
        rung = 0
        if convex == -math.inf:
            rung = bisect_left(range(last), True, key=lambda rung: at(rung) > -math.inf)
        while rung < last and at(rung + 1) > at(rung):
            rung += 1
        return max(convex, at(rung))

    def _shifted(self, shift: Array) -> float:
        below, above = (np.where(shift > 0, side, 0) for side in (self.below, self.above))
        value = self.value + shift @ (below * above)
        g = self.g - shift * (below + above)
        H = self.H + sparse.diags_array(shift)

        # A slope is paid for at the bound that it points to, if the curvature cannot do it for less.
        to_bound = np.where(g == 0, 0, g * np.where(g > 0, self.below, self.above))
        curved = self.entries > 0
        paid = ~curved | (-2 * H.diagonal() * to_bound <= g**2)
        value += to_bound[paid].sum()
        if not (curved.any() and value > -math.inf):
            return float(value) if value > -math.inf else -math.inf
        g, H, doubt = np.where(paid, 0, g)[curved], H[curved][:, curved], self.doubt[curved]

        # A singular H will do only if g is in its range: the doubt must absorb no more than rounding.
        for sign in (1, -1):
            factor = _if_definite(H + sparse.diags_array(sign * doubt))
            if factor is None:
                break
            d = -factor.solve(g) / 2
            allowed = ROUNDING * (self.entries * self.g_terms)[curved]
            if sign < 0 or (2 * doubt * abs(d) <= allowed).all():
                least = float(value + g @ d / 2)
                return least if math.isfinite(least) else -math.inf
        return -math.inf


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
