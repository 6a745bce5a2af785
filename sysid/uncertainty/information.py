"""The information on θ that a fit's errors come from."""

from dataclasses import replace

import numpy as np

from sysid.common.checks import Array
from sysid.common.policy import POLICY
from sysid.estimate.derivatives import marginal
from sysid.estimate.likelihood import Likelihood
from sysid.estimate.refiner import Estimate, Refiner
from sysid.estimate.starts.least_squares import LeastSquares
from sysid.kernel import fisher
from sysid.kernel.kalman import run_filter
from sysid.model.parameters import Parameters

_MANY = 20_000  # equations, which leave no uncertainty in the noises that matters
_WIDER = 1e4  # times the prior on the initial state, which then fixes no hidden state's unit
_LEAST_NOISE = 1e-6  # a variance that such a prior does not drown in rounding
_CHUNK_ROWS = 2000


def information_on_theta(refiner: Refiner, estimate: Estimate, expected: Parameters) -> Array:
    """With the noises estimated too. `expected` has them at their posterior means."""
    likelihood, at = refiner.likelihood, estimate.parameters
    if estimate.by_least_squares:
        return LeastSquares(refiner.problem).information(at.theta)
    if refiner.plant.gauge(at.theta) is None:
        if not refiner.plant.varies:
            return _given_first_samples(likelihood, expected)
        derivatives = likelihood.derivatives(expected, precise=True)
        return derivatives.information_on(np.arange(at.theta.size))
    # A disturbance that was estimated at zero, but need not be, would make θ seem too well known.
    understated = (expected.q > POLICY.noise_allowance_ratio * at.q).any()
    if understated and not refiner.large and refiner.problem.equations < _MANY:
        derivatives = likelihood.derivatives(expected)
    else:
        derivatives = estimate.derivatives or likelihood.derivatives(at)
    return derivatives.information_on(np.arange(at.theta.size), last_use=True)


def _given_first_samples(likelihood: Likelihood, at: Parameters) -> Array:
    """Without the samples that are spent on each initial state, whose prior would seem to determine
    whatever only redefines a hidden state."""
    louder = max(_LEAST_NOISE / (at.level or _LEAST_NOISE), 1.0)
    at = replace(at, r=at.r * louder, q=at.q * louder, factor=at.factor * np.sqrt(louder))
    system, data, slopes = likelihood.system(at), likelihood.data, likelihood.jacobian(at)
    wider = np.where(np.arange(len(system.prior)) < likelihood.n, _WIDER, 1)
    wide, less_wide = (system._replace(prior=system.prior * w) for w in (wider, np.sqrt(wider)))
    spent = run_filter(wide, data).variances > 2 * run_filter(less_wide, data).variances
    chunks = [slice(begin, begin + _CHUNK_ROWS) for begin in range(0, len(data.y), _CHUNK_ROWS)]
    placed, moving = np.zeros((slopes.size, slopes.size)), likelihood.moving(at)
    for rows, (de, dS) in zip(
        chunks, fisher.sensitivities(wide, data, slopes, chunks), strict=True
    ):
        kept = ~spent[rows][~np.isnan(data.y[rows])]
        placed += de[kept].T @ de[kept]
        placed[: slopes.shaping, : slopes.shaping] += dS[kept].T @ dS[kept]
    total = np.zeros((len(moving), len(moving)))
    total[np.ix_(moving, moving)] = placed[np.ix_(slopes.place, slopes.place)]
    return louder * marginal(total, moving, np.arange(at.theta.size))
