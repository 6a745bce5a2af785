"""Starts from the free fit: parameters whose frequency response is nearest to its own.

A response does not depend on the basis of the hidden states, and costs nothing for each row of the
log. So many starts take Levenberg–Marquardt steps on it together, as one stack.
"""

import numpy as np

from sysid.common.checks import Array
from sysid.likelihood.physical.plant import EquationPlant
from sysid.likelihood.system import System

_FREQUENCIES = 10
_ITERATIONS = 25
_STEP = 1e-6  # of a forward difference
_STRIDE = 1.0  # of θ in one step
_FAINT = 0.05  # of a sensor's peak response, below which the free fit knows little of it


def matched(plant: EquationPlant, free: System, thetas: Array, rows: int) -> Array:
    """Each of `thetas` moved towards the free fit of a run of so many rows; the nearest first."""
    angles = np.geomspace(np.pi / rows, np.pi / 2, _FREQUENCIES)
    z = np.exp(1j * angles + angles / 2)  # off the circle, where resonances are broad
    target, count = _response(free, z), thetas.shape[1]
    weights = 1 / (np.abs(target) + _FAINT * np.abs(target).max(axis=(0, 2), keepdims=True))

    def misses(points: Array) -> Array:
        stack = plant.noiseless(points)
        errors = ((_response(stack, z) - target) * weights).reshape(*points.shape[:-1], -1)
        return np.nan_to_num(np.arcsinh(np.concatenate([errors.real, errors.imag], -1)), nan=np.inf)

    here, damping = misses(thetas), np.ones(len(thetas))
    for _ in range(_ITERATIONS):
        slopes = (misses(thetas[:, None] + _STEP * np.eye(count)) - here[:, None]) / _STEP
        slopes[~np.isfinite(slopes)] = 0
        gram = slopes @ slopes.mT + damping[:, None, None] * np.eye(count)
        steps = np.nan_to_num(np.linalg.solve(gram, -slopes @ here[..., None])[..., 0])
        steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) / _STRIDE, 1)
        trials = np.clip(thetas + steps, plant.lower, plant.upper)
        there = misses(trials)
        better = (np.sum(there**2, axis=1) < np.sum(here**2, axis=1))[:, None]
        thetas, here = np.where(better, trials, thetas), np.where(better, there, here)
        damping = np.maximum(damping * np.where(better[:, 0], 0.3, 5), _STEP)
    return thetas[np.argsort(np.sum(here**2, axis=1))]


def _response(system: System, z: np.ndarray) -> np.ndarray:
    """C (zI − A)⁻¹ B + D, without the offset's column, with z on the third axis from the end."""
    A, B, C, D = (np.nan_to_num(matrix)[..., None, :, :] for matrix in system[:4])
    shifted = z[:, None, None] * np.eye(A.shape[-1]) - A
    return np.asarray(C @ np.linalg.solve(shifted, B[..., :-1]) + D[..., :-1])
