"""Which named parameters the log cannot determine or separate."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from sysid.common.checks import Array, Mask
from sysid.common.policy import POLICY
from sysid.data.names import listed
from sysid.estimate.refiner import Estimate
from sysid.model.parameter_table import ParameterTable
from sysid.uncertainty.covariance import SINGULAR, Uncertainty
from sysid.uncertainty.parameters import upright

_ROUNDING = 1e-3  # of θ, which an exact fit's errors are far below


def undetermined(names: Sequence[str], errors: Uncertainty) -> list[str]:
    """Those that trade against each other are named together."""
    lost = np.flatnonzero(errors.undetermined)
    together = (errors.covariance + errors.flat @ errors.flat.T / SINGULAR)[np.ix_(lost, lost)]
    sizes = np.sqrt(together.diagonal())
    count, labels = connected_components(
        np.abs(together) > POLICY.sizeable * np.outer(sizes, sizes)
    )
    return [
        f"The log cannot separate {listed(names[k] for k in group)}: it shows only a combination "
        "of them, such as a product or a ratio. Fix one with equal bounds (bounds, --known), "
        "write the combination as one parameter, or log a channel that tells them apart."
        if len(group) > 1
        else f"The log does not determine {names[group[0]]!r}: values far from this one fit as "
        "well. Excite that part of the plant, fix it with equal bounds (bounds, --known), or "
        "drop its term."
        for group in (lost[labels == label].tolist() for label in range(count))
    ]


def ambiguous(
    names: Sequence[str],
    coordinates: ParameterTable,
    ends: Sequence[Estimate],
    errors: Uncertainty,
    named: Mask,
) -> list[str]:
    """A second optimum that is about as likely, as when two time constants can swap."""
    best, apart = ends[0], POLICY.sigmas * errors.local + _ROUNDING
    for alternative in ends[1:]:
        tied = alternative.converged and alternative.value < best.value + POLICY.plausible
        differing = np.abs(upright(coordinates, alternative.theta, best.theta) - best.theta) > apart
        if tied and (differing := differing & named).any():
            values = coordinates.values(alternative.theta)
            others = ", ".join(
                f"{names[k]} = {values[k]:.4g}" for k in np.flatnonzero(differing).tolist()
            )
            return [f"Other values fit as well: {others}. Rule one set out with bounds (--bounds)."]
    return []


def bounded(names: Sequence[str], coordinates: ParameterTable, theta: Array) -> list[str]:
    ends = coordinates.least, coordinates.most
    held = np.isclose(coordinates.values(theta), ends, rtol=1e-9, atol=0).any(axis=0)
    held &= coordinates.least < coordinates.most
    return [
        f"A bound holds {listed(names[k] for k in np.flatnonzero(held).tolist())}: the samples "
        "alone suggest a value beyond it. The intervals of the other parameters do not allow for "
        "that."
    ] * bool(held.any())
