"""The one objective of every fit: −log of the posterior, which is the likelihood times the prior
of the parameters' table."""

from dataclasses import replace

import numpy as np

from sysid.common.checks import Array
from sysid.estimate.likelihood import Likelihood
from sysid.estimate.objective import Quadratic
from sysid.estimate.scoring import Scoring
from sysid.model.parameters import Parameters


def negative_log_posterior(likelihood: Likelihood, at: Parameters) -> float:
    return likelihood.value(at) + likelihood.plant.table.prior_cost(at.theta)


class Posterior(Scoring):
    """The same as a function of `like.vector()`, for one descent."""

    def value(self, point: Array) -> float:
        table = self._likelihood.plant.table
        return super().value(point) + table.prior_cost(point[: len(table.least)])

    def quadratic(self, point: Array) -> Quadratic:
        model, table = super().quadratic(point), self._likelihood.plant.table
        count = len(table.least)
        gradient, curvature = np.zeros((2, len(point)))
        gradient[:count], curvature[:count] = table.prior_gradient(point[:count])
        return replace(model, gradient=model.gradient + gradient, stiffness=curvature)
