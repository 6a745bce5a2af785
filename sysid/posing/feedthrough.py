"""Feedthrough is a change of state.

With y = C x + D u, and D padded with zeros for the hidden states, x̃ = x + D u is measured as it is
and obeys x̃[t+1] = A x̃[t] + (B − A D) u[t] + D u[t+1] + offset. So the rounds and least squares
take u[t+1] for more inputs. Here θ = [A B D offset] is *folded* into [A (B − A D) D offset].
Without feedthrough all of these functions change nothing. They act on the last two axes.
"""

from dataclasses import replace

import numpy as np

from sysid.common.checks import Array
from sysid.posing.problem import Problem


def as_inputs(problem: Problem) -> Problem:
    """The problem in the folded θ. Limits on B are not linear in that, and are dropped."""
    if not problem.direct:
        return problem
    lower, upper = problem.lower.copy(), problem.upper.copy()
    lower[:, problem.of_B], upper[:, problem.of_B] = -np.inf, np.inf
    return replace(problem, lower=lower, upper=upper, direct=False)


def fold(problem: Problem, theta: Array, sign: int = 1) -> Array:
    if not problem.direct:
        return theta
    theta = theta.copy()
    theta[..., problem.of_B] -= sign * theta[..., : problem.n] @ theta[..., problem.of_D]
    return theta


def unfold(problem: Problem, theta: Array) -> Array:
    return fold(problem, theta, -1)


def fold_change(problem: Problem, theta: Array, change: Array, sign: int = 1) -> Array:
    """The derivative of `fold` at θ, or with a sign of −1 that of `unfold`."""
    if not problem.direct:
        return change
    n, D, change = problem.n, problem.of_D, change.copy()
    change[..., problem.of_B] -= sign * (
        change[..., :n] @ theta[:, D] + theta[:, :n] @ change[..., D]
    )
    return change


def unfold_gradient(problem: Problem, theta: Array, gradient: Array) -> Array:
    """The transpose of `fold_change`."""
    if not problem.direct:
        return gradient
    n, by_B, gradient = problem.n, gradient[..., problem.of_B], gradient.copy()
    gradient[..., :n] -= by_B @ theta[:, problem.of_D].T
    gradient[..., problem.of_D] -= theta[:, :n].T @ by_B
    return gradient


def feedthrough_part(problem: Problem, theta: Array) -> Array | float:
    """x̃ − x at each step."""
    return problem.drive[:, : problem.m] @ theta[:, problem.of_D].T if problem.direct else 0.0
