"""Levenberg–Marquardt with bounds, for objectives measured in nats."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.pace import go_on
from sysid.common.symmetric import solve
from sysid.estimate.objective import Objective, Quadratic
from sysid.relaxation.arrow.iterative import Implicit

_FIRST_DAMPING = 1e-3
_LEAST_DAMPING = 1e-13
_MOST_DAMPING = 1e8
_INEXACT = 1e-2  # the residual left by conjugate gradients: a clean fit gains two digits a step

# Along a flat valley steps stay small for ever. A fifth of a nat is well inside the error bars.
CRAWL = (10, 0.2)  # steps, and the least that they must gain together


@dataclass(frozen=True, eq=False)
class Descent:
    point: Array
    value: float
    converged: bool


def descend(
    objective: Objective,
    start: Array,
    iterations: int,
    tolerance: float,
    *,
    good_enough: float = -np.inf,
    crawl: tuple[int, float] = CRAWL,
    roughness: float = 0.0,
) -> Descent:
    """Minimise until a step offers less than `tolerance` nats, or the value is good enough. A step
    that fails to gain less than the objective's `roughness` is no sign of more to come."""
    point, value = start, objective.value(start)
    if not np.isfinite(value):
        return Descent(point, np.inf, converged=False)
    trail, damping = deque([np.inf], maxlen=crawl[0]), _FIRST_DAMPING
    for _ in range(iterations):
        if value <= good_enough or trail[0] - value < crawl[1]:
            return Descent(point, value, converged=True)
        if not go_on():
            break
        trail.append(value)
        try:
            model = objective.quadratic(point)
        except np.linalg.LinAlgError:
            return Descent(point, value, converged=False)
        growth = 4.0
        while True:
            trial, promised = _damped_step(model, point, damping)
            reached = objective.value(trial) if promised > 0 else np.inf
            if reached < value or damping > _MOST_DAMPING or 0 <= promised < 0.01 * tolerance:
                break
            damping *= growth
            growth *= 2
        gained = value - reached
        if gained > 0:
            point, value = trial, reached
            damping *= 0.1 if gained > 0.7 * promised else 1 if gained > 0.25 * promised else 3
            damping = max(damping, _LEAST_DAMPING)
        if not gained > tolerance:
            # Heavy damping also makes steps small, so ask what a lightly damped one would offer.
            light = min(damping, 1e-6)
            settled = 0 <= (offered := _damped_step(model, point, light)[1]) < 100 * tolerance
            settled = settled or (not gained > 0 and 0 <= offered < roughness)
            if settled or not gained > 0:
                return Descent(point, value, converged=settled)
    return Descent(point, value, converged=value <= good_enough)


def _damped_step(model: Quadratic, point: Array, damping: float) -> tuple[Array, float]:
    """The trial point and the decrease that the model promises there; negative if there is none.

    This is a primal active-set pass: entries that run into a limit stay on it, and the rest adapt.
    """
    g, H = model.gradient, model.information
    below, above = model.lower - point, model.upper - point
    moving = (below < above) & ~((below >= 0) & (g > 0)) & ~((above <= 0) & (g < 0))
    step = np.zeros_like(point)
    while moving.any():
        pull = g + H @ (step * ~moving) if step.any() else g
        try:
            step[moving] = -_solve(
                H, model.stiffness + damping * model.metric, moving, pull[moving]
            )
        except np.linalg.LinAlgError:
            return point, -1.0
        blocked = (step < below) | (step > above)
        if not blocked.any():
            break
        step = np.clip(step, below, above)
        moving &= ~blocked
    promised = float(-step @ (g + (H @ step + model.stiffness * step) / 2))
    return np.clip(point + step, model.lower, model.upper), promised if promised >= 0 else -1.0


def _solve(H: Array | Implicit, diagonal: Array, moving: Mask, right: Array) -> Array:
    if isinstance(H, Implicit):
        return H.solver(diagonal, moving, _INEXACT)(right)
    return solve(H, diagonal, moving, right)
