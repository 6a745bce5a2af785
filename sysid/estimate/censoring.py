"""Samples whose worth depends on what the model expects of them.

An error that is a share of the value is sized by what the other samples predict, since a sample's
own value would favour the low ones. A sample beyond a limit is replaced by a *site*: the Gaussian
sample that would move the estimate as much, in mean and in variance. That is expectation
propagation (Minka, UAI 2001), whose likelihood has the gradient of one with its sites held.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import erfcx, log_ndtr

from sysid.common.checks import Array, Mask
from sysid.data.log import Log, beyond_limits, censored
from sysid.data.settings import Settings
from sysid.estimate.likelihood import Likelihood
from sysid.kernel.simulation import readings
from sysid.model.parameters import Parameters
from sysid.posing.problem import Problem
from sysid.posing.rows import LogRows
from sysid.posing.scaling import Scaling
from sysid.posing.weights import relative_weights, stated_accuracy

_SWEEPS, _DAMPING = 12, 0.5  # neighbours say much the same, and would overshoot together
_VAGUE = 1e3  # a variance in scaled units that says nothing


@dataclass(frozen=True, eq=False)
class SampleWeights:
    """In the log's units, at the rows that the samples describe."""

    settings: Settings
    names: Sequence[str]
    values: Array  # the samples, or their limits
    sides: Array  # −1 below a limit, 1 above one, and otherwise 0
    stated: Array  # the samples' own standard deviations, or NaN

    @classmethod
    def of(
        cls, runs: Sequence[Log], settings: Settings, clipped: Mask | bool = False
    ) -> Self | None:
        """None if all samples count as they stand. `clipped` ones lie at the end of a range."""
        if not (settings.relative_noise or np.any(clipped) or beyond_limits(runs).any()):
            return None
        values, sides = map(np.vstack, zip(*map(censored, runs), strict=True))
        sides = np.where(clipped, np.sign(values - np.nanmean(values, axis=0)), sides)
        rows = LogRows(runs, settings)
        values, sides, stated = map(rows.placed, (values, 1.0 * sides, stated_accuracy(runs)))
        return cls(settings, runs[0].state_names, values, np.nan_to_num(sides), stated)

    def weighed(self, likelihood: Likelihood, at: Parameters, scaling: Scaling) -> Problem:
        """The likelihood's problem, with the weights and the sites that this model gives."""
        problem = likelihood.problem
        sensors, stated = problem.sensors, self.stated[problem.row]
        centre, scale = scaling.centre[:sensors], scaling.scale[:sensors]
        values, side = self.values[problem.row], self.sides[problem.row]
        limit, cells, own = (values - centre) / scale, side != 0, np.nan_to_num(stated / scale) ** 2
        weights = np.ones(side.shape) if problem.noise is None else problem.noise[..., 0]
        precision, pull = np.full(side.shape, 1 / _VAGUE), limit / _VAGUE

        def with_sites() -> Problem:
            samples = problem.samples.copy()
            samples[:, :sensors][cells] = (pull / precision)[cells]
            noise = np.stack([weights * np.isnan(stated), own + cells / precision], axis=-1)
            return replace(problem, samples=samples, noise=noise)

        for _ in range(_SWEEPS if cells.any() else 1):
            mean, variance = _from_the_others(Likelihood(with_sites(), likelihood.plant), at)
            sizes = np.hypot(centre + scale * mean, scale * np.sqrt(variance))
            weights = relative_weights(sizes, values, self.settings, self.names)
            variance += problem.sensor_noise.tied(at.r) * weights * np.isnan(stated) + own
            position, wanted = site(mean, variance, limit, side)
            precision += _DAMPING * (wanted - precision)
            pull += _DAMPING * (wanted * position - pull)
        z, spread = side * (mean - limit) / np.sqrt(variance), variance + 1 / precision
        as_site = (np.log(2 * np.pi * spread) + (pull / precision - mean) ** 2 / spread) / 2
        return replace(
            with_sites(), sites=np.where(cells, np.nan_to_num(log_ndtr(z) + as_site), np.nan)
        )


def site(mean: Array, variance: Array, limit: Array, side: Array) -> tuple[Array, Array]:
    """Its value and its precision, for a sample that was expected so and lay beyond the limit."""
    z = side * (mean - limit) / np.sqrt(variance)
    hazard = np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))
    lost = np.clip(hazard * (z + hazard), 1e-12, 1 - 1e-6)  # the share of the variance
    position = np.nan_to_num(mean + side * np.sqrt(variance) * hazard / lost)
    return position, np.fmax(lost / (1 - lost) / variance, 1 / _VAGUE)


def _from_the_others(likelihood: Likelihood, at: Parameters) -> tuple[Array, Array]:
    """The mean and the variance of each sample's noiseless reading, without that sample."""
    system, data = likelihood.system(at), likelihood.data
    smoothed = likelihood.smooth(at, system.C)
    left = np.maximum(1 - smoothed.variances / data.variances(system.R), 1e-9)
    mean = data.y + (readings(system, data, smoothed.states) - data.y) / left
    by_sensor = likelihood.sensing.by_sensor
    return by_sensor(mean), by_sensor(smoothed.variances / left)
