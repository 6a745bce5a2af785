"""From a candidate and its assessment, in scaled units, to a `Fit` in the user's."""

from typing import Any

import numpy as np

from sysid.common.checks import Array
from sysid.data.controller import Controller, unscaled
from sysid.data.model import Model
from sysid.data.parts import Noise
from sysid.fitting.assessment import Assessment
from sysid.fitting.fit import Fit
from sysid.kinds.kind import SearchLog
from sysid.model.parameters import CLEAN, Parameters
from sysid.result.history import history
from sysid.select.candidate import Candidate
from sysid.select.feedback import static_controller


def report(best: Candidate, found: Assessment, search_log: SearchLog, **fields: Any) -> Fit:
    """`fields` are those of the `Fit` that do not come from this candidate."""
    estimate, paths = best.estimate, found.paths
    own_states = best.plant.users_states(found.expected, paths.states, paths.mean_level)
    plant, states = best.plant.about(estimate.theta, own_states)
    added = 0, states.shape[1] - len(plant.units)  # states of the model that only hold inputs
    of_sensors, spare = plant.scaling.scale[: best.problem.sensors], found.equations - best.entries

    def users_noise(at: Parameters) -> Noise:
        """Over one step."""
        system = plant.linear(at.theta, at.Q, best.problem.sensor_noise.tied(at.r))
        Q, wander = system.Q * np.outer(plant.units, plant.units), at.wander.reshape(-1, len(at.r))
        return Noise(np.pad(Q, added), system.R * of_sensors**2, wander * of_sensors**2)

    estimates = plant.estimates([estimate, *best.others], found.errors, spare, paths.mean_level)
    if estimates and plant.flows:
        intensities = np.array([estimate.parameters.Q, found.expected.Q])
        estimates = estimates._replace(intensities=intensities * np.outer(plant.units, plant.units))
    model, covariance = plant.model(estimate.theta, found.errors, paths.mean_level)
    entries, noise = model.A.size + model.B.size + len(model.A), users_noise(estimate.parameters)
    return Fit(
        model=model,
        status=found.status,
        identifiable=not (found.verdict.faults or found.verdict.ambiguities),
        start=estimate.start,
        history=history(search_log.rounds, best.problem.offset, model),
        covariance=covariance[:entries, :entries],
        process_covariance=noise.process,
        sensor_variance=noise.sensors,
        states=states,
        controller=_controller(best, paths.states, own_states, model),
        states_stderr=np.pad(np.sqrt(paths.variances) * plant.units, ((0, 0), added)),
        levels=paths.levels * of_sensors,
        levels_stderr=np.sqrt(paths.level_variances) * of_sensors,
        equations=found.equations,
        unknowns=best.entries,
        _joint_covariance=covariance,
        _expected=users_noise(found.expected),
        _estimates=estimates,
        **fields,
    )


def _controller(best: Candidate, scaled: Array, states: Array, model: Model) -> Controller | None:
    """`states` are the `scaled` ones in the user's units."""
    plant, law, at = best.plant, best.settings.law, best.estimate.parameters
    if best.estimate.rms < CLEAN:
        law, at = static_controller(best, scaled) or (None, at)
    if not law:
        return None
    centre, scale, problem = plant.scaling.centre, plant.scaling.scale, plant.problem
    of_states = np.nanmean(states - plant.units * scaled, axis=0), plant.units
    signal = (centre[: problem.sensors], scale[: problem.sensors]) if law.reads else of_states
    inputs = centre[problem.of_B], scale[problem.of_B]
    gains, variances = unscaled(law, at.law, at.dither, signal, inputs)
    added = [len(plant.units)] * (len(model.A) - len(plant.units)) * (not law.reads)
    return Controller.of(model, law, np.insert(gains, added, 0, axis=-1), variances)
