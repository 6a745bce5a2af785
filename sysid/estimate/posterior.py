"""The one objective of every fit: −log of the posterior, which is the likelihood times the prior
of the parameters' table."""

from dataclasses import dataclass, replace

import numpy as np

from sysid.common.checks import Array
from sysid.estimate.likelihood import Likelihood
from sysid.estimate.objective import Objective, Quadratic
from sysid.model.parameter_table import ParameterTable
from sysid.model.parameters import Parameters


def negative_log_posterior(likelihood: Likelihood, at: Parameters) -> float:
    return likelihood.value(at) + likelihood.plant.table.prior_cost(at.theta)


@dataclass(frozen=True, eq=False)
class Posterior:
    """The same for one descent. The `likelihood` is an objective whose point begins with θ."""

    likelihood: Objective
    table: ParameterTable

    def value(self, point: Array) -> float:
        return self.likelihood.value(point) + self.table.prior_cost(point[: len(self.table)])

    def quadratic(self, point: Array) -> Quadratic:
        model, count = self.likelihood.quadratic(point), len(self.table)
        gradient, curvature = np.zeros((2, len(point)))
        gradient[:count], curvature[:count] = self.table.prior_gradient(point[:count])
        return replace(
            model, gradient=model.gradient + gradient, stiffness=model.stiffness + curvature
        )
