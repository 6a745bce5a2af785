"""The slowest alias of a model that oscillates unseen between its samples."""

import numpy as np

from sysid.common.checks import Array
from sysid.posing.problem import Problem

_LASTING = 0.5  # a pole of smaller modulus dies out before its oscillation matters


def slowest_alias(problem: Problem, theta: Array) -> Array | None:
    """θ with such poles folded below the samples' Nyquist rate, or None if it has none.

    The alias has the same steady state and, over a typical gap, the same free response.
    """
    n = problem.n
    rows = np.flatnonzero(problem.sampled)
    gap = np.median(np.diff(rows)) if len(rows) > 1 else 1
    poles, modes = np.linalg.eig(np.nan_to_num(theta[:, :n]))
    unseen = (np.abs(np.angle(poles)) * gap > 1.01 * np.pi) & (np.abs(poles) > _LASTING)
    if not unseen.any():
        return None
    angles = np.where(poles.imag == 0, 0, np.angle(np.exp(1j * gap * np.angle(poles))) / gap)
    slow = np.abs(poles) * np.exp(1j * angles)
    # θ − [I 0] = (A − I)·[I, −gains], and only the first factor changes.
    shrink = (slow[unseen] - poles[unseen]) / (poles[unseen] - 1)
    change = (modes[:, unseen] * shrink) @ np.linalg.pinv(modes)[unseen]
    return problem.clip(theta + change.real @ (theta - np.eye(*theta.shape)))
