"""From a candidate and its assessment, in scaled units, to a `Fit` in the user's."""

from typing import Any

import numpy as np

from sysid.common.checks import Array
from sysid.data.controller import Controller, unscaled
from sysid.data.model import Model
from sysid.data.parts import Noise
from sysid.fitting.assessment import Assessment
from sysid.fitting.fit import Fit
from sysid.kinds.kind import SearchLog, Solution
from sysid.model.fitted import FittedModel, common_fields
from sysid.model.parameters import CLEAN, Parameters
from sysid.result.history import history
from sysid.select.candidate import Candidate
from sysid.select.feedback import static_controller


def report(best: Candidate, assessment: Assessment, search_log: SearchLog, **fields: Any) -> Fit:
    """`fields` are those of the `Fit` that do not come from this candidate."""
    plant, estimate, paths = best.plant, best.estimate, assessment.paths
    rows, of_sensors = plant.problem.log_rows, plant.scaling.scale[: best.problem.sensors]
    spare = assessment.equations - best.entries
    estimates = plant.estimates([estimate, *best.others], assessment.errors, spare)
    own_states = plant.users_states(assessment.expected, paths.states, paths.mean_level)
    common = common_fields(fields["logs"], fields["outliers"], own_states, fields["settings"])
    fitted = _fitted_model(best, assessment, own_states, common)

    # Some states of the model may only hold the inputs' past.
    model, (inputs, ages) = fitted.model, fitted.past_inputs.T
    states = own_states
    if len(ages):
        states = np.hstack([own_states, rows.delayed(rows.timeline.inputs[:, inputs], ages)])
    stderr = np.pad(np.sqrt(paths.variances) * plant.units, ((0, 0), (0, len(ages))))
    entries = model.A.size + model.B.size + len(model.A)
    return Fit(
        model=model,
        status=assessment.status,
        identifiable=not (assessment.verdict.faults or assessment.verdict.ambiguities),
        start=estimate.start,
        history=history(search_log.rounds, best.problem.offset, model),
        covariance=fitted.model_covariance[:entries, :entries],
        process_covariance=np.pad(fitted.noise.process, (0, len(ages))),
        sensor_variance=fitted.noise.sensors,
        states=rows.at_logged_rows(states),
        states_stderr=rows.at_logged_rows(stderr),
        levels=rows.at_logged_rows(paths.levels * of_sensors),
        levels_stderr=rows.at_logged_rows(np.sqrt(paths.level_variances) * of_sensors),
        controller=_controller(best, paths.states, own_states, model),
        equations=assessment.equations,
        unknowns=best.entries,
        fitted=fitted,
        estimates=estimates,
        **fields,
    )


def _fitted_model(
    best: Candidate, assessment: Assessment, states: Array, common: dict[str, Any]
) -> FittedModel:
    plant, estimated, expected = best.plant, best.estimate.parameters, assessment.expected
    of_states = np.outer(plant.units, plant.units)
    of_sensors = plant.scaling.scale[: best.problem.sensors] ** 2

    def over_a_step(at: Parameters) -> Noise:
        system = plant.linear(at.theta, at.Q, best.problem.sensor_noise.tied(at.r))
        wander = at.wander.reshape(-1, len(at.r))
        return Noise(system.Q * of_states, system.R * of_sensors, wander * of_sensors)

    intensities = np.array([estimated.Q, expected.Q]) * of_states
    level = assessment.paths.mean_level
    solution = Solution(estimated.theta, assessment.errors, level, states, intensities)
    noises = {"noise": over_a_step(estimated), "expected_noise": over_a_step(expected)}
    return plant.fitted(solution, **common, **noises)


def _controller(best: Candidate, scaled: Array, states: Array, model: Model) -> Controller | None:
    """`states` are the `scaled` ones in the user's units."""
    plant, law, at = best.plant, best.settings.law, best.estimate.parameters
    if best.estimate.rms < CLEAN:
        law, at = static_controller(best, scaled) or (None, at)
    if not law:
        return None
    scaling, problem, n = plant.scaling, plant.problem, len(plant.units)
    of_states = np.nanmean(states - plant.units * scaled, axis=0), plant.units
    signal = scaling.frame(slice(problem.sensors)) if law.reads else of_states
    gains, variances = unscaled(law, at.law, at.dither, signal, scaling.frame(problem.of_B))
    if not law.reads:  # with no gain on the states that hold the inputs' past
        gains = np.insert(gains, [n] * (len(model.A) - n), 0, axis=-1)
    return Controller.of(model, law, gains, variances)
