"""Which named parameters the log cannot determine or separate."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from sysid.common.checks import Array, Mask
from sysid.common.policy import POLICY
from sysid.data.names import listed
from sysid.data.warning import FitWarning
from sysid.estimate.refiner import Estimate
from sysid.model.parameter_table import ParameterTable
from sysid.uncertainty.covariance import SINGULAR, Uncertainty
from sysid.uncertainty.parameters import upright

_ROUNDING = 1e-3  # of θ, which an exact fit's errors are far below


def undetermined(names: Sequence[str], errors: Uncertainty) -> list[FitWarning]:
    """A warning for each group of undetermined parameters that trade against each other."""
    indices = np.flatnonzero(errors.undetermined)
    covariance = errors.covariance + errors.flat @ errors.flat.T / SINGULAR
    covariance = covariance[np.ix_(indices, indices)]
    stderr = np.sqrt(covariance.diagonal())
    correlated = np.abs(covariance) > POLICY.parameter_correlation * np.outer(stderr, stderr)
    count, group_of = connected_components(correlated)
    return [
        _undetermined_group([names[k] for k in indices[group_of == group].tolist()])
        for group in range(count)
    ]


def _undetermined_group(names: Sequence[str]) -> FitWarning:
    if len(names) > 1:
        return FitWarning(
            "inseparable_parameters",
            f"The log cannot separate {listed(names)}: it shows only a combination of them, such "
            "as a product or a ratio. Fix one with equal bounds (bounds, --known), write the "
            "combination as one parameter, or log a channel that tells them apart.",
        )
    return FitWarning(
        "undetermined_parameter",
        f"The log does not determine {names[0]!r}: values far from this one fit as well. Excite "
        "that part of the plant, fix it with equal bounds (bounds, --known), or drop its term.",
    )


def ambiguous(
    names: Sequence[str],
    table: ParameterTable,
    optima: Sequence[Estimate],
    errors: Uncertainty,
    named: Mask,
) -> list[FitWarning]:
    """A warning if a second optimum is about as likely, as when two time constants can swap."""
    best = optima[0]
    tolerance = POLICY.significant_sigmas * errors.local + _ROUNDING
    for other in optima[1:]:
        tied = other.converged and other.value < best.value + POLICY.interval_nats
        distance = np.abs(upright(table, other.theta, best.theta) - best.theta)
        differing = (distance > tolerance) & named
        if tied and differing.any():
            values = table.values(other.theta)
            listing = ", ".join(
                f"{names[k]} = {values[k]:.4g}" for k in np.flatnonzero(differing).tolist()
            )
            text = f"Other values fit as well: {listing}. Rule one set out with bounds (--bounds)."
            return [FitWarning("ambiguous_parameters", text)]
    return []


def bounded(names: Sequence[str], table: ParameterTable, theta: Array) -> list[FitWarning]:
    """A warning if any free parameter lies on one of its bounds."""
    bounds = table.least, table.most
    on_bound = np.isclose(table.values(theta), bounds, rtol=1e-9, atol=0).any(axis=0)
    on_bound &= table.least < table.most
    if not on_bound.any():
        return []
    text = (
        f"A bound holds {listed(names[k] for k in np.flatnonzero(on_bound).tolist())}: the samples "
        "alone suggest a value beyond it. The intervals of the other parameters do not allow for "
        "that."
    )
    return [FitWarning("active_bound", text)]
