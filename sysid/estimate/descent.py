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
_LIGHT_DAMPING = 1e-6
_PATIENCE = 4  # times what its last two steps gained, that a descent may yet gain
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
    needed: float = np.inf,
) -> Descent:
    """Minimise until a step offers less than `tolerance` nats, or the value is good enough.

    A failed step that promised less than the objective's `roughness` is no sign of more to come.
    A descent gives up, unconverged, if at its pace it would stay above a `needed` value.
    """
    point, value = start, objective.value(start)
    if not np.isfinite(value):
        return Descent(point, np.inf, converged=False)
    crawl_steps, crawl_gain = crawl
    recent_values = deque([np.inf], maxlen=crawl_steps)
    damping = _FIRST_DAMPING
    for _ in range(iterations):
        if value <= good_enough or recent_values[0] - value < crawl_gain:
            return Descent(point, value, converged=True)
        pace = recent_values[max(len(recent_values) - 2, 0)] - value  # over two steps
        if not go_on() or value - needed > _PATIENCE * pace:
            break
        recent_values.append(value)
        try:
            model = objective.quadratic(point)
        except np.linalg.LinAlgError:
            return Descent(point, value, converged=False)

        # Damp ever harder, until a step goes downhill or none is worth taking.
        growth = 4.0
        while True:
            trial, promised = _damped_step(model, point, damping)
            reached = objective.value(trial) if promised > 0 else np.inf
            if reached < value or damping > _MOST_DAMPING or 0 <= promised < 0.01 * tolerance:
                break
            damping *= growth
            growth *= 2

        gained = value - reached
        improved = gained > 0
        if improved:
            point, value = trial, reached
            damping = _next_damping(damping, gained, promised)
        if not gained > tolerance:
            # Heavy damping also makes steps small, so ask what a lightly damped one would offer.
            _, offered = _damped_step(model, point, min(damping, _LIGHT_DAMPING))
            negligible = 100 * tolerance if improved else max(100 * tolerance, roughness)
            settled = 0 <= offered < negligible
            if settled or not improved:
                return Descent(point, value, converged=settled)
    return Descent(point, value, converged=value <= good_enough)


def _next_damping(damping: float, gained: float, promised: float) -> float:
    """Less if the quadratic model predicted the gain well, and more if it did badly."""
    if gained > 0.7 * promised:
        damping *= 0.1
    elif not gained > 0.25 * promised:
        damping *= 3
    return max(damping, _LEAST_DAMPING)


def _damped_step(model: Quadratic, point: Array, damping: float) -> tuple[Array, float]:
    """The trial point and the decrease that the model promises there; negative if there is none.

    This is a primal active-set pass: entries that run into a limit stay on it, and the rest adapt.
    """
    g, H = model.gradient, model.information
    below, above = model.lower - point, model.upper - point
    moving = (below < above) & ~((below >= 0) & (g > 0)) & ~((above <= 0) & (g < 0))
    diagonal = model.stiffness + damping * model.metric
    step = np.zeros_like(point)
    while moving.any():
        gradient = g + H @ (step * ~moving) if step.any() else g
        try:
            step[moving] = -_solve(H, diagonal, moving, gradient[moving])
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
