"""From the arguments of `sweep` to its subject, refusing those that are for another kind."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from sysid.common.checks import whole_number
from sysid.common.errors import InputError
from sysid.data.lags import stated_delays, stated_windows
from sysid.data.level_steps import stated_level_steps
from sysid.data.limits import check_size
from sysid.data.log import Log, as_runs, uneven
from sysid.data.model import Model
from sysid.data.settings import Settings
from sysid.fitting.fit import Fit
from sysid.fitting.identify import identify
from sysid.fitting.resources import check_memory
from sysid.studies.sweep.methods import Request
from sysid.studies.sweep.subjects.planned import Planned
from sysid.studies.sweep.subjects.simulated import Simulated
from sysid.studies.sweep.subjects.subject import Subject
from sysid.studies.sweep.subjects.thinned import Thinned

_SIZES = ("n", "m", "steps", "noises")
_STRUCTURE = ("hidden", "direct", "delay", "average", "baselines", "drift", "level_steps")
_SETTINGS = ("offset", "hidden", "direct", "baselines", "drift", "relaxation")


def subject_of(
    source: Log | Iterable[Log] | Fit | None, given: Mapping[str, Any], stated: Mapping[str, Any]
) -> Subject:
    """`given` holds the arguments that ask for something. `stated` has those that may also rule
    something out of the choice of a log's structure."""
    if source is None:
        return _simulated(given)
    if isinstance(source, Fit):
        return _planned(source, given)
    if isinstance(source, Model | str):
        raise InputError(
            "sweep needs a sysid.Log, a list of them, or a Fit, which knows its inputs and its "
            "noise. Get one from read_log, identify or load."
        )
    return _thinned(as_runs(source), given, stated)


def _simulated(given: Mapping[str, Any]) -> Subject:
    _refuse(given, (*_STRUCTURE, "thin"), "is for a log of your own, not for simulated systems")
    n = whole_number("n", given.get("n", 16), least=1)
    m = whole_number("m", given.get("m", 14), least=1)
    steps = whole_number("steps", given.get("steps", 801), least=2)
    check_size(steps, n, m, what="Each simulated log")
    return Simulated(Request(_settings(given)), n, m, steps)


def _thinned(runs: tuple[Log, ...], given: Mapping[str, Any], stated: Mapping[str, Any]) -> Subject:
    _refuse(given, _SIZES, "describes simulated systems, not a log")
    delay, sought = stated_delays(given.get("delay", 0), runs)
    average = stated_windows(given.get("average", {}), runs)
    steps = stated_level_steps(given.get("level_steps"), runs)
    settings = _settings(given, delay=delay, average=average, level_steps=steps)
    check_memory(runs, settings)
    if stated["auto"] is not False:
        asked = {name: value for name, value in given.items() if name != "thin"}
        fit = identify(runs, **{**stated, **asked}, progress=False)
        if fit.choice and (fit.choice.added or fit.settings.noise != settings.noise):
            settings = fit.settings
    return Thinned(
        Request(settings, sought, uneven(runs)), runs, _sensors(given, runs[0].state_names)
    )


def _planned(fit: Fit, given: Mapping[str, Any]) -> Subject:
    _refuse(given, ("n", "m", "noises", *_STRUCTURE, *_SETTINGS), "is taken from the fit")
    if (steps := given.get("steps")) is not None:
        rows = whole_number("steps", steps, least=2) * len(fit.logs)
        check_size(rows, *fit.model.B.shape, what="Each simulated log", cure="Use fewer steps.")
    subject = Planned.of(fit, steps, _sensors(given, fit.logs[0].state_names))
    check_memory([run.log for run in subject.rehearsal.runs], fit.settings)
    return subject


def _settings(given: Mapping[str, Any], **lags: Any) -> Settings:
    return Settings(**{name: given[name] for name in _SETTINGS if name in given}, **lags)


def _sensors(given: Mapping[str, Any], names: Sequence[str]) -> tuple[str, ...]:
    """Those to thin, in the log's order; or none, which stands for all."""
    thin = given.get("thin", names)
    asked = list(thin) if isinstance(thin, Iterable) and not isinstance(thin, str) else [thin]
    if not asked or not all(isinstance(name, str) and name in names for name in asked):
        raise InputError(f"thin must name some of the sensors {list(names)}, not {asked}.")
    return () if set(asked) == set(names) else tuple(name for name in names if name in asked)


def _refuse(given: Mapping[str, Any], names: Iterable[str], because: str) -> None:
    for name in names:
        if name in given:
            raise InputError(f"{name} {because}. Drop it.")
