"""L-BFGS on the likelihood, for models too large to compute the information at every step.

The plant gives the metric on θ, whose inverse should cost no more than a row of the filter.
Variances move on a log scale. A step costs one pass, and about a hundred reach the optimum.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from sysid.common.checks import Array
from sysid.common.pace import go_on
from sysid.estimate.derivatives import Derivatives
from sysid.estimate.likelihood import Likelihood
from sysid.model.parameters import Parameters

_PAIRS = 20  # of a step and the change of the gradient over it, that are kept
_LONGEST_LOG_STEP = 2.0
_HALVINGS = 12  # of a step, before the search gives up
_ARMIJO = 1e-4
_STALL_STEPS = 4
_STALL_GAIN = 0.02  # nats over so many steps, which is far inside the error bars


def lbfgs_descent(likelihood: Likelihood, start: Parameters, steps: int) -> Parameters:
    """Parameters near a local optimum, within their limits. Only scoring can tell that it is one.

    The disturbances must be independent.
    """
    size, plant = start.coefficients, likelihood.plant

    def moved(at: Parameters, step: Array) -> Parameters:
        theta = np.clip(
            at.theta + step[: at.theta.size].reshape(at.theta.shape), plant.lower, plant.upper
        )
        least = np.minimum(at.variances, at.floor)
        gains = at.law.ravel() + step[at.theta.size : size]
        variances = np.maximum(at.variances * np.exp(step[size:]), least)
        return at.at(np.concatenate([theta.ravel(), gains, variances]))

    def log_gradient(at: Parameters, here: Derivatives) -> Array:
        """With respect to the coefficients and the logarithms of the variances."""
        return here.gradient * np.append(np.ones(size), at.variances)

    at, here = start, likelihood.derivatives(start)
    pairs: deque[tuple[Array, Array]] = deque(maxlen=_PAIRS)
    recent_values = deque([np.inf], maxlen=_STALL_STEPS)
    for _ in range(steps):
        value, gradient = here.filtered.value, log_gradient(at, here)
        progressing = recent_values[0] - value > _STALL_GAIN
        if not (progressing and np.isfinite(gradient).all() and go_on()):
            break
        on_theta = plant.metric(likelihood.problem, here.smoothed)
        if on_theta is None:
            break
        recent_values.append(value)
        step = -_two_loops(pairs, _inverse_metric(likelihood, at, here, on_theta), gradient)
        step /= max(1, np.abs(step[size:]).max() / _LONGEST_LOG_STEP)
        for _ in range(_HALVINGS):
            trial = moved(at, step)
            there = likelihood.derivatives(trial)
            if there.filtered.value < value + _ARMIJO * gradient @ step:
                break
            step /= 2
        else:
            break
        change = log_gradient(trial, there) - gradient
        if step @ change > 0:
            pairs.append((step, change))
        at, here = trial, there
    return at


def _inverse_metric(
    likelihood: Likelihood, at: Parameters, here: Derivatives, on_theta: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    """Multiplies by the inverse of a block-diagonal approximation of the information. Its blocks
    are for θ, for the controller's gains, and for each variance."""
    smoothed, loop, size = here.smoothed, likelihood.loop, at.coefficients
    of_sensors = likelihood.sensing.by_sensor(smoothed.sample_information)
    of_states = smoothed.state_information[:, : likelihood.n]
    of_commands = smoothed.sample_information[:, likelihood.sensing.data.y.shape[1] :]
    squares = np.concatenate(
        [
            np.nansum(of_sensors**2, axis=0),
            np.nansum(of_states**2, axis=0),
            np.zeros(len(at.wander)),
            np.resize(np.sum(of_commands**2, axis=0), len(at.dither)),
        ]
    )
    curvature = squares / 2 * at.variances**2
    # On a log scale the gradient itself adds to the curvature, and rules it near zero.
    curvature = 1 + np.maximum(curvature, np.abs(here.gradient[size:] * at.variances))
    on_gains = (
        loop.metric(likelihood.system(at), at, smoothed.states, of_commands) if loop else np.copy
    )

    def solve(vector: Array) -> Array:
        theta, gains, variances = np.split(vector, [at.theta.size, size])
        return np.concatenate([on_theta(theta), on_gains(gains), variances / curvature])

    return solve


def _two_loops(
    pairs: deque[tuple[Array, Array]], solve: Callable[[Array], Array], gradient: Array
) -> Array:
    """The inverse of BFGS's matrix times the gradient, by Nocedal's recursion."""
    weights = []
    for step, change in reversed(pairs):
        weights.append(step @ gradient / (step @ change))
        gradient = gradient - weights[-1] * change
    result = solve(gradient)
    if pairs:
        step, change = pairs[-1]
        result *= step @ change / (change @ solve(change))
    for (step, change), weight in zip(pairs, reversed(weights), strict=True):
        result += step * (weight - change @ result / (step @ change))
    return result
