"""The choice of a model structure, from the training log alone.

The stepwise search finds the truth when it is among the structures. On a real plant the one with
the best BIC may not hold on new data. So the structures on the way, and output-error fits of each
order, are cross-validated, and a simpler one may take its place.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from sysid.common.pace import go_on
from sysid.common.policy import POLICY
from sysid.model.modes import runs_away
from sysid.select import orders
from sysid.select.candidate import Candidate
from sysid.select.change_point import find_change
from sysid.select.cross_validation import CrossValidation, CrossValidator
from sysid.select.delays import better_delays
from sysid.select.pool import Pool
from sysid.select.stepwise import Unresolved, stepwise


@dataclass(frozen=True, eq=False)
class Selection:
    stated: Candidate
    cross_validation: CrossValidation
    bics: dict[Candidate, float]  # of each structure tried, less the stated one's
    plant_changed: bool = False
    stopped_short: bool = False

    @property
    def winner(self) -> Candidate:
        return self.cross_validation.winner


def select(pool: Pool, stated: Candidate, unresolved: Unresolved) -> Selection:
    path, options = stepwise(pool, stated, unresolved), unresolved.options
    ml_fit, bics = path.best, dict(path.bics)
    if ml_fit is stated and not (stated.rejected or unresolved.insist):
        return Selection(stated, CrossValidation.skipped(stated), bics)

    # A plant that changed in mid-log draws additions that only blur the change.
    plant_changed = ml_fit.size > stated.size and bool(find_change(stated, path.gain))
    if plant_changed:
        ml_fit = stated

    validation = CrossValidation.skipped(ml_fit)
    if not (ml_fit.exact or ml_fit.plant.held_basis) and go_on():
        simulated = _simulation_can_judge(ml_fit, stated)
        chose_drift = _chose_drift(ml_fit, options)
        # Drift is no alternative, since a simulation would be given each new block's own trend.
        eligible = [other for other in bics if not _chose_drift(other, options)]
        # Nor are steps that lost, since it would be given their levels.
        steps = ((), ml_fit.settings.level_steps)
        eligible = [other for other in eligible if other.settings.level_steps in steps]
        alternatives = [other for other in eligible if other.size < ml_fit.size]
        if chose_drift and not ml_fit.rejected:  # nor can a simulation fault such drift
            alternatives = []

        in_question = bool(alternatives) or ml_fit.rejected
        if simulated and in_question and "noise" in options and not plant_changed:
            for other in _output_error_fits(pool, ml_fit, unresolved):
                if ml_fit.rejected or other.size < ml_fit.size:
                    bics[other] = bics[ml_fit] + pool.bic_above(other, ml_fit)
                    alternatives.append(other)

        handicap = POLICY.drift_handicap if chose_drift and simulated else 1.0
        validation = CrossValidator(ml_fit, handicap, simulated).choose(alternatives, always=True)
    return Selection(stated, validation, bics, plant_changed, path.stopped_short)


def _chose_drift(candidate: Candidate, options: Collection[str]) -> bool:
    """Whether it has drift that the user did not ask for."""
    return candidate.settings.drift and "drift" in options


def _simulation_can_judge(ml_fit: Candidate, stated: Candidate) -> bool:
    if orders.simulation_can_judge(ml_fit):
        return True
    # A pole just outside the unit circle may be the fault of a wrong structure, not the plant's.
    just_unstable = runs_away(ml_fit.problem, ml_fit.A) and not ml_fit.settings.law
    return just_unstable and ml_fit.rejected and orders.simulation_can_judge(stated)


def _output_error_fits(pool: Pool, ml_fit: Candidate, unresolved: Unresolved) -> list[Candidate]:
    """Order by order, with and without feedthrough."""
    options, settings = unresolved.options, ml_fit.settings
    if settings.drift and "drift" not in options:
        return [pool.fit(replace(settings, noise="measurement"), ml_fit)]

    def other_feedthrough(pool: Pool, fit: Candidate) -> Candidate:
        return pool.fit(replace(fit.settings, direct=not settings.direct), fit, afresh=False)

    fits = orders.output_error_ladder(pool, ml_fit, settings, _output_error_orders(ml_fit, options))
    if "direct" in options and (ml_fit.rejected or settings.hidden or settings.direct):
        fits += pool.each(other_feedthrough, fits)
    spans = {name: span for name, span in unresolved.spans.items() if name in settings.delay}
    if fits and spans:  # the simplest also finds its own delays
        fits += better_delays(spans, pool, fits[0], peaks=0)
    return list(dict.fromkeys(fits))


def _output_error_orders(ml_fit: Candidate, options: Collection[str]) -> Sequence[int]:
    """The numbers of hidden states to try."""
    hidden = ml_fit.settings.hidden
    if ml_fit.refiner.large:
        return []
    if "hidden" not in options:
        return [hidden]
    if ml_fit.rejected and _chose_drift(ml_fit, options):  # which may have stood in for two states
        hidden += 2
    return range(min(hidden, orders.MOST_OUTPUT_ERROR) + 1)
