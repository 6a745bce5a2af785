"""Whether the plant changed in mid-log, by the largest score test (Andrews, Econometrica 61, 1993).

With s and I the score and the information of the first part, and J that of the rest, a change of θ
between them would gain half of sᵀ (I⁻¹ + J⁻¹) s in log L.
"""

import numpy as np
from scipy.special import chdtrc

from sysid.common.policy import POLICY
from sysid.estimate.likelihood import Likelihood
from sysid.model.parameters import Parameters

_LEAST = 1e-9  # relative information, below which a direction is only a change of basis


def turning_point(likelihood: Likelihood, at: Parameters) -> int | None:
    """The edge of a block near which it changed, if it clearly did."""
    derivatives = likelihood.derivatives(at)
    if not (derivatives.cheap and np.isfinite(derivatives.gradient).all()):
        return None
    ends, scores, informations = derivatives.by_blocks(POLICY.blocks)
    own = derivatives.place[: likelihood.plant.free.sum()]
    scores, informations = scores[:, own].cumsum(0), informations[:, own][:, :, own].cumsum(0)
    if not (len(own) and np.isfinite(informations[-1]).all()):
        return None
    # In coordinates where the whole log's information is the identity.
    sizes, axes = np.linalg.eigh(informations[-1])
    axes = axes[:, (kept := sizes > _LEAST * sizes.max())] / np.sqrt(sizes[kept])
    scores, shares = scores @ axes, axes.T @ informations @ axes
    bridges, spreads = scores - shares @ scores[-1], shares - shares @ shares
    weighted = np.linalg.solve(spreads + np.sqrt(_LEAST) * np.eye(kept.sum()), bridges[..., None])
    statistics = np.sum(bridges * weighted[..., 0], axis=1)
    clear = chdtrc(kept.sum(), statistics.max()) * (len(ends) - 1) < POLICY.false_alarm
    return int(ends[statistics.argmax()]) if clear else None
