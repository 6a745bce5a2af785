"""The steps of every fit, whatever its kind of model. docs/method.md tells them in words."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sysid.common.errors import InputError
from sysid.common.pace import announce, go_on, limited, progress_bar
from sysid.common.threads import cores
from sysid.data.equations.binding import Binding
from sysid.data.log import Log, beyond_limits, check_orientation, check_some_within_limits, uneven
from sysid.data.model import Model
from sysid.data.settings import Settings
from sysid.data.status import Status
from sysid.data.structure import states_entries
from sysid.data.warning import FitWarning
from sysid.diagnostics.confounding import option_warnings
from sysid.diagnostics.outliers import Outliers, outlier_warnings
from sysid.diagnostics.preprocessing import preprocessing
from sysid.diagnostics.reader_notes import check_infusions, reader_warnings
from sysid.diagnostics.screening import wrapping
from sysid.estimate.censoring import SampleWeights
from sysid.estimate.multistart import Effort
from sysid.estimate.refiner import TO_THE_END
from sysid.estimate.starts.origins import STARTS
from sysid.fitting import advice
from sysid.fitting.assessment import Assessment, assess
from sysid.fitting.fit import Fit
from sysid.fitting.report import report
from sysid.fitting.resources import check_memory, memory_explained
from sysid.kinds.continuous import FreeAtExactTimes, FreeRates
from sysid.kinds.equations import LinearEquations
from sysid.kinds.free import Free
from sysid.kinds.kind import Kind, SearchLog, SearchOptions
from sysid.kinds.varying_equations import VaryingEquations
from sysid.posing.posing import blanked
from sysid.select import diagnosis
from sysid.select.candidate import Candidate, search
from sysid.select.cross_validation import CrossValidation
from sysid.select.feedback import Feedback, find_controller, unsaturated
from sysid.select.noise import best_simulator, with_correlations
from sysid.select.outliers import without_outliers
from sysid.select.paths import NOT_FOR_PATHS
from sysid.select.pool import Pool
from sysid.select.reweighting import reweighted
from sysid.select.sparsity import sparsest
from sysid.select.stepwise import Unresolved
from sysid.select.structure import EFFORT, ChosenStructure, choose_structure, with_found_delays

_EFFORT = Effort(equations=6000, width=8, iterations=TO_THE_END, thorough=True)
_CONTROLLER_EFFORT = Effort(equations=6000, width=2, iterations=30)
_STRUCTURE_SHARE = 0.8  # of a time limit; the rest is for fitting the structure that was chosen
_SPELLINGS = {"refine": "refine=False (--no-refine)"}
_HIDDEN_LINKS = FitWarning(
    "hidden_sparsity",
    "The basis of hidden states is arbitrary, so sparse=True tested only the entries that no "
    "change of it moves, such as the inputs' effects on measured states. Equations fix it.",
)
_CUT_SHORT = FitWarning(
    "cut_short",
    "The search was cut short, by the time limit or by Ctrl-C, and this is the best model so far. "
    "Allow more time (time_limit, --time-limit), or leave less to be found.",
)


def kind_of(runs: Sequence[Log], settings: Settings) -> type[Kind]:
    if settings.equations:
        binding = Binding(settings.equations, runs[0])
        if uneven(runs):
            binding.check_continuous()
        return LinearEquations if binding.plain and not uneven(runs) else VaryingEquations
    if not uneven(runs):
        return Free
    constrained = settings.structure.stable or states_entries(settings.structure)
    return FreeAtExactTimes if constrained else FreeRates


def identify_with(
    runs: Sequence[Log],
    settings: Settings,
    *,
    kind: type[Kind] | None = None,
    unresolved: Unresolved | None = None,
    start: Model | None = None,
    origins: Collection[str] = STARTS,
    progress: bool = False,
    time_limit: float | None = None,
) -> Fit:
    """`identify` for checked settings. Some `origins` can be left out, to see what each adds."""
    kind = kind or kind_of(runs, settings)
    settings, unresolved = _admitted(kind, runs, settings, unresolved or Unresolved(), start)
    check_orientation(runs)
    check_some_within_limits(runs)
    check_infusions(runs, settings)
    check_memory(runs, settings, choosing=bool(unresolved.delays or unresolved.insist))
    options = SearchOptions(start=start, origins=origins)
    # A wild trial point shows as an infinite value.
    with (
        memory_explained(),
        cores(),
        progress_bar(progress),
        limited(time_limit) as limit,
        np.errstate(all="ignore"),
    ):
        fit = _identified(kind, runs, settings, unresolved, options)
    if not limit.cut or fit.status is Status.EXACT:
        return fit
    status = Status.NOT_CONVERGED if fit.status.success else fit.status
    return replace(fit, status=status, warnings=(_CUT_SHORT, *fit.warnings))


def _identified(
    kind: type[Kind],
    logs: Sequence[Log],
    settings: Settings,
    unresolved: Unresolved,
    options: SearchOptions,
) -> Fit:
    # Until there is a model, a censored sample has no value to give.
    runs = blanked(logs, beyond_limits(logs))
    saved = preprocessing(runs, settings, may_add="average" in unresolved.options)
    asked, runs, settings = settings, blanked(runs, saved.redundant), saved.settings

    # 1. The stated model structure.
    with limited(share=_STRUCTURE_SHARE):
        structure = with_found_delays(kind, runs, settings, unresolved)
    fitted = _maximum_likelihood(kind, runs, settings, structure, options)

    # 2. Another one, if the log rejects that.
    if unresolved.auto and np.isfinite(fitted.ml_fit.estimate.value):
        if fitted.feedback.closed_loop:  # which has beaten feedthrough
            unresolved = replace(unresolved, options=unresolved.options - {"direct"})
        with limited(share=_STRUCTURE_SHARE):
            structure = choose_structure(fitted.ml_fit, fitted.kept, unresolved, structure)
        if structure.candidate:
            kind, options = (
                type(structure.candidate.plant),
                replace(options, search_log=SearchLog()),
            )
            fitted = _maximum_likelihood(kind, runs, settings, structure, options)
    ml_fit, settings, outliers, kept, feedback = fitted
    search_log = options.search_log

    # 3. A fit that simulates better, if the structure is still wrong.
    validation = CrossValidation.skipped(ml_fit)
    if _has_likelihood(ml_fit) and go_on() and not structure.candidate:
        try_output_error = "noise" not in unresolved.options
        validation = best_simulator(
            ml_fit, kept, _EFFORT, search_log, try_output_error=try_output_error
        )

    # 4. The finish, on every row and with the censored samples.
    weights = SampleWeights.of(
        blanked(logs, saved.redundant), settings, outliers.clipped & settings.robust
    )
    ml_fit = reweighted(validation.ml_fit.finished(), weights)
    if validation.overruled:
        best = reweighted(validation.winner.finished(), weights)
    else:
        best = unsaturated(ml_fit)
    if settings.sparse:
        best = sparsest(best)

    # 5. The evidence.
    announce("standard errors")
    assessment = assess(best, search_log, feedback.undithered)
    if outliers.unresolved and assessment.status.success:
        assessment = replace(assessment, status=Status.NOT_CONVERGED)
    findings = _Findings(kind, structure, outliers, feedback, validation, ml_fit, best, assessment)
    warnings = _warnings(findings, runs, kept, settings, unresolved, search_log)

    scored = best if settings.sparse and not validation.overruled else ml_fit
    return report(
        best,
        assessment,
        search_log,
        warnings=(*saved.warnings, *warnings),
        outliers=(outliers.cells & settings.robust) | saved.redundant,
        log_likelihood=-scored.value,
        bic=scored.bic,
        logs=tuple(logs),
        settings=settings,
        delay_intervals=structure.intervals,
        choice=advice.choice_of(structure.selection, asked) if structure.selection else None,
    )


class _Fitted(NamedTuple):
    ml_fit: Candidate
    settings: Settings  # with no control law
    outliers: Outliers
    kept: Sequence[Log]  # the runs without them
    feedback: Feedback


def _maximum_likelihood(
    kind: type[Kind],
    runs: Sequence[Log],
    settings: Settings,
    structure: ChosenStructure,
    options: SearchOptions,
) -> _Fitted:
    """Of one model structure, without the outliers, and with its controller and its noise model."""
    if structure.candidate:
        settings = replace(structure.candidate.settings, law=None)
    ml_fit, outliers = _search(kind, runs, settings, structure, options)
    kept = blanked(runs, outliers.cells & settings.robust)

    feedback = Feedback()
    if _has_likelihood(ml_fit) and go_on():
        # Feedthrough that was chosen has already beaten a controller.
        selection = structure.selection
        if not (selection and settings.direct and not selection.stated.settings.direct):
            feedback = find_controller(Pool(kind, kept, _CONTROLLER_EFFORT), ml_fit)
        if feedback.closed_loop and feedback.accepted:
            ml_fit = feedback.closed_loop
        ml_fit = with_correlations(ml_fit, options.search_log)
    return _Fitted(ml_fit, settings, outliers, kept, feedback)


def _has_likelihood(fit: Candidate) -> bool:
    return bool(np.isfinite(fit.estimate.value) and not fit.estimate.by_least_squares)


def _search(
    kind: type[Kind],
    runs: Sequence[Log],
    settings: Settings,
    structure: ChosenStructure,
    options: SearchOptions,
) -> tuple[Candidate, Outliers]:
    """The full search, which also starts from the quick fit that chose the structure."""
    quick_fit = structure.candidate
    quick_starts = [(quick_fit.plant, quick_fit.estimate)] if quick_fit else []
    # Hidden states have had the fresh starts already, while their number was chosen.
    had_fresh_starts = bool(structure.candidate and structure.selection) and bool(
        settings.hidden or settings.equations
    )

    def full_search(asked: SearchOptions, kept: Sequence[Log]) -> Candidate:
        announce("searching")
        near = [*asked.near, *quick_starts]
        afresh = asked.afresh and not had_fresh_starts
        return search(kind, kept, settings, replace(options, near=near, afresh=afresh), _EFFORT)

    return without_outliers(runs, settings, full_search)


@dataclass(frozen=True, eq=False)
class _Findings:
    """What the steps of a fit found."""

    kind: type[Kind]
    structure: ChosenStructure
    outliers: Outliers
    feedback: Feedback
    validation: CrossValidation
    ml_fit: Candidate  # finished
    best: Candidate  # the one that is reported
    assessment: Assessment  # of that one


def _warnings(
    findings: _Findings,
    runs: Sequence[Log],
    kept: Sequence[Log],
    settings: Settings,
    unresolved: Unresolved,
    search_log: SearchLog,
) -> list[FitWarning]:
    """All of them, with those first that can be the cause of others. `kept` are the runs without
    their outliers."""
    best, assessment, structure = findings.best, findings.assessment, findings.structure
    verdict = assessment.verdict
    wrapped = wrapping(runs) if assessment.noisy else []

    warnings = [*reader_warnings(runs, settings), *wrapped]
    warnings += [FitWarning("round_failed", text) for text in search_log.warnings]
    warnings += outlier_warnings(findings.outliers, runs, settings)
    if assessment.noisy:
        warnings += best.plant.objections(best.refiner, best.estimate, search_log)
    if settings.sparse and settings.hidden and findings.kind.black_box:
        warnings.append(_HIDDEN_LINKS)
    warnings += verdict.faults
    warnings += advice.selection_warnings(structure.selection)
    warnings += verdict.ambiguities
    if assessment.noisy and not wrapped:
        warnings += _diagnosed(findings, runs, kept, unresolved)
    warnings += verdict.cautions
    if assessment.usable or findings.validation.overruled:
        warnings += advice.cross_validation_warnings(findings.validation)
    warnings += option_warnings(runs, settings, structure.intervals, unresolved.delays)
    if settings.equations and "paths" in unresolved.options:
        return [warning for warning in warnings if warning.code not in NOT_FOR_PATHS]
    return warnings


def _diagnosed(
    findings: _Findings, runs: Sequence[Log], kept: Sequence[Log], searched: Unresolved
) -> list[FitWarning]:
    """The warnings that say what the model structure lacks.

    The maximum-likelihood fit is diagnosed, since an alternative that only simulates well leaves
    residuals that say little.
    """
    ml_fit, feedback = findings.ml_fit, findings.feedback
    # A wrong structure can leave parameters undetermined, so an unusable fit may have a cause too.
    if not (findings.assessment.usable or (ml_fit.rejected and not feedback.undithered)):
        return []
    if feedback.closed_loop:  # which has beaten feedthrough
        searched = replace(searched, options=searched.options | {"direct"})
    pool = Pool(findings.kind, kept, EFFORT)
    cause = diagnosis.diagnose(pool, ml_fit, searched)
    warnings = advice.diagnosis_warnings(ml_fit, cause, runs, findings.structure.selection)

    # Signs of feedback that vanish with the cure were only its symptom.
    cure = cause.cure if cause else None
    if cure and not cure.responding_inputs() and not ml_fit.settings.feedback:
        return warnings
    return advice.feedback_warnings(feedback, findings.best) + warnings


def _admitted(
    kind: type[Kind],
    runs: Sequence[Log],
    settings: Settings,
    unresolved: Unresolved,
    start: Model | None,
) -> tuple[Settings, Unresolved]:
    """The one place where an option is refused because it means nothing for a kind of model."""
    implied = kind.implied(runs[0], settings)
    asked = {
        "hidden": settings.hidden,
        "direct": settings.direct,
        "stable": settings.structure.stable,
        "start": start is not None,
        "refine": not settings.refine,
    }
    for name, instead in kind.refused.items():
        if asked.get(name):
            option = _SPELLINGS.get(name, f"{name} (--{name})")
            raise InputError(f"{kind.because}, so they cannot go with {option}. {instead}")
    return implied, replace(unresolved, options=unresolved.options - kind.refused.keys())
