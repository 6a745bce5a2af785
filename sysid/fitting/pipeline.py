"""The steps of every fit, whatever its kind of model. docs/method.md tells them in words."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from sysid.common.errors import InputError
from sysid.common.threads import cores
from sysid.data.log import Log, check_orientation
from sysid.data.model import Model
from sysid.data.settings import Settings
from sysid.evidence.confounding import doubtful_options
from sysid.evidence.glitches import glitch_warnings
from sysid.fitting import advice
from sysid.fitting.assessment import assess
from sysid.fitting.fit import Fit
from sysid.fitting.report import report
from sysid.fitting.resources import check_memory, progress_ticker
from sysid.optimise.multistart import Effort
from sysid.optimise.refiner import TO_THE_END
from sysid.plants.equations import Written
from sysid.plants.free import Free
from sysid.plants.kind import Account, Brief, Kind
from sysid.posing.posing import blanked
from sysid.select import diagnosis
from sysid.select.candidate import Candidate, search
from sysid.select.feedback import Feedback, find_controller, unsaturated
from sysid.select.form import Open, choose_form
from sysid.select.glitches import without_glitches
from sysid.select.noise import best_simulator, with_correlations
from sysid.select.pool import Pool
from sysid.select.simulation import Contest
from sysid.starts.origins import STARTS

_EFFORT = Effort(equations=6000, width=8, iterations=TO_THE_END, thorough=True)
_CONTROL = Effort(equations=6000, width=2, iterations=30)


def kind_of(settings: Settings) -> type[Kind]:
    return Written if settings.equations else Free


def identify_with(
    runs: Sequence[Log],
    settings: Settings,
    *,
    kind: type[Kind] | None = None,
    unsettled: Open | None = None,
    start: Model | None = None,
    origins: Collection[str] = STARTS,
    progress: bool = False,
) -> Fit:
    """`identify` for checked settings. Some `origins` can be left out, to see what each adds."""
    kind, unsettled = kind or kind_of(settings), unsettled or Open()
    settings, unsettled = _admitted(kind, runs, settings, unsettled, start)
    check_orientation(runs)
    check_memory(runs, settings, choosing=unsettled != Open())
    # A wild trial point shows as an infinite value.
    with cores(), progress_ticker(progress) as ticker, np.errstate(all="ignore"):
        form = choose_form(kind, runs, settings, unsettled, ticker)
        settings = replace(form.candidate.settings, law=None) if form.candidate else settings
        account = Account()
        chosen = [(one.plant, one.estimate) for one in [form.candidate] if one]

        def searched(brief: Brief, kept: Sequence[Log]) -> Candidate:
            # Hidden states have had the same starts while the form was chosen.
            near, afresh = (
                [*brief.near, *chosen],
                brief.afresh and not (form.selection and settings.hidden),
            )
            brief = replace(
                brief, near=near, afresh=afresh, start=start, origins=origins, account=account
            )
            return search(kind, kept, settings, brief, _EFFORT, ticker("search"))

        likeliest, glitches = without_glitches(runs, settings, searched)
        outliers = glitches.cells & settings.robust
        kept, contest = blanked(runs, outliers), Contest(likeliest, likeliest, {})
        feedback = Feedback()
        if np.isfinite(likeliest.estimate.value) and not likeliest.estimate.by_least_squares:
            if not (settings.direct and "direct" in unsettled.options):  # which has beaten it
                feedback = find_controller(Pool(kind, kept, _CONTROL, ticker), likeliest)
            likeliest = feedback.closed if feedback.closed and feedback.fits else likeliest
            contest = best_simulator(
                with_correlations(likeliest, account),
                kept,
                _EFFORT,
                account,
                twin=not form.selection,
            )
        likeliest = contest.likeliest.finished()
        upset = contest.winner is not contest.likeliest
        best = contest.winner.finished() if upset else unsaturated(likeliest)

        ticker("standard errors")()
        found = assess(best, account, feedback.undithered)
        # What can be the cause of other faults comes first.
        notes = [*account.warnings, *glitch_warnings(glitches, runs, settings)]
        notes += best.plant.objections(best.refiner, best.estimate, account) if found.noisy else ()
        causes = []
        # A wrong form can leave parameters undetermined. A rival that only simulates well leaves
        # residuals that say little, so the likeliest is diagnosed.
        if found.noisy and (found.usable or (likeliest.rejected and not feedback.undithered)):
            pool = Pool(kind, kept, diagnosis.EFFORT, ticker)
            beaten = unsettled.options | {"direct"} if feedback.closed else unsettled.options
            cause = diagnosis.diagnose(pool, likeliest, replace(unsettled, options=beaten))
            causes = advice.explanation(likeliest, cause, auto=unsettled.auto)
            if not (cause and cause.cure) or cause.cure.answering() or settings.feedback:
                causes = advice.unmodelled(feedback, best) + causes
        notes += [*found.verdict.faults, *found.verdict.doubts, *causes]
        notes += [*found.verdict.cautions, *advice.outcome(contest) * found.usable]
        return report(
            best,
            found,
            account,
            warnings=(*notes, *doubtful_options(runs, settings, form.intervals)),
            outliers=outliers,
            log_likelihood=-likeliest.value,
            bic=likeliest.bic,
            logs=tuple(runs),
            settings=settings,
            delay_intervals=form.intervals,
            choice=form.selection and advice.choice_of(form.selection),
        )


def _admitted(
    kind: type[Kind], runs: Sequence[Log], settings: Settings, unsettled: Open, start: Model | None
) -> tuple[Settings, Open]:
    """The one place where an option is refused because it means nothing for a kind of model."""
    implied = kind.implied(runs[0], settings)
    asked = {
        "hidden": settings.hidden,
        "direct": settings.direct,
        "stable": settings.structure.stable,
        "start": start is not None,
        "refine": not settings.refine,
    }
    for name in filter(asked.get, kind.refused):
        option = "refine=False (--no-refine)" if name == "refine" else f"{name} (--{name})"
        raise InputError(
            f"Equations fix the form of the model, so they cannot go with {option}. "
            + kind.refused[name]
        )
    return implied, replace(unsettled, options=unsettled.options - kind.refused.keys())
