"""From a candidate and its assessment, in scaled units, to a `Fit` in the user's."""

from typing import Any

import numpy as np

from sysid.data.parts import Noise
from sysid.fitting.assessment import Assessment
from sysid.fitting.fit import Fit
from sysid.fitting.history import history
from sysid.likelihood.parameters import Parameters
from sysid.plants.kind import Account
from sysid.select.candidate import Candidate


def report(best: Candidate, found: Assessment, account: Account, **fields: Any) -> Fit:
    """`fields` are those of the `Fit` that do not come from this candidate."""
    plant, estimate, paths = best.plant, best.estimate, found.paths
    of_sensors, spare = plant.scaling.scale[: best.problem.sensors], found.equations - best.entries

    def users_noise(at: Parameters) -> Noise:
        """Over one step."""
        system = plant.system(at.theta, at.Q, best.problem.sensor_noise.tied(at.r))
        Q, wander = system.Q * np.outer(plant.units, plant.units), at.wander.reshape(-1, len(at.r))
        return Noise(Q, system.R * of_sensors**2, wander * of_sensors**2)

    estimates = plant.estimates([estimate, *best.others], found.errors, spare)
    model, covariance = plant.model(estimate.theta, found.errors, paths.mean_level)
    entries, noise = model.A.size + model.B.size + len(model.A), users_noise(estimate.parameters)
    return Fit(
        model=model,
        status=found.status,
        identifiable=not (found.verdict.faults or found.verdict.doubts),
        start=estimate.start,
        history=history(account.rounds, best.problem.offset, model),
        covariance=covariance[:entries, :entries],
        process_covariance=noise.process,
        sensor_variance=noise.sensors,
        states=plant.users_states(found.expected, paths.states, paths.mean_level),
        states_stderr=np.sqrt(paths.variances) * plant.units,
        levels=paths.levels * of_sensors,
        levels_stderr=np.sqrt(paths.level_variances) * of_sensors,
        equations=found.equations,
        unknowns=best.entries,
        _joint_covariance=covariance,
        _expected=users_noise(found.expected),
        _estimates=estimates,
        **fields,
    )
