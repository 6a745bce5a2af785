"""Whether the plant changed in mid-log, by the largest score test (Andrews, Econometrica 61, 1993).

With s and I the score and the information of the first part, and J that of the rest, a change of θ
between them would gain half of sᵀ (I⁻¹ + J⁻¹) s in log L.
"""

import numpy as np
from scipy.special import chdtrc

from sysid.common.policy import POLICY
from sysid.estimate.derivatives import Derivatives
from sysid.estimate.likelihood import Likelihood

_LEAST = 1e-9  # relative information, below which a direction is only a change of basis


def change_point(likelihood: Likelihood, derivatives: Derivatives) -> int | None:
    """The edge of the block near which the plant changed, if it clearly did."""
    if not (derivatives.cheap and np.isfinite(derivatives.gradient).all()):
        return None
    ends, scores, informations = derivatives.by_blocks(POLICY.blocks)

    # Those of θ alone, from the first row to the end of each block.
    of_theta = derivatives.place[: likelihood.plant.free.sum()]
    scores = scores[:, of_theta].cumsum(axis=0)
    informations = informations[:, of_theta][:, :, of_theta].cumsum(axis=0)
    if not (len(of_theta) and np.isfinite(informations[-1]).all()):
        return None

    # In coordinates where the whole log's information is the identity.
    eigenvalues, axes = np.linalg.eigh(informations[-1])
    informed = eigenvalues > _LEAST * eigenvalues.max()
    dimensions = informed.sum()
    axes = axes[:, informed] / np.sqrt(eigenvalues[informed])
    scores = scores @ axes
    shares = axes.T @ informations @ axes

    # With no change, the running score is a Brownian bridge.
    bridges = scores - shares @ scores[-1]
    covariances = shares - shares @ shares + np.sqrt(_LEAST) * np.eye(dimensions)
    weighted = np.linalg.solve(covariances, bridges[..., None])[..., 0]
    statistics = np.sum(bridges * weighted, axis=1)
    p_value = chdtrc(dimensions, statistics.max()) * (len(ends) - 1)
    return int(ends[statistics.argmax()]) if p_value < POLICY.false_alarm else None
