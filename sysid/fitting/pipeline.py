"""The steps of every fit, whatever its kind of model. docs/method.md tells them in words."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from sysid.common.errors import InputError
from sysid.common.pace import announce, go_on, limited, progress_bar
from sysid.common.threads import cores
from sysid.data.equations.binding import Binding
from sysid.data.log import Log, beyond_limits, check_orientation, uneven
from sysid.data.model import Model
from sysid.data.settings import Settings
from sysid.data.status import Status
from sysid.data.structure import states_entries
from sysid.data.warning import FitWarning
from sysid.diagnostics.confounding import option_warnings
from sysid.diagnostics.outliers import outlier_warnings
from sysid.diagnostics.screening import wrapping
from sysid.estimate.censoring import SampleWeights
from sysid.estimate.multistart import Effort
from sysid.estimate.refiner import TO_THE_END
from sysid.estimate.starts.origins import STARTS
from sysid.fitting import advice
from sysid.fitting.assessment import assess
from sysid.fitting.fit import Fit
from sysid.fitting.report import report
from sysid.fitting.resources import check_memory
from sysid.kinds.continuous import ContinuousFree
from sysid.kinds.equations import LinearEquations
from sysid.kinds.free import Free
from sysid.kinds.kind import Kind, SearchOptions
from sysid.kinds.nonlinear import Nonlinear
from sysid.posing.posing import blanked
from sysid.select import diagnosis
from sysid.select.candidate import Candidate, search
from sysid.select.cross_validation import CrossValidation
from sysid.select.feedback import Feedback, find_controller, unsaturated
from sysid.select.noise import best_simulator, with_correlations
from sysid.select.outliers import without_outliers
from sysid.select.pool import Pool
from sysid.select.reweighting import reweighted
from sysid.select.sparsity import sparsest
from sysid.select.structure import Unresolved, choose_structure

_EFFORT = Effort(equations=6000, width=8, iterations=TO_THE_END, thorough=True)
_CONTROL = Effort(equations=6000, width=2, iterations=30)
_FOR_THE_FORM = 0.8  # of a time limit; the rest is for fitting the form that was chosen
_SPELLINGS = {"refine": "refine=False (--no-refine)", "structure": "structure (--known, --bounds)"}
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
    if not settings.equations:
        return ContinuousFree if uneven(runs) else Free
    binding = Binding(settings.equations, runs[0])
    if binding.discrete and uneven(runs):
        raise InputError(
            "x[t+1] = ... needs rows at equal steps, and the log has uneven times. Write the "
            "equations as dx/dt = ..., or read the log without exact_times (--exact-times)."
        )
    return LinearEquations if binding.plain and not uneven(runs) else Nonlinear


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
    kind, unresolved = kind or kind_of(runs, settings), unresolved or Unresolved()
    settings, unresolved = _admitted(kind, runs, settings, unresolved, start)
    check_orientation(runs)
    check_memory(runs, settings, choosing=unresolved != Unresolved())
    # A wild trial point shows as an infinite value.
    with cores(), progress_bar(progress), limited(time_limit) as limit, np.errstate(all="ignore"):
        fit = _identified(
            kind, runs, settings, unresolved, SearchOptions(start=start, origins=origins)
        )
    if not limit.cut or fit.status is Status.EXACT:
        return fit
    status = Status.NOT_CONVERGED if fit.status.success else fit.status
    return replace(fit, status=status, warnings=(_CUT_SHORT, *fit.warnings))


def _identified(
    kind: type[Kind],
    runs: Sequence[Log],
    settings: Settings,
    unresolved: Unresolved,
    search_options: SearchOptions,
) -> Fit:
    # Until there is a model, a sample beyond a limit has no value to give.
    logged, runs = runs, blanked(runs, beyond_limits(runs))
    with limited(share=_FOR_THE_FORM):
        form = choose_structure(kind, runs, settings, unresolved)
    settings = replace(form.candidate.settings, law=None) if form.candidate else settings
    search_log, chosen = (
        search_options.search_log,
        [(one.plant, one.estimate) for one in [form.candidate] if one],
    )

    def searched(own: SearchOptions, kept: Sequence[Log]) -> Candidate:
        announce("searching")
        # Hidden states have had the same starts while the form was chosen.
        afresh = own.afresh and not (form.selection and settings.hidden)
        return search(
            kind,
            kept,
            settings,
            replace(search_options, near=[*own.near, *chosen], afresh=afresh),
            _EFFORT,
        )

    ml_fit, found_outliers = without_outliers(runs, settings, searched)
    outliers = found_outliers.cells & settings.robust
    kept, cross_validation = (
        blanked(runs, outliers),
        CrossValidation(ml_fit, ml_fit, {}),
    )
    feedback = Feedback()
    noisy = np.isfinite(ml_fit.estimate.value) and not ml_fit.estimate.by_least_squares
    if noisy and go_on():
        if not (settings.direct and "direct" in unresolved.options):  # which has beaten it
            feedback = find_controller(Pool(kind, kept, _CONTROL), ml_fit)
        ml_fit = feedback.closed if feedback.closed and feedback.accepted else ml_fit
        ml_fit = with_correlations(ml_fit, search_log)
        cross_validation = best_simulator(
            ml_fit, kept, _EFFORT, search_log, twin=not form.selection
        )
    sampling = SampleWeights.of(logged, settings, found_outliers.clipped & settings.robust)
    ml_fit = reweighted(cross_validation.ml_fit.finished(), sampling)
    overruled = cross_validation.winner is not cross_validation.ml_fit
    best = (
        reweighted(cross_validation.winner.finished(), sampling)
        if overruled
        else unsaturated(ml_fit)
    )
    best = sparsest(best) if settings.sparse else best
    scored = ml_fit if overruled or not settings.sparse else best

    announce("standard errors")
    found = assess(best, search_log, feedback.undithered)
    if found_outliers.unresolved and found.status.success:
        found = replace(found, status=Status.NOT_CONVERGED)
    # What can be the cause of other faults comes first.
    wrapped = wrapping(runs) if found.noisy else []
    failures = [FitWarning("round_failed", text) for text in search_log.warnings]
    notes: list[str] = [*wrapped, *failures, *outlier_warnings(found_outliers, runs, settings)]
    notes += best.plant.objections(best.refiner, best.estimate, search_log) if found.noisy else ()
    notes += [_HIDDEN_LINKS] * bool(settings.sparse and settings.hidden and kind.black_box)
    causes = []
    # A wrong form can leave parameters undetermined. A rival that only simulates well leaves
    # residuals that say little, so the likeliest is diagnosed.
    unexplained = found.usable or (ml_fit.rejected and not feedback.undithered)
    if found.noisy and unexplained and not wrapped:
        pool = Pool(kind, kept, diagnosis.EFFORT)
        beaten = unresolved.options | {"direct"} if feedback.closed else unresolved.options
        cause = diagnosis.diagnose(pool, ml_fit, replace(unresolved, options=beaten))
        causes = advice.diagnosis_warnings(ml_fit, cause, runs, form.selection)
        if not (cause and cause.cure) or cause.cure.answering() or settings.feedback:
            causes = advice.feedback_warnings(feedback, best) + causes
    notes += [
        *found.verdict.faults,
        *advice.selection_warnings(form.selection),
        *found.verdict.ambiguities,
    ]
    notes += [
        *causes,
        *found.verdict.cautions,
        *advice.cross_validation_warnings(cross_validation) * (found.usable or overruled),
    ]
    return report(
        best,
        found,
        search_log,
        warnings=(*notes, *option_warnings(runs, settings, form.intervals, unresolved.delays)),
        outliers=outliers,
        log_likelihood=-scored.value,
        bic=scored.bic,
        logs=tuple(logged),
        settings=settings,
        delay_intervals=form.intervals,
        choice=form.selection and advice.choice_of(form.selection),
    )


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
        "structure": not settings.equations and states_entries(settings.structure),
        "start": start is not None,
        "refine": not settings.refine,
    }
    for name in filter(asked.get, kind.refused):
        option = _SPELLINGS.get(name, f"{name} (--{name})")
        raise InputError(f"{kind.because}, so they cannot go with {option}. {kind.refused[name]}")
    return implied, replace(unresolved, options=unresolved.options - kind.refused.keys())
