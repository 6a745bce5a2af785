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

_MEMORY = 20
_LONGEST_LOG_STEP = 2.0
_HALVINGS = 12  # of a step, before the search gives up
_ARMIJO = 1e-4
_STALL_STEPS, _STALL_GAIN = 4, 0.02  # nats, which is far inside the error bars


def approach(likelihood: Likelihood, start: Parameters, steps: int) -> Parameters:
    """Parameters near a local optimum, within their limits. Only scoring can tell that it is one.

    The disturbances must be independent.
    """
    size, plant = start.coefficients, likelihood.plant

    def moved(at: Parameters, step: Array) -> Parameters:
        theta = np.clip(
            at.theta + step[: at.theta.size].reshape(at.theta.shape), plant.lower, plant.upper
        )
        least = np.minimum(at.variances, at.floor)
        law = at.law.ravel() + step[at.theta.size : size]
        variances = np.maximum(at.variances * np.exp(step[size:]), least)
        return at.at(np.concatenate([theta.ravel(), law, variances]))

    def slope(at: Parameters, here: Derivatives) -> Array:
        return here.gradient * np.append(np.ones(size), at.variances)

    at, here = start, likelihood.derivatives(start)
    pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    trail = deque([np.inf], maxlen=_STALL_STEPS)
    for _ in range(steps):
        value, gradient = here.filtered.value, slope(at, here)
        if not (trail[0] - value > _STALL_GAIN and np.isfinite(gradient).all() and go_on()):
            break
        if (on_theta := plant.metric(likelihood.problem, here.smoothed)) is None:
            break
        trail.append(value)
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
        change = slope(trial, there) - gradient
        if step @ change > 0:
            pairs.append((step, change))
        at, here = trial, there
    return at


def _inverse_metric(
    likelihood: Likelihood, at: Parameters, here: Derivatives, on_theta: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    smoothed, n, size, loop = here.smoothed, likelihood.n, at.coefficients, likelihood.loop
    kappa = likelihood.sensing.by_sensor(smoothed.sample_information)
    of_commands = smoothed.sample_information[:, likelihood.sensing.data.y.shape[1] :]
    squares = [np.nansum(x**2, axis=0) for x in (kappa, smoothed.state_information[:, :n])]
    squares += [np.zeros(len(at.wander)), np.resize(np.sum(of_commands**2, axis=0), len(at.dither))]
    curvature = np.concatenate(squares) / 2 * at.variances**2
    # On a log scale the slope itself adds to the curvature, and rules it near zero.
    curvature = 1 + np.maximum(curvature, np.abs(here.gradient[size:] * at.variances))
    on_law = (
        loop.metric(likelihood.system(at), at, smoothed.states, of_commands) if loop else np.copy
    )

    def solve(vector: Array) -> Array:
        theta, law, variances = np.split(vector, [at.theta.size, size])
        return np.concatenate([on_theta(theta), on_law(law), variances / curvature])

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
