"""Why the residuals reject a model. A cause is what the stepwise search would have added."""

from dataclasses import dataclass, replace

import numpy as np

from sysid.common.pace import go_on
from sysid.estimate.residuals import autocorrelation, rejected
from sysid.select.candidate import Candidate
from sysid.select.change_point import Change, find_change
from sysid.select.delays import find_delays
from sysid.select.pool import Pool
from sysid.select.stepwise import OPTIONS, Unresolved, stepwise

_MOST_CAUSES = 2
_REFIT_ITERATIONS = 12


@dataclass(frozen=True, eq=False)
class Diagnosis:
    base: Candidate  # the model under test
    cure: Candidate | None = None
    faulty_sensor: int | None = None  # one that no model structure explains
    coarse: bool = False  # the cure takes the sensors' rounding for the only noise
    change: Change | None = None  # of the plant in mid-log, which explains more than any cure


def diagnose(pool: Pool, fitted: Candidate, searched: Unresolved) -> Diagnosis | None:
    """None if neither the tests nor any cause speak clearly against the model. The options and
    delays that were `searched` have had their moves already."""
    symptoms = fitted.symptoms
    if not (symptoms.suspicious or len(pool.runs) > 1 or fitted.change_point) or not go_on():
        return None
    output_error = _rounding_as_only_noise(pool, fitted, searched)
    if output_error:
        if output_error.settings.delay == fitted.settings.delay and fitted.leaves_only_rounding:
            return None
        return Diagnosis(fitted, output_error, coarse=True)

    path = stepwise(pool, fitted, _not_yet_searched(pool, fitted, searched), _MOST_CAUSES)
    cure = None if path.best is fitted else path.best
    change = None
    if fitted.change_point:
        change = find_change(pool.fit(fitted.settings, fitted, afresh=False), path.gain)
    if change:
        return Diagnosis(fitted, change=change)

    if cure and not cure.rejected:
        return Diagnosis(fitted, cure)
    if cure or symptoms.rejected.any():
        quick = cure or pool.fit(fitted.settings, fitted, afresh=False)
        return Diagnosis(fitted, cure, _faulty_sensor(quick))
    return None


def _not_yet_searched(pool: Pool, fitted: Candidate, searched: Unresolved) -> Unresolved:
    """What the user stated is only ever added to."""
    settings = fitted.settings
    effects = ("direct", "baselines", "drift", "level_steps")
    present = {effect for effect in effects if getattr(settings, effect)}
    options = OPTIONS - searched.options - pool.kind.refused.keys() - present
    inputs = _unsearched_inputs(pool, searched)
    return Unresolved(
        frozenset(options),
        open_delays=inputs,
        stated_sensors=tuple(settings.delay),
        least_hidden=settings.hidden,
    )


def _unsearched_inputs(pool: Pool, searched: Unresolved) -> list[str]:
    done = {*searched.delays, *searched.open_delays}
    return [name for name in pool.runs[0].input_names if name not in done]


def _rounding_as_only_noise(pool: Pool, base: Candidate, searched: Unresolved) -> Candidate | None:
    """The output-error fit, perhaps with a delay, if that leaves only the rounding of coarse
    sensors. The likelihood takes their steps for disturbances, and so misleads."""
    if base.settings.process_covariance != "auto" or base.settings.law or not base.coarse:
        return None
    output_error = pool.fit(replace(base.settings, noise="measurement"), base)
    unsearched = dict.fromkeys(_unsearched_inputs(pool, searched))
    if unsearched and not output_error.leaves_only_rounding:
        output_error, _ = find_delays(pool, output_error, unsearched)
    return output_error if output_error.leaves_only_rounding else None


def _faulty_sensor(best: Candidate) -> int | None:
    """The sensor with the most coloured residuals, if the others pass once it is ignored."""
    problem, coloured = best.problem, best.symptoms.coloured
    if problem.sensors < 2 or not coloured.any():
        return None
    correlations, _ = autocorrelation(best.residuals)
    colour = np.nansum(correlations**2, axis=0)
    worst = int(np.argmax(np.where(coloured, colour, -1)))

    its_cells = np.zeros((len(problem.samples), problem.sensors), dtype=bool)
    its_cells[:, worst] = True
    without = best.refiner.on(problem.blanked(its_cells))
    refitted = without.maximum_likelihood(best.estimate, _REFIT_ITERATIONS)
    return None if rejected(without.problem, without.residuals(refitted)) else worst
