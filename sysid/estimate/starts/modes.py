"""A start built one mode at a time, from the gaps between complete rows.

If wᵀA = λwᵀ and bᵀ = wᵀB, then across a gap of g steps

    wᵀx[t+g] − λᵍ wᵀx[t] − Σ_j λ^(g−1−j) bᵀu[t+j] = 0.

For a fixed λ this is linear in (w, b), so the poles are the points of the complex plane where one
tall matrix M(λ) loses rank. That is a search in two dimensions, and a grid can do it globally.
Unlike a descent on A it cannot settle on the wrong root of Aᵍ, and as each row of M has its own
scale, a long gap does no harm.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import minimum_filter

from sysid.common.checks import Array
from sysid.posing.problem import Problem

Complex = NDArray[np.complex128]

_LONGEST_GAP = 64
_GAPS_PER_UNKNOWN = 6
_NEWTON_STEPS = 12


class _Gaps:
    """M(λ) = Σ_p λᵖ coefficients[p], with a row per gap and the columns of (b, w)."""

    def __init__(
        self, problem: Problem, starts: NDArray[np.intp], lengths: NDArray[np.intp]
    ) -> None:
        n, width = problem.n, problem.drive.shape[1]
        self.n = n
        self.lengths = lengths
        self.coefficients = np.zeros((lengths.max() + 1, len(starts), width + n))
        for row, (t, g) in enumerate(zip(starts, lengths, strict=True)):
            self.coefficients[:g, row, :width] = -problem.drive[t : t + g][::-1]
            self.coefficients[0, row, width:] = problem.samples[t + g]
            self.coefficients[g, row, width:] = -problem.samples[t]

    def matrices(self, poles: Complex, derivative: bool = False) -> Complex:
        """M or dM/dλ at each pole, with rows scaled to carry equal noise."""
        p = np.arange(len(self.coefficients))
        powers = poles[:, None] ** p
        noise = np.sqrt(np.cumsum(np.abs(powers) ** 2, axis=1))[:, self.lengths]
        if derivative:
            powers = p * np.roll(powers, 1, axis=1)
        flat = self.coefficients.reshape(len(p), -1)
        M = powers.real @ flat + 1j * (powers.imag @ flat)  # two real products cost half as much
        return M.reshape(len(poles), len(self.lengths), -1) / noise[:, :, None]

    def misfits(self, poles: Complex) -> tuple[Array, Complex, Complex]:
        """The least ‖M(λ)(b, w)‖ over ‖w‖ = 1 at each pole, its (b, w), and M(λ)."""
        M = self.matrices(poles)
        inverse = np.linalg.inv(_gram(M))[:, :, -self.n :]
        values, vectors = np.linalg.eigh(inverse[:, -self.n :])
        modes = (inverse @ vectors[:, :, -1:])[:, :, 0] / values[:, -1:]
        return values[:, -1] ** -0.5, modes, M

    def likely_poles(self) -> Complex:
        """The local minima of the misfit over the upper half-plane, some of them more than once."""
        # λᵍ turns once as the angle moves by 2π/g, which sets how fine the grid must be.
        spacing = min(0.12, 0.6 / float(np.median(self.lengths)))
        angles = np.linspace(0, np.pi, int(np.pi / spacing) + 1)
        radii = np.concatenate([np.arange(0.05, 0.6, 0.1), np.exp(np.arange(-0.5, 0.7, spacing))])
        grid = radii[:, None] * np.exp(1j * angles)
        misfit = np.array([self.misfits(ring)[0] for ring in grid])
        # Close poles share a valley, so the lowest points are seeds as well as the local minima.
        order = np.argsort(misfit, axis=None)
        seeds = (misfit <= minimum_filter(misfit, size=3, mode="mirror")).ravel()[order]
        seeds[: 12 * self.n + 1] = True
        poles = self._polished(grid.ravel()[order[seeds][: 40 * self.n]], spacing)
        return np.where(np.abs(poles.imag) < 1e-4, poles.real, poles.real + 1j * np.abs(poles.imag))

    def _polished(self, poles: Complex, reach: float) -> Complex:
        """Gauss–Newton on λ, with (b, w) eliminated."""
        poles = poles.copy()
        active = np.arange(len(poles))
        for _ in range(_NEWTON_STEPS):
            _, modes, M = self.misfits(poles[active])
            derivative = self.matrices(poles[active], derivative=True) @ modes[:, :, None]
            J = np.concatenate([M, derivative], axis=2)
            fixed = np.zeros((len(J), J.shape[2]), dtype=complex)
            fixed[:, -self.n - 1 : -1] = modes[:, -self.n :]
            # The least ‖J v‖ among v that keep w's component along its present direction.
            v = np.linalg.solve(_gram(J), fixed[:, :, None])[:, :, 0]
            step = v[:, -1] / np.sum(fixed.conj() * v, axis=1)
            poles[active] += step * reach / np.maximum(np.abs(step), reach)
            active = active[np.abs(step) > 1e-5]
            if not len(active):
                break
        return poles


def _gram(M: Complex) -> Complex:
    """MᴴM for a stack of matrices, nudged so that it can be inverted at a pole itself."""
    gram = M.conj().swapaxes(1, 2) @ M
    nudge = 1e-13 * np.trace(gram, axis1=1, axis2=2) + 1e-30
    return gram + nudge[:, None, None] * np.eye(M.shape[2])


def modal_start(problem: Problem) -> Array | None:
    """θ from the n modes that fit best, or None if the complete rows are too few, or too many."""
    n = problem.n
    rows = np.flatnonzero(problem.complete)
    same_run = np.diff(problem.run[rows]) == 0
    usable = same_run & (np.diff(rows) <= _LONGEST_GAP)
    starts, lengths = rows[:-1][usable], np.diff(rows)[usable]
    unknowns = problem.lower.shape[1]
    if len(starts) <= unknowns:
        return None
    order = np.argsort(lengths, kind="stable")[: _GAPS_PER_UNKNOWN * unknowns]
    if lengths[order].max() == 1:  # then the log is rich enough for any start
        return None
    gaps = _Gaps(problem, starts[order], lengths[order])

    poles = gaps.likely_poles()
    misfits, modes, _ = gaps.misfits(poles)

    # Each mode gives wᵀθ = (λwᵀ, bᵀ). Take the best ones whose directions are new.
    left, right = np.empty((0, n)), np.empty((0, unknowns))
    for i in np.argsort(misfits):
        b, w = modes[i, :-n], modes[i, -n:]
        phase = np.exp(-0.5j * np.angle(w @ w))
        parts = (np.real, np.imag) if poles[i].imag else (np.real,)
        widened = np.vstack([left, *(part(phase * w) for part in parts)])
        if len(widened) <= n and np.linalg.svd(widened, compute_uv=False)[-1] > 3e-3:
            left = widened
            right = np.vstack([right, *(part(phase * np.r_[poles[i] * w, b]) for part in parts)])
    identity = np.eye(n, unknowns)
    return identity + np.linalg.lstsq(left, right - left @ identity)[0]
