"""Models drawn at random from a fit's uncertainty."""

import numpy as np

from sysid.common.checks import Array, whole_number
from sysid.common.errors import InputError
from sysid.data.model import Model
from sysid.model.fitted import FittedModel
from sysid.result.record import FitRecord
from sysid.uncertainty.delta import directions

_TRIES = 200  # to draw within the bounds, after which the last is moved onto them


def draws(fit: FitRecord, count: int, seed: int | None) -> list[Model]:
    count = whole_number("count", count, least=1)
    rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, least=0))
    fitted = fit.fitted
    if not fitted.determined:
        raise InputError(
            "The log does not determine the model, so there is no spread to draw from. "
            "fit.warnings names the cause."
        )
    # A valley that widens the model's errors would spread a logarithm over many decades.
    as_reported = fit.estimates.names and np.isfinite(fit.estimates.covariance).all()
    covariance = fit.estimates.covariance if as_reported else fitted.covariance
    root = directions(covariance, most=len(covariance))
    return [fitted.model_with(_drawn_change(fitted, root, rng), resized=True) for _ in range(count)]


def _drawn_change(fitted: FittedModel, root: Array, rng: np.random.Generator) -> Array:
    """A parameter that keeps its sign is Gaussian in its logarithm."""
    values, table = fitted.values, fitted.table

    def is_stable_if_asked(change: Array) -> bool:
        return not fitted.settings.structure.stable or abs(fitted.model_with(change).poles[0]) < 1

    for _ in range(_TRIES):
        change = rng.standard_normal(len(root)) @ root
        shares = np.divide(change, values, out=0 * change, where=table.scales)
        moved = np.where(table.scales, values * np.exp(shares), values + change)
        within_bounds = ((table.least <= moved) & (moved <= table.most)).all()
        if within_bounds and is_stable_if_asked(moved - values):
            break
    change = np.clip(moved, table.least, table.most) - values
    while change.any() and not is_stable_if_asked(change):
        change /= 2
    return change
