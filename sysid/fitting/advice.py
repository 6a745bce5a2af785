"""What the choice of model structure found, in words: causes with their cures, the outcome of the
cross-validation, and the reason for `auto`'s choice."""

import shlex
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from sysid.data.log import Log, row_text
from sysid.data.names import listed
from sysid.data.parts import Choice, Trial
from sysid.data.settings import Settings, flags_of
from sysid.data.warning import FitWarning
from sysid.model.modes import spectral_radius
from sysid.select.auto import Selection
from sysid.select.candidate import Candidate
from sysid.select.change_point import Change
from sysid.select.cross_validation import CrossValidation
from sysid.select.diagnosis import Diagnosis
from sysid.select.feedback import Feedback
from sysid.select.paths import PATHS_REASON
from sysid.select.stepwise import MOST_MOVES

_DOMINANT_DRIFT = 0.9  # the share of the drift that one sensor of several must have, to be blamed

_COARSE_SENSORS = FitWarning(
    "coarse_sensors",
    "The sensors' coarse steps were taken for disturbances. The log supports rounding as the only "
    'noise: fit with noise="measurement" (--noise measurement).',
)
_UNSTABLE_MODEL = FitWarning(
    "unstable_model",
    "The model is unstable. If the plant is not, fit it with structure=Structure(stable=True) "
    "(--stable).",
)
_STOPPED_SHORT = FitWarning(
    "choice_stopped_short",
    f"The choice of model structure stopped after {MOST_MOVES} changes, and more may gain. "
    "To go on from here, give the flags that it chose.",
)
_FEEDTHROUGH_UNDER_FEEDBACK = FitWarning(
    "feedthrough_under_feedback",
    "The inputs respond to earlier samples, as under feedback. If a controller set them, D "
    "describes that controller and the model is wrong: fit with direct=False (--no-direct).",
)


def diagnosis_warnings(
    fitted: Candidate, diagnosis: Diagnosis | None, runs: Sequence[Log], selection: Selection | None
) -> list[FitWarning]:
    """What is wrong with the model, and the cure. There is a `selection` if `auto` chose it."""
    if diagnosis is None:
        return []
    if diagnosis.change:
        return [_plant_changed(diagnosis.change, runs)]
    if diagnosis.coarse:
        return [_coarse_sensors(fitted, diagnosis)]
    if selection and diagnosis.faulty_sensor is None and not diagnosis.cure:
        richer = selection.cross_validation.ml_fit
        if selection.cross_validation.overruled and not richer.rejected and fitted.rejected:
            return [_coloured_noise(richer)]

    code, cause = _cause(fitted, diagnosis, auto=selection is not None)
    warnings = [FitWarning(code, f"{_symptom(fitted)} {cause}")]
    if spectral_radius(fitted.A) > 1 and "stable" not in fitted.plant.refused:
        warnings.append(_UNSTABLE_MODEL)
    return warnings


def _plant_changed(change: Change, runs: Sequence[Log]) -> FitWarning:
    how_much = ""
    if change.share > 0:
        how_much = f", and the response to the inputs differs by {change.share:.0%}"
    return FitWarning(
        "plant_changed",
        f"The plant changes near {row_text(runs, change.row)}: the parts before and after it "
        f"differ{how_much}. This model is a compromise between them, so split the log there and "
        "fit each part. A plant that is not linear can also look so.",
    )


def _coarse_sensors(fitted: Candidate, diagnosis: Diagnosis) -> FitWarning:
    base, cure = diagnosis.base, diagnosis.cure
    if not cure or cure.settings.delay == base.settings.delay:
        return _COARSE_SENSORS
    code, cause = _missing_effect(base, cure)
    return FitWarning(
        code,
        f"{_symptom(fitted)} {cause} Only the sensors' rounding is then left, so add "
        'noise="measurement" (--noise measurement).',
    )


def _coloured_noise(richer: Candidate) -> FitWarning:
    return FitWarning(
        "coloured_noise",
        "The residuals are not white. A richer model structure whitens them, but simulates no "
        "better, so it describes the noise and not the plant. The standard errors allow for that. "
        f"To predict a few steps ahead, fit with {flags_of(richer.settings)}.",
    )


def _symptom(fitted: Candidate) -> str:
    """A sentence that says which tests of the residuals failed."""

    def named(names: Sequence[str], chosen: ArrayLike) -> str:
        return listed(names[k] for k in np.flatnonzero(chosen).tolist())

    log = fitted.plant.log
    coloured, following = fitted.symptoms.coloured, fitted.symptoms.following
    failures = []
    if coloured.any():
        failures.append(f"of {named(log.state_names, coloured)} are not white")
    if following.any():
        sensors = named(log.state_names, following.any(axis=1))
        inputs = named(log.input_names, following.any(axis=0))
        failures.append(f"of {sensors} follow {inputs}")
    if not failures:
        return "The model is incomplete, and its values may be far off."
    return f"The residuals {', and those '.join(failures)}, so the model is incomplete."


def _cause(fitted: Candidate, diagnosis: Diagnosis, *, auto: bool) -> tuple[str, str]:
    """A warning's code, and the sentences that name the cause and its cure."""
    if diagnosis.faulty_sensor is not None:
        return "faulty_sensor", _faulty_sensor(fitted, diagnosis.faulty_sensor)

    base, cure = diagnosis.base, diagnosis.cure
    if cure:
        code, text = _missing_effect(base, cure)
        if _changed_settings(base, cure) > 1:
            text += f" With what else it supports, that is {flags_of(cure.settings)}."
        if cure.rejected and not auto:
            text += " That may not be all: auto=True (--auto) tries more."
        return code, text

    text = f"No single cause explains that. {fitted.plant.suspects}"
    if not auto:
        text += "; auto=True (--auto) tries more model structures"
    return "unexplained_residuals", f"{text}."


def _faulty_sensor(fitted: Candidate, sensor: int) -> str:
    cure = "leave it out of states (--states)"
    if "hidden" not in fitted.plant.refused:
        hidden = fitted.settings.hidden + 1
        cure += f" and keep its state with hidden={hidden} (--hidden {hidden})"
    return (
        f"The sensor {fitted.plant.log.state_names[sensor]!r} looks faulty: no model structure "
        f"explains it, and without it the others are explained. Check it, or {cure}."
    )


def _changed_settings(base: Candidate, cure: Candidate) -> int:
    return sum(value != getattr(base.settings, name) for name, value in vars(cure.settings).items())


def _missing_effect(base: Candidate, cure: Candidate) -> tuple[str, str]:
    """The code and the text for the first effect that the cure has and the base lacks."""
    old, new = base.settings, cure.settings
    if new.delay != old.delay:
        steps = {name: new.delay.get(name, 0) for name in {**old.delay, **new.delay}}
        return "missing_delay", (
            f"The log supports a dead time: fit with {_option_by_channel('delay', steps)}."
        )
    if new.average != old.average:
        return "missing_average", (
            "The log supports samples that are means since the sample before: fit with "
            f"{_option_by_channel('average', new.average)}."
        )
    if new.noise != old.noise:
        return "missing_noise", (
            'The log supports noise of both kinds: fit with noise="both" (--noise both).'
        )
    if new.direct != old.direct:
        return "missing_feedthrough", (
            "The log supports feedthrough, as when an input acts in its own row or moves between "
            "rows: fit with direct=True (--direct)."
        )
    if new.baselines != old.baselines:
        return "missing_baselines", (
            "The log supports an offset for each run: fit with baselines=True (--baselines)."
        )
    if new.level_steps != old.level_steps:
        rows = ",".join(map(str, new.level_steps))
        return "missing_level_steps", (
            "The log supports steps of level that no input explains: fit with "
            f"level_steps={list(new.level_steps)} (--level-steps {rows})."
        )
    if new.drift != old.drift:
        return "missing_drift", _missing_drift(cure)
    return "missing_state", (
        f"The log supports a state that no sensor measures: fit with hidden={new.hidden} "
        f"(--hidden {new.hidden})."
    )


def _option_by_channel(option: str, values: Mapping[str, int]) -> str:
    """As a keyword and as flags, such as `delay={'u': 3} (--delay u=3)`."""
    entries = ", ".join(f"{name!r}: {value}" for name, value in values.items())
    flags = " ".join(shlex.join([f"--{option}", f"{name}={values[name]}"]) for name in values)
    return f"{option}={{{entries}}} ({flags})"


def _missing_drift(cure: Candidate) -> str:
    text = "The log supports a slow disturbance: fit with drift=True (--drift)."
    # The first of the three rows is the baselines'.
    variances = cure.estimate.parameters.wander.reshape(3, -1)[1:].sum(axis=0)
    if len(variances) > 1 and variances.max() > _DOMINANT_DRIFT * variances.sum():
        sensor = cure.plant.log.state_names[variances.argmax()]
        text += f" Only {sensor!r} drifts, so that sensor may be faulty."
    return text


def feedback_warnings(feedback: Feedback, best: Candidate) -> list[FitWarning]:
    """For a controller that was stated or that shows in the log, but is not in the model."""
    problem, stated = best.problem, best.settings.feedback
    has_gaps = problem.counts.min() < len(problem.samples)
    if feedback.accepted or not feedback.inputs or not (stated or has_gaps or problem.direct):
        return []
    if problem.direct and not stated:
        return [_FEEDTHROUGH_UNDER_FEEDBACK]

    names = listed(best.plant.log.input_names[j] for j in feedback.inputs)
    if stated:
        finding = f"No controller that was tried explains {names}"
    else:
        finding = (
            f"The samples' innovations show in {names}, as under feedback, but no controller that "
            "was tried explains that"
        )
    if has_gaps:
        consequence = (
            "If a controller saw samples that the log leaves out, the model is biased: log every "
            "sample that it sees."
        )
    else:
        consequence = "The log has every sample, so that does no harm."
    text = (
        f"{finding}, so the inputs were taken as given. {consequence} With no controller, pass "
        "feedback=False (--no-feedback)."
    )
    return [FitWarning("unmodelled_feedback", text)]


def cross_validation_warnings(validation: CrossValidation) -> list[FitWarning]:
    """Which fit was taken and why. Nothing, if the highest optimum only beat other optima."""
    ml_fit, scores = validation.ml_fit, validation.scores
    alternatives = [candidate for candidate in scores if candidate is not ml_fit]
    if not alternatives:
        return []
    other = validation.winner if validation.overruled else max(alternatives, key=scores.__getitem__)
    ml_score, other_score = _percent(scores[ml_fit]), _percent(scores[other])

    if other.settings.noise == ml_fit.settings.noise:
        if not validation.overruled:
            return []
        text = (
            "The likelihood has several optima. In cross-validation, the highest one's free "
            f"simulation scored {ml_score} and another's {other_score}, so that one was taken."
        )
        return [FitWarning("other_optimum_taken", text)]
    if validation.overruled:
        text = (
            "The output-error fit was taken: in cross-validation, its free simulation scored "
            f'{other_score}, against {ml_score} with process noise too. noise="measurement" '
            "(--noise measurement) asks for it."
        )
        return [FitWarning("output_error_taken", text)]
    text = (
        "The fit with both noises was kept: in cross-validation, its free simulation scored "
        f"{ml_score}, against {other_score} for the output-error fit."
    )
    return [FitWarning("process_noise_kept", text)]


def selection_warnings(selection: Selection | None) -> list[FitWarning]:
    """For a search that stopped short, or in which no model structure beat a constant."""
    if not selection:
        return []
    warnings = [_STOPPED_SHORT] if selection.stopped_short else []
    if not max(selection.cross_validation.scores.values(), default=np.inf) <= 0:
        return warnings
    best_score = max(selection.cross_validation.scores.values())
    verb = "simulates" if selection.cross_validation.simulated else "predicts"
    text = (
        f"In cross-validation, no model structure {verb} the log better than a constant does: the "
        f"best scored {_percent(best_score)}. Do not rely on this model. An input that matters may "
        "be missing, the inputs may move too little, or the plant may not be linear."
    )
    return [*warnings, FitWarning("no_predictive_model", text)]


def choice_of(selection: Selection, stated: Settings) -> Choice:
    """The record of `auto`'s search that the user sees."""
    validation = selection.cross_validation
    lowest_bic = min(selection.bics.values())
    # Equations stand beside free models only if the search wrote them.
    wrote_paths = len({bool(other.settings.equations) for other in selection.bics}) > 1

    def flags(candidate: Candidate) -> str:
        equations = "--equations FILE" if wrote_paths and candidate.settings.equations else ""
        return f"{equations} {flags_of(candidate.settings)}".strip()

    tried = tuple(
        Trial(
            flags(candidate),
            candidate.unknowns,
            bic - lowest_bic,
            validation.scores.get(candidate, np.nan),
        )
        for candidate, bic in selection.bics.items()
    )
    reason = PATHS_REASON if wrote_paths else _reason(selection)
    if not (validation.simulated or wrote_paths):
        reason += " A free simulation cannot judge this plant, so predictions were scored."
    added = _additions(stated, validation.winner.settings)
    return Choice(flags(validation.winner), reason, tried, added)


def _additions(stated: Settings, chosen: Settings) -> tuple[str, ...]:
    words = []
    if chosen.hidden > stated.hidden and not chosen.equations:
        more = chosen.hidden - stated.hidden
        words.append("a hidden state" if more == 1 else f"{more} hidden states")
    if chosen.equations and not stated.equations:
        words.append("a lag and a dead time for each input and sensor")
    for name, steps in chosen.delay.items():
        if steps != stated.delay.get(name):
            words.append(f"a delay of {steps} {'step' if steps == 1 else 'steps'} for {name!r}")
    for name in chosen.average.keys() - stated.average.keys():
        words.append(f"an average over {chosen.average[name]} steps for {name!r}")
    effects = {
        "direct": "feedthrough",
        "baselines": "a baseline for each run",
        "drift": "drift",
        "level_steps": "steps of level",
    }
    for effect, name in effects.items():
        if getattr(chosen, effect) and not getattr(stated, effect):
            words.append(name)
    return tuple(words)


def _reason(selection: Selection) -> str:
    validation = selection.cross_validation
    scores = validation.scores
    if validation.ml_fit.exact:
        return "It is the smallest model structure that reproduces the log."
    if selection.winner is selection.stated and not (scores or selection.stated.rejected):
        return "The log does not reject the structure that was stated."
    if not scores:
        return "It had the lowest BIC of those that were tried."
    if selection.plant_changed:
        return "The plant changes in mid-log, which explains more than any richer structure does."
    if validation.overruled:
        return (
            "The structure with the lowest BIC does not earn its place in cross-validation. This "
            f"is the simplest of those that do best there: {_percent(scores[validation.winner])}, "
            f"against {_percent(scores[validation.ml_fit])}."
        )
    if scores[validation.winner] > 0:
        return "No other structure has a clearly lower BIC, and it holds in cross-validation."
    return "No other structure has a clearly lower BIC."


def _percent(score: float) -> str:
    return f"{max(score, -999):.1f}%"
