"""Mending multipliers for the entries of Y that have no box.

Along such an entry, a slope or a negative curvature of 1e-9 takes the Lagrangian to −∞, and a
solver's multipliers leave both. Nothing here needs to be trusted: `duality` checks the result.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sysid.common.checks import Array, Mask
from sysid.qcqp.derivatives import gradient, jacobian, pencil
from sysid.qcqp.problem import QCQP

_STEPS = 6  # Newton's method needs two, and each multiplier or slope that changes sign one more
_SHARE = 1e-4  # of a slope that the multipliers take where curvature could take it all
_RIDGE = 1e-12  # keeps the equations solvable where neither can
_SHORT = 1e-6  # of the centre: the longest step that only corrects a solver's error
_VANISHED = 1e-6  # a multiplier that a step shrinks to this fraction is on its way to zero


def repaired(problem: QCQP, tau: Array, centre: Array) -> tuple[Array, Array]:
    """Nearby multipliers of a vector problem, with τ₀ the same, and a centre where L is level."""
    if not np.isfinite(tau).all():
        return tau, centre
    open_ended = ~np.isfinite(problem._upper - problem._lower)[:, 0]
    tau = _without_saddles(problem, tau, open_ended)
    levelled = np.zeros_like(open_ended)
    for _ in range(_STEPS):
        g, H = gradient(problem, centre, tau)[:, 0], 2 * pencil(problem, tau)
        room = abs(np.where(g > 0, problem._lower.T, problem._upper.T)[0] - centre[:, 0])
        held = np.isfinite(room) & (H.diagonal() * room <= abs(g))  # by the bound downhill
        levelled |= open_ended & ~held
        at = np.flatnonzero(levelled)
        # Relative changes keep every sign, and do not depend on the units of the constraints.
        effects = sparse.diags_array(np.append(0, tau[1:])) @ jacobian(problem, centre)[:, at]
        d, change = _levelling(H[at][:, at], effects, g[at])
        factors = 1 + change
        kept = np.where(np.append(True, problem._equality), abs(factors), factors) > _VANISHED
        tau = np.where(kept, tau * factors, 0)
        # A long step would follow a true slope out to where it passes for rounding.
        if abs(d).max(initial=0) <= _SHORT * abs(centre).max():
            centre = centre + np.bincount(at, d, len(centre))[:, None]
    return tau, centre.clip(problem._lower, problem._upper)


def _without_saddles(problem: QCQP, tau: Array, open_ended: Mask) -> Array:
    """Drop each constraint with a quadratic term in an entry along which L does not curve up."""
    while True:
        flat = open_ended & (pencil(problem, tau).diagonal() <= 0)
        dropped = (abs(problem._quadratic) @ flat[problem._pairs].any(axis=0) > 0) & (tau != 0)
        dropped[0] = False
        if not dropped.any():
            return tau
        tau = np.where(dropped, 0, tau)


def _levelling(H: sparse.csr_array, K: sparse.csr_array, g: Array) -> tuple[Array, Array]:
    """A d and a small w for which g + Hd + Kᵀw = 0."""
    curvature, reach = abs(H.diagonal()), K.power(2).sum(axis=0)
    both = (curvature > 0) & (reach > 0)
    weight = np.sqrt(_SHARE * np.median(curvature[both] / reach[both])) if both.any() else 1.0
    diagonal = curvature + weight**2 * reach
    unit = sparse.diags_array(1 / np.sqrt(np.where(diagonal > 0, diagonal, 1)))
    H, K = unit @ H @ unit + _RIDGE * sparse.eye_array(len(g)), weight * K @ unit
    system = sparse.block_array([[H, K.T], [K, -sparse.eye_array(K.shape[0])]], format="csc")
    try:
        solved = splu(system).solve(np.append(-unit @ g, np.zeros(K.shape[0])))
    except RuntimeError:  # singular
        solved = np.zeros(system.shape[0])
    return unit @ solved[: len(g)], weight * solved[len(g) :]
