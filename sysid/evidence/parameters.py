"""How well the log determines the parameters of equations, and which it cannot separate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from sysid.common.checks import Array, Mask
from sysid.evidence.covariance import jackknife_scatter
from sysid.likelihood import fisher
from sysid.likelihood.kalman import run_filter
from sysid.likelihood.parameters import Parameters
from sysid.likelihood.physical.plant import EquationLikelihood

_WIDER = 1e4  # times the prior on the first state, so that it no longer fixes a hidden state's unit
_LEAST_NOISE = 1e-6  # a variance that such a prior does not drown in rounding
_CHUNK_ROWS = 2000
_SINGULAR = 1e-11  # information, of a unit diagonal, that is only the error of the differences
_INVOLVED = 1e-3  # the share of a direction by which it must move something to count
_USELESS = 5.0  # a standard error over the parameter's own size; for a scale, a factor of 150


@dataclass(frozen=True, eq=False)
class Spread:
    """In the coordinates θ."""

    covariance: Array  # across the flat directions
    flat: Array  # unit directions, as columns, in which the likelihood does not change
    undetermined: Mask

    def carried(self, slopes: Array) -> Array:
        """The covariance of quantities with these slopes, a row for each. A variance is infinite
        where a flat direction moves its quantity."""
        covariance = slopes @ self.covariance @ slopes.T
        moved = np.flatnonzero(_moved(slopes, self.flat))
        covariance[moved, moved] = np.inf
        return covariance

    def visible_in(self, slopes: Array) -> "Spread":
        """With only the flat directions that move these quantities."""
        _, sizes, mixtures = np.linalg.svd(slopes @ self.flat, full_matrices=False)
        return replace(
            self, flat=self.flat @ mixtures[sizes > _INVOLVED**2 * np.linalg.norm(slopes)].T
        )

    def groups(self) -> list[Sequence[int]]:
        """The undetermined parameters, with those that trade against each other together."""
        lost = np.flatnonzero(self.undetermined)
        together = (self.covariance + self.flat @ self.flat.T / _SINGULAR)[np.ix_(lost, lost)]
        sizes = np.sqrt(together.diagonal())
        count, labels = connected_components(np.abs(together) > 0.1 * np.outer(sizes, sizes))
        return [lost[labels == label].tolist() for label in range(count)]


def spread(likelihood: EquationLikelihood, at: Parameters, *, coloured: bool) -> Spread:
    """With `coloured` residuals the information promises too much, and the scatter is measured."""
    count, coordinates = len(at.theta), likelihood.plant.coordinates
    louder = max(_LEAST_NOISE / (at.level or _LEAST_NOISE), 1.0)
    information = _information(likelihood, _louder(at, louder))
    moving = likelihood.moving(at)
    if not np.isfinite(information).all():
        return Spread(np.zeros((count, count)), np.eye(count)[:, moving[:count]], moving[:count])

    # Information far below 1 is none, so such an entry keeps its own unit.
    unit = np.maximum(information.diagonal(), 1e-3) ** -0.5
    values, vectors = np.linalg.eigh(information * np.outer(unit, unit))
    directions, null = (np.eye(len(moving))[:, moving] * unit @ vectors), values < _SINGULAR
    covariance = directions[:count, ~null] / values[~null] @ directions[:count, ~null].T
    flat = directions[
        :count, null & (np.linalg.norm(vectors[: moving[:count].sum()], axis=0) > _INVOLVED)
    ]
    flat = flat / np.linalg.norm(flat, axis=0)

    own_size = np.maximum(np.abs(coordinates.values(at.theta)), np.abs(coordinates.sizes))
    relative = np.where(coordinates.scales, 1, np.abs(coordinates.slopes(at.theta)) / own_size)
    useless = np.sqrt(covariance.diagonal()) * relative > _USELESS
    undetermined = useless | _moved(np.eye(count), flat)
    equations = likelihood.problem.equations
    covariance *= equations / max(equations - moving[:count].sum(), 1) / louder
    if coloured and not undetermined.any():
        scatter = jackknife_scatter(likelihood.derivatives(at))
        covariance += scatter.T @ scatter
    return Spread(covariance, flat, undetermined)


def _information(likelihood: EquationLikelihood, at: Parameters) -> Array:
    """Fisher's, in the moving entries, given the samples that are spent on each first state."""
    system, data, slopes, n = (
        likelihood.system(at),
        likelihood.data,
        likelihood.slopes(at),
        likelihood.n,
    )
    wider = np.where(np.arange(len(system.prior)) < n, _WIDER, 1)
    wide, less_wide = (system._replace(prior=system.prior * w) for w in (wider, np.sqrt(wider)))
    spent = run_filter(wide, data).variances > 2 * run_filter(less_wide, data).variances
    chunks = [slice(begin, begin + _CHUNK_ROWS) for begin in range(0, len(data.y), _CHUNK_ROWS)]
    total = np.zeros((slopes.size, slopes.size))
    for rows, (de, dS) in zip(
        chunks, fisher.sensitivities(wide, data, slopes, chunks), strict=True
    ):
        kept = ~spent[rows][~np.isnan(data.y[rows])]
        total += de[kept].T @ de[kept]
        total[: slopes.shaping, : slopes.shaping] += dS[kept].T @ dS[kept]
    return total[np.ix_(slopes.place, slopes.place)]


def _louder(at: Parameters, times: float) -> Parameters:
    return replace(at, r=at.r * times, q=at.q * times, factor=at.factor * np.sqrt(times))


def _moved(slopes: Array, flat: Array) -> Mask:
    change = np.linalg.norm(slopes @ flat, axis=1)
    return np.asarray(change > _INVOLVED * np.linalg.norm(slopes, axis=1))
