"""`identify`: the keywords, checked and turned into settings. `pipeline.py` does the work."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

from sysid.common.checks import positive_number, true_or_false
from sysid.common.errors import InputError
from sysid.data.accuracy import SensorAccuracy, stated_sensor_noise
from sysid.data.equations.equations import Equations
from sysid.data.lags import Delay, stated_delays, stated_feedback, stated_windows
from sysid.data.level_steps import stated_level_steps
from sysid.data.log import Log, as_runs
from sysid.data.model import Model
from sysid.data.settings import Parabolic, Settings
from sysid.data.structure import Structure
from sysid.fitting.fit import Fit
from sysid.fitting.pipeline import identify_with
from sysid.select.stepwise import OPTIONS, Unresolved


def identify(
    log: Log | Iterable[Log],
    *,
    offset: bool = True,
    noise: str | None = None,
    sensor_noise: SensorAccuracy | None = None,
    process_covariance: str = "auto",
    structure: Structure | Equations | None = None,
    hidden: int | None = None,
    direct: bool | None = None,
    delay: Delay | None = None,
    average: Mapping[str, int] | None = None,
    baselines: bool | None = None,
    drift: bool | None = None,
    level_steps: Sequence[int] | Literal[False] | None = None,
    feedback: bool | str | Iterable[str] | None = None,
    robust: bool = True,
    sparse: bool = False,
    auto: bool | None = None,
    relaxation: Parabolic | None = None,
    refine: bool = True,
    start: Model | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Fit:
    """Find x[t+1] = A x[t] + B u[t] + offset from one log, or from several runs of one system.

    Args:
        offset: estimate a constant term, as a log taken around an operating point needs.
        noise: "process" disturbs the states, "measurement" the sensors, and the default is "both".
        sensor_noise: the known standard deviation of every sensor, or of some by name; "equal" for
            one unknown level that all share; or "relative" for an unknown share of each value.
        process_covariance: "diagonal", "full", or "auto" for whichever the log prefers.
        structure: known entries, bounds and stability; or the plant's `Equations`.
        hidden: the number of extra states that no sensor measures.
        direct: the sensors read C x + D u, as when an input acts in its own row or moves between
            rows.
        delay: the steps by which an input acts late or a sensor reports late, by name. A number is
            for all inputs. In place of any number, "auto" finds it, and so does a range (0, 20).
        average: for a state whose samples are means, the rows that each is the mean of.
        baselines: each run has its own offset.
        drift: a slow unmeasured disturbance, such as a trend, adds to each sensor.
        level_steps: the rows, counted from 0 through the runs, from which the sensors sit at a new
            level that no input explains. False rules such steps out.
        feedback: a controller set the inputs, or those listed, so it is fitted too. By default
            the log decides, input by input.
        robust: find outliers and leave them out.
        sparse: find the entries of A and B, or the parameters, that are zero, and fix them.
        auto: where the log rejects the structure that is stated, choose hidden, direct, delay,
            average, baselines, drift, level_steps and noise, except those given. That is the
            default, unless `structure`, `sparse`, `start` or `refine=False` is given. False fits
            exactly what is stated, and True also tries additions that no test asks for.
        relaxation: how to run the rounds of (57).
        refine: False runs the paper's rounds alone, with no other start and no polish.
        start: skip the search and refine this model; or, with `refine=False`, centre the first
            round on it.
        progress: show the work on standard error. By default only `auto` does, on a terminal.
        time_limit: seconds, after which the best model so far is returned, marked as cut short.

    Check `status` and `warnings` of the result before using its model.
    """
    runs = as_runs(log)
    steps, sought = stated_delays(0 if delay is None else delay, runs)
    choices = {
        "hidden": hidden,
        "direct": direct,
        "baselines": baselines,
        "drift": drift,
        "level_steps": None if level_steps is None else stated_level_steps(level_steps, runs),
        "noise": noise,
    }
    given: dict[str, Any] = {name: value for name, value in choices.items() if value is not None}
    if structure is not None:
        given["equations" if isinstance(structure, Equations) else "structure"] = structure
    settings = Settings(
        offset=offset,
        delay=steps,
        average=stated_windows({} if average is None else average, runs),
        feedback=stated_feedback(feedback, runs),
        robust=robust,
        sparse=sparse,
        process_covariance=process_covariance,
        **stated_sensor_noise(sensor_noise, runs),
        relaxation=Parabolic() if relaxation is None else relaxation,
        refine=refine,
        **given,
    )
    unresolved = Unresolved(delays=sought)
    is_stated = structure is not None or sparse or start is not None or not refine
    if not is_stated if auto is None else true_or_false("auto", auto):
        stated = {*given, *(["average"] if average is not None else [])}
        if sensor_noise is not None or process_covariance != "auto":
            stated.add("noise")
        if delay is not None:
            stated.add("late_sensors")
        if delay is not None or hidden is not None or structure is not None:
            stated.add("paths")
        unresolved = Unresolved(
            OPTIONS - stated, sought, _open_delays(delay, runs[0]), auto=True, insist=bool(auto)
        )
    if auto and (start is not None or not refine):
        raise InputError(
            "auto=True compares many model structures, so it contradicts start (--start) and "
            "refine=False (--no-refine), which are for one. Drop one of them."
        )
    watched = bool(sys.stderr and sys.stderr.isatty())
    return identify_with(
        runs,
        settings,
        unresolved=unresolved,
        start=start,
        progress=bool(auto and watched) if progress is None else progress,
        time_limit=None if time_limit is None else positive_number("time_limit", time_limit),
    )


def _open_delays(delay: Delay | None, log: Log) -> list[str]:
    """Naming some channels' delays leaves those of the other inputs open."""
    if delay is not None and not isinstance(delay, Mapping):
        return []
    return [name for name in log.input_names if name not in (delay or {})]
