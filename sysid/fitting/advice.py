"""What the selection found, in words: causes with their cures, contests, and `auto`'s choice."""

import shlex
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from sysid.data.log import Log, row_text
from sysid.data.names import listed
from sysid.data.parts import Choice, Trial
from sysid.data.settings import flags_of
from sysid.model.modes import spectral_radius
from sysid.select.auto import Selection
from sysid.select.candidate import Candidate
from sysid.select.cross_validation import CrossValidation
from sysid.select.diagnosis import Diagnosis
from sysid.select.feedback import Feedback

_ALONE = 0.9  # the share of the drift that one sensor of several must have, to be blamed for it


def explanation(
    fitted: Candidate, found: Diagnosis | None, runs: Sequence[Log], selection: Selection | None
) -> list[str]:
    auto = selection is not None
    if found is None:
        return []
    if change := found.change:
        size = f", and the response to the inputs differs by {change.share:.0%}"
        return [
            f"The plant changes near {row_text(runs, change.row)}: the parts before and after it "
            f"differ{size * (change.share > 0)}. This model is a compromise between them, so split "
            "the log there and fit each part. A plant that is not linear can also look so."
        ]
    if found.coarse and found.cure and found.cure.settings.delay != found.base.settings.delay:
        return [
            f"{_symptom(fitted)} {_cause(found.base, found.cure)} Only the sensors' rounding is "
            'then left, so add noise="measurement" (--noise measurement).'
        ]
    if found.coarse:
        return [
            "The sensors' coarse steps were taken for disturbances. The log supports rounding as "
            'the only noise: fit with noise="measurement" (--noise measurement).'
        ]
    plant, hidden = fitted.plant, fitted.settings.hidden + 1
    if found.faulty is not None:
        keep = f" and keep its state with hidden={hidden} (--hidden {hidden})"
        cause = (
            f"The sensor {plant.log.state_names[found.faulty]!r} looks faulty: no form of model "
            "explains it, and without it the others are explained. Check it, or leave it out of "
            f"states (--states){keep * ('hidden' not in plant.refused)}."
        )
    elif found.cure:
        more = " That may not be all: auto=True (--auto) tries combinations."
        partly = found.cure.rejected or _changes(found.base, found.cure) > 1
        cause = _cause(found.base, found.cure) + more * (partly and not auto)
    elif (
        selection
        and not (richer := selection.cross_validation.max_likelihood).rejected
        and fitted.rejected
    ):
        return [
            "The residuals are not white. A richer form whitens them, but simulates no better, so "
            "it describes the noise and not the plant. The standard errors allow for that. To "
            f"predict a few steps ahead, fit with {flags_of(richer.settings)}."
        ]
    else:
        more = "; auto=True (--auto) tries more forms of model"
        cause = f"No single cause explains that. {plant.suspects}{more * (not auto)}."
    unstable = spectral_radius(fitted.A) > 1 and "stable" not in plant.refused
    return [f"{_symptom(fitted)} {cause}"] + [
        "The model is unstable. If the plant is not, fit it with structure=Structure(stable=True) "
        "(--stable)."
    ] * unstable


def _symptom(fitted: Candidate) -> str:
    def named(names: Sequence[str], chosen: ArrayLike) -> str:
        return listed(names[k] for k in np.flatnonzero(chosen).tolist())

    log, found, faults = fitted.plant.log, fitted.symptoms, []
    if found.coloured.any():
        faults.append(f"of {named(log.state_names, found.coloured)} are not white")
    if found.following.any():
        sensors, inputs = found.following.any(axis=1), found.following.any(axis=0)
        faults.append(
            f"of {named(log.state_names, sensors)} follow {named(log.input_names, inputs)}"
        )
    if not faults:
        return "The model misses something, and its values may be far off."
    return f"The residuals {', and those '.join(faults)}, so the model misses something."


def _changes(base: Candidate, best: Candidate) -> int:
    return sum(value != getattr(base.settings, name) for name, value in vars(best.settings).items())


def _cause(base: Candidate, best: Candidate) -> str:
    old, new, log = base.settings, best.settings, base.plant.log
    if new.delay != old.delay:
        steps = {name: new.delay.get(name, 0) for name in {**old.delay, **new.delay}}
        keyword = ", ".join(f"{name!r}: {count}" for name, count in steps.items())
        flags = shlex.join(word for name in steps for word in ("--delay", f"{name}={steps[name]}"))
        return f"The log supports a dead time: fit with delay={{{keyword}}} ({flags})."
    if new.average != old.average:
        flags = shlex.join(
            word for k, rows in new.average.items() for word in ("--average", f"{k}={rows}")
        )
        return (
            "The log supports samples that are means since the sample before: fit with "
            f"average={dict(new.average)} ({flags})."
        )
    if new.noise != old.noise:
        return 'The log supports noise of both kinds: fit with noise="both" (--noise both).'
    if new.direct != old.direct:
        return (
            "The log supports a direct term, as when an input acts in its own row or moves between "
            "rows: fit with direct=True (--direct)."
        )
    if new.baselines != old.baselines:
        return "The log supports an offset for each run: fit with baselines=True (--baselines)."
    if new.drift != old.drift:
        sizes = best.estimate.parameters.wander.reshape(3, -1)[1:].sum(axis=0)
        alone = bool(len(sizes) > 1 and sizes.max() > _ALONE * sizes.sum())
        blame = f" Only {log.state_names[sizes.argmax()]!r} drifts, so that sensor may be faulty."
        return f"The log supports a slow disturbance: fit with drift=True (--drift).{blame * alone}"
    return (
        f"The log supports a state that no sensor measures: fit with hidden={new.hidden} "
        f"(--hidden {new.hidden})."
    )


def unmodelled(found: Feedback, best: Candidate) -> list[str]:
    """Of a controller that was asked for or that shows, and that is not in the model."""
    problem, stated = best.problem, best.settings.feedback
    gaps = problem.counts.min() < len(problem.samples)
    if found.fits or not found.inputs or not (stated or gaps or problem.direct):
        return []
    names = listed(best.plant.log.input_names[j] for j in found.inputs)
    if problem.direct and not stated:
        return [
            "The inputs answer earlier samples, as under feedback. If a controller set them, D "
            "describes that controller and the model is wrong: fit with direct=False (--no-direct)."
        ]
    sign = f"The samples' surprises show in {names}, as under feedback, but no"
    return [
        f"{'No' if stated else sign} linear controller explains {names if stated else 'that'}, so "
        "the inputs were taken as given. "
        + (
            "If a controller, such as a relay, saw samples that the log leaves out, the model is "
            "biased: log every sample that it sees. "
            if gaps
            else "The log has every sample, so that does no harm. "
        )
        + "With no controller, pass feedback=False (--no-feedback)."
    ]


def outcome(cross_validation: CrossValidation) -> list[str]:
    """Of the default's contest, unless the likeliest only beat other optima."""
    max_likelihood, fits = cross_validation.max_likelihood, cross_validation.fits
    alternative = max(
        (one for one in fits if one is not max_likelihood), key=fits.__getitem__, default=None
    )
    if alternative is None:
        return []
    overruled = cross_validation.winner is not max_likelihood
    ours, theirs = (
        _percent(fits[one])
        for one in (max_likelihood, cross_validation.winner if overruled else alternative)
    )
    if (
        cross_validation.winner if overruled else alternative
    ).settings.noise == max_likelihood.settings.noise:
        return [
            "The likelihood has several optima. On rows that it had not seen, the highest one's "
            f"free simulation scored {ours} and another's {theirs}, so that one was taken."
        ] * overruled
    return [
        "The fit with sensor noise alone was taken: on rows that it had not seen, its free "
        f"simulation scored {theirs}, against {ours} with process noise too. "
        'noise="measurement" (--noise measurement) asks for it.'
        if overruled
        else "The fit with both noises was kept: on rows that it had not seen, its free simulation "
        f"scored {ours}, against {theirs} with sensor noise alone."
    ]


def hopeless(selection: Selection | None) -> list[str]:
    fits = selection.cross_validation.fits if selection else {}
    if not (selection and fits and max(fits.values()) <= 0):
        return []
    verb = "simulates" if selection.cross_validation.simulated else "predicts"
    return [
        f"No form of model {verb} rows that "
        f"it had not seen better than a constant does: the best scored "
        f"{_percent(max(fits.values()))}. Do not rely on this model. An input that matters may be "
        "missing, the inputs may move too little, or the plant may not be linear."
    ]


def choice_of(selection: Selection) -> Choice:
    cross_validation, least = selection.cross_validation, min(selection.bics.values())
    max_likelihood, winner, fits = (
        cross_validation.max_likelihood,
        cross_validation.winner,
        cross_validation.fits,
    )
    if max_likelihood.exact:
        reason = "It is the smallest form that reproduces the log."
    elif not fits:
        reason = "It had the lowest BIC when the search was cut short."
    elif selection.changed:
        reason = "The plant changes in mid-log, which explains more than any richer form does."
    elif winner is max_likelihood:
        reason = "No other form has a clearly lower BIC, and it holds on rows that it had not seen."
        reason = reason if fits[winner] > 0 else "No other form has a clearly lower BIC."
    else:
        reason = (
            "The form with the lowest BIC does not earn its place on rows that it had not seen. "
            f"This is the simplest of those that do best there: {_percent(fits[winner])}, against "
            f"{_percent(fits[max_likelihood])}."
        )
    if not cross_validation.simulated:
        reason += " A free simulation cannot judge this plant, so those rows were predicted."
    tried = tuple(
        Trial(flags_of(one.settings), one.unknowns, bic - least, fits.get(one, np.nan))
        for one, bic in selection.bics.items()
    )
    return Choice(flags_of(winner.settings), reason, tried)


def _percent(fit: float) -> str:
    return f"{max(fit, -999):.1f}%"
