"""Two candidates' predictions of the same samples, where they were not fitted to quite the same.

A late sensor's first samples describe a time before the run, and equations count the rows that a
free model leaves out. Whole likelihoods would then differ by the logarithm of the log's unit.
"""

from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array
from sysid.posing.rows import delays
from sysid.select.candidate import Candidate


class Innovations(NamedTuple):
    """A column for each sensor, with NaN where no sample counts."""

    errors: Array
    variances: Array

    @property
    def deviance(self) -> float:
        """−2 log L, but for a constant."""
        return float(np.nansum(self.errors**2 / self.variances + np.log(self.variances)))


def have_same_samples(first: Candidate, second: Candidate) -> bool:
    sensors = first.plant.log.state_names
    equally_late = np.array_equal(delays(first.settings, sensors), delays(second.settings, sensors))
    return equally_late and first.settings.equations == second.settings.equations


def shared_innovations(first: Candidate, second: Candidate) -> tuple[Innovations, Innovations]:
    """In the log's units, at the rows that report the samples."""
    both = np.array([_innovations(first), _innovations(second)])
    both[:, :, np.isnan(both).any(axis=(0, 1))] = np.nan
    return Innovations(*both[0]), Innovations(*both[1])


def _innovations(candidate: Candidate) -> Innovations:
    """Of the whole log, but for the samples that only fix a run's initial state."""
    plant, problem = candidate.plant, candidate.plant.problem.trimmed()
    likelihood = candidate.refiner.on(problem).likelihood
    filtered = likelihood.filter(candidate.estimate.parameters)
    counted, units = problem.informed(likelihood.n), plant.scaling.scale[: problem.sensors]

    def as_reported(columns: Array) -> Array:
        placed = np.full((len(plant.problem.row), problem.sensors), np.nan)
        placed[problem.row] = np.where(counted, likelihood.sensing.by_sensor(columns), np.nan)
        return problem.log_rows.reported(placed)

    return Innovations(
        as_reported(filtered.innovations) * units, as_reported(filtered.variances) * units**2
    )
