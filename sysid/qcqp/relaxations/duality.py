"""Turning a solver's approximate multipliers into a bound that does not rest on its accuracy."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sysid.common.checks import Array
from sysid.qcqp.relaxations.conic import ConicProgram

_SHIFTS = 10.0 ** np.arange(-14, 3.1, 0.5)


def lagrangian_bound(
    program: ConicProgram, cost: Array, multipliers: Array, centre: Array, radii: Array
) -> float:
    """A lower bound on cost·z over the feasible Y, X = YYᵀ with ‖Y_i − centre_i‖ ≤ radii_i.

    On those points the cost is at least the Lagrangian L. Write Y = centre + radii·D, so that
    L = L₀ + 2⟨G, D⟩ + ⟨D, HD⟩ and ‖D‖² ≤ n. For any s ≥ 0 that makes H + sI positive definite,
    L ≥ L + s(‖D‖² − n) ≥ L₀ − ⟨G, (H + sI)⁻¹G⟩ − sn. Exact multipliers need no s.
    """
    at = program.lifting
    tau = np.where(program.equality, multipliers, np.maximum(multipliers, 0))
    slopes = cost + tau @ program.rows
    if not np.isfinite(slopes).all():
        return -math.inf
    i, j = np.append(at.rows, at.i), np.append(at.rows, at.j)
    half = sparse.csc_array((slopes[at.where_X(i, j)] / 2, (i, j)), shape=(at.n, at.n))
    A, B = half + half.T, slopes[: centre.size].reshape(centre.shape) / 2
    at_centre = float(tau @ program.offsets + np.vdot(centre, A @ centre + 2 * B))
    G = radii[:, None] * (A @ centre + B)
    H = sparse.diags_array(radii) @ A @ sparse.diags_array(radii)

    size = max(abs(H).max(), abs(G).max())
    if size == 0:
        return at_centre
    loss = math.inf
    for shift in size * _SHIFTS:
        if shift * at.n >= loss:
            break
        loss = min(loss, _inverse_form(H + shift * sparse.eye_array(at.n), G) + shift * at.n)
    return float(at_centre - loss)


def _inverse_form(H: sparse.sparray, G: Array) -> float:
    """⟨G, H⁻¹G⟩, or infinity unless H is positive definite: its pivots in order tell."""
    try:
        lu = splu(
            sparse.csc_array(H),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # singular
        return math.inf
    if (lu.perm_r != lu.perm_c).any() or not (lu.U.diagonal() > 0).all():
        return math.inf
    return float(np.vdot(G, lu.solve(G)))
