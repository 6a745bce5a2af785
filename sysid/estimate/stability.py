"""Stability as a constraint of the fit: a barrier that is infinite on the unit circle.

The barrier is φ(A) = −log det(I − A⊗A) = −Σ_ij log(1 − λ_i λ_j). Unlike the spectral radius it is
smooth where poles meet, and it does not depend on the basis or the units of the states.
"""

from dataclasses import dataclass, replace

import numpy as np

from sysid.common.checks import Array
from sysid.estimate.descent import descend
from sysid.estimate.objective import Objective, Quadratic
from sysid.model.modes import spectral_radius
from sysid.model.plant import Plant

RADIUS = 1 - 1e-6  # the margin keeps the poles inside through rounding and rescaling


@dataclass(frozen=True, eq=False)
class Stabilised:
    """An objective whose point starts with the entries of θ, plus weight·φ(A/radius)."""

    objective: Objective
    shape: tuple[int, ...]  # of θ
    weight: float
    radius: float = RADIUS

    def value(self, point: Array) -> float:
        poles = np.linalg.eigvals(self._A(point)).astype(complex)
        if np.abs(poles).max() >= 1:
            return np.inf
        barrier = -np.log(np.abs(1 - np.outer(poles, poles))).sum()
        return self.objective.value(point) + self.weight * float(barrier)

    def quadratic(self, point: Array) -> Quadratic:
        A = self._A(point)
        n = len(A)
        # From φ = Σ_k tr(Aᵏ)²/k, with R_j = λ_j (I − λ_j A)⁻¹ and Σ_k k Aᵏ⁻¹⊗Aᵏ⁻¹ = (I − A⊗A)⁻².
        poles = np.linalg.eigvals(A)[:, None, None]
        R = poles * np.linalg.inv(np.eye(n) - poles * A)
        series = np.linalg.inv(np.eye(n * n) - np.kron(A, A))
        hessian = np.einsum("jda,jbc->abcd", R, R, optimize=True).real
        hessian += (series @ series).reshape(n, n, n, n).transpose(2, 0, 3, 1)
        values, vectors = np.linalg.eigh(2 * hessian.reshape(n * n, n * n))
        convex = (vectors * np.maximum(values, 0)) @ vectors.T

        model = self.objective.quadratic(point)
        entries = self._entries().ravel()
        gradient = model.gradient.copy()
        information = np.array(model.information)
        gradient[entries] += self.weight / self.radius * 2 * R.sum(axis=0).real.T.ravel()
        information[np.ix_(entries, entries)] += self.weight / self.radius**2 * convex
        return replace(model, gradient=gradient, information=information)

    def _entries(self) -> np.ndarray:
        """The places of A's entries in the point."""
        n, d = self.shape
        return np.arange(n * d).reshape(n, d)[:, :n]

    def _A(self, point: Array) -> Array:
        return point[self._entries()] / self.radius


@dataclass(frozen=True, eq=False)
class _Near:
    """‖θ − anchor‖²/2 within the limits on θ."""

    anchor: Array
    plant: Plant

    def value(self, point: Array) -> float:
        return float(np.sum((point - self.anchor) ** 2) / 2)

    def quadratic(self, point: Array) -> Quadratic:
        ones = np.ones(len(point))
        limits = self.plant.lower.ravel(), self.plant.upper.ravel()
        return Quadratic(point - self.anchor, np.diag(ones), ones, *limits)


def stable_start(plant: Plant, theta: Array) -> Array | None:
    """A stable θ near this one and within the limits, or None if none is found.

    The barrier is put just outside the poles, pushes them in, and follows them.
    """
    for _ in range(100):
        radius = spectral_radius(theta)
        if radius < RADIUS:
            return theta
        near = _Near(theta.ravel(), plant)
        pushed = Stabilised(near, theta.shape, weight=0.01, radius=1.02 * radius)
        theta = descend(pushed, theta.ravel(), iterations=30, tolerance=1e-7).point
        theta = theta.reshape(plant.lower.shape)
        if spectral_radius(theta) > (1 - 1e-6) * radius:
            break
    return None
