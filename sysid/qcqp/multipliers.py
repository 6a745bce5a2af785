"""The multipliers of a point's binaries and bounds, which follow from those of its constraints."""

import numpy as np

from sysid.common.checks import Array
from sysid.qcqp.derivatives import gradient
from sysid.qcqp.problem import QCQP


def completed(problem: QCQP, Y: Array, tau: Array, tolerance: float) -> tuple[Array, Array]:
    """A multiplier for each constraint, and one for each entry: negative at a lower bound.

    Whatever `tau` holds for x² = x is replaced. Those and the bounds take up the slope left over.
    """
    binary = problem._binary
    own = len(problem._equality) - binary.sum()
    tau = np.where(problem._equality[:own], tau[:own], tau[:own].clip(min=0))
    left = -gradient(problem, Y, np.concatenate([[1], tau, np.zeros(binary.sum())]))
    limit = np.where(left < 0, problem._lower, problem._upper)
    held = (abs(Y - limit) <= tolerance * np.maximum(abs(Y), 1)) & ~binary[:, None]
    of_binaries = left[binary, 0] / (2 * Y[binary, 0].round() - 1)
    return np.append(tau, of_binaries), np.where(held, left, 0.0).reshape(problem.shape)
