"""Options that the log cannot tell from an input's effect, or from each other."""

from collections.abc import Mapping, Sequence

import numpy as np

from sysid.data.lags import Span, Spans
from sysid.data.log import Log
from sysid.data.settings import Settings
from sysid.data.warning import FitWarning
from sysid.posing.detrending import detrended
from sysid.posing.problem import Problem

_LEAST_EXCITATION = 1e-4  # the share of an input's variance that must survive detrending


def confounded_inputs(problem: Problem, input_names: Sequence[str]) -> list[FitWarning]:
    """A warning for each input that moves only as the sensors' levels do."""
    if not (problem.baselines or problem.drift):
        return []
    variance = problem.drive[:, : problem.m].var(axis=0)
    detrended_variance = detrended(problem).drive[:, : problem.m].var(axis=0)
    estimated = problem.free[:, problem.of_B].any(axis=0)
    confounded = (detrended_variance < _LEAST_EXCITATION * variance) & estimated

    if problem.drift:
        how, effect, option = "only along a line", "drift", "drift=True (--drift)"
    elif problem.stepped.any():
        how, effect, option = "only as the level steps", "steps", "level_steps (--level-steps)"
    else:
        how, effect, option = "only between runs", "baselines", "baselines=True (--baselines)"
    return [
        FitWarning(
            "confounded_input",
            f"Input {input_names[j]!r} moves {how}, so the log cannot tell its effect from the "
            f"{effect}. Move it back and forth within a run, or drop {option}.",
        )
        for j in np.flatnonzero(confounded).tolist()
    ]


def option_warnings(
    runs: Sequence[Log], settings: Settings, intervals: Mapping[str, Span], searched: Spans
) -> list[FitWarning]:
    """For delays and baselines that the log does not settle. `intervals` are those of the delays
    that were found, and `searched` the ranges that they were sought in."""
    warnings = []
    for name, (low, high) in intervals.items():
        if high - low > 1:  # a true delay may well lie between two steps
            text = (
                f"The log cannot tell the delay of {name!r} apart between {low} and {high} steps, "
                f"and {settings.delay.get(name, 0)} was taken. The standard errors take that as "
                "known. Give the delay (--delay) if you know it, or move the inputs faster."
            )
            warnings.append(FitWarning("uncertain_delay", text))

    for name, steps in settings.delay.items():
        if steps in (searched.get(name) or ()):
            text = (
                f"The delay of {name!r} came out at the end of its range, {steps} steps, so it may "
                "lie beyond. Widen the range (delay, --delay)."
            )
            warnings.append(FitWarning("delay_at_limit", text))

    log = runs[0]
    if log.input_names and intervals.keys() >= {*log.state_names, *log.input_names}:
        text = (
            "The log cannot tell late inputs from late sensors: only their sum shows. Give one of "
            "the delays (--delay)."
        )
        warnings.append(FitWarning("confounded_delays", text))

    if settings.baselines and len(runs) == 1:
        text = (
            "With one run, the log cannot tell a baseline from the offset. Give several runs "
            "(--run), or drop baselines=True (--baselines)."
        )
        warnings.append(FitWarning("confounded_baseline", text))
    return warnings
