"""Derivatives by central differences, with one step for all."""

from collections.abc import Callable

import numpy as np

from sysid.common.checks import Array

# For a function that is smooth on a scale of 1. Truncation and rounding then both leave 1e-10.
CENTRAL_STEP = 1e-5


def jacobian_of(function: Callable[[Array], Array], point: Array) -> Array:
    """A row for each entry of its value. The function maps a stack of points to a stack."""
    steps = CENTRAL_STEP * np.eye(len(point))
    stack = function(np.vstack([point, point + steps, point - steps]))
    ahead, behind = stack[1:].reshape(2, len(point), stack[0].size)
    return (ahead - behind).T / (2 * CENTRAL_STEP)
