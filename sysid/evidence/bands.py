"""The smoothed states, and how far to trust them."""

import numpy as np

from sysid.common.checks import Array
from sysid.likelihood.likelihood import Likelihood
from sysid.likelihood.parameters import Parameters


def smoothed_states(likelihood: Likelihood, at: Parameters, leverage: float) -> tuple[Array, Array]:
    """The mean and variance of each state, given every sample.

    An estimated θ adds to a prediction's variance, on average, its `leverage` (unknowns over
    equations) times the innovations' variance. Hidden states get no such allowance.
    """
    problem = likelihood.problem
    smoothed = likelihood.smooth(at, np.eye(problem.n))
    variances, spreads = smoothed.variances, likelihood.filter(at).variances
    for k in np.flatnonzero(~problem.unknown.all(axis=0)):
        seen = ~problem.unknown[:, k]
        variances[:, k] += min(leverage, 1) * np.median(spreads[seen, k])
        variances[seen, k] = np.minimum(variances[seen, k], at.r[k])
    return smoothed.states, variances
