"""Options that the log cannot tell from an input's effect, or from each other."""

from collections.abc import Mapping, Sequence

import numpy as np

from sysid.data.lags import Span, Spans
from sysid.data.log import Log
from sysid.data.settings import Settings
from sysid.posing.detrending import detrended
from sysid.posing.problem import Problem

_LEFT = 1e-4  # of an input's variance, once the levels have taken theirs


def lost_inputs(problem: Problem, names: Sequence[str]) -> list[str]:
    """Inputs that move only as baselines or drift do. `names` are those of the inputs."""
    if not (problem.baselines or problem.drift):
        return []
    whole, left = (one.drive[:, : problem.m].var(axis=0) for one in (problem, detrended(problem)))
    lost = (left < _LEFT * whole) & problem.free[:, problem.of_B].any(axis=0)
    how, option = (
        ("only along a line", "drift") if problem.drift else ("only between runs", "baselines")
    )
    return [
        f"Input {names[j]!r} moves {how}, so the log cannot tell its effect from the {option}. "
        f"Move it back and forth within a run, or drop {option}=True (--{option})."
        for j in np.flatnonzero(lost).tolist()
    ]


def doubtful_options(
    runs: Sequence[Log], settings: Settings, intervals: Mapping[str, Span], sought: Spans
) -> list[str]:
    found = [
        f"The log cannot tell the delay of {name!r} apart between {low} and {high} steps, and "
        f"{settings.delay.get(name, 0)} was taken. The standard errors take that as known. Give "
        "the delay (--delay) if you know it, or move the inputs faster."
        for name, (low, high) in intervals.items()
        if high - low > 1  # a true delay may well lie between two steps
    ]
    found += [
        f"The delay of {name!r} came out at the end of its range, {steps} steps, so it may lie "
        "beyond. Widen the range (delay, --delay)."
        for name, steps in settings.delay.items()
        if steps in (sought.get(name) or ())
    ]
    if runs[0].input_names and intervals.keys() >= {*runs[0].state_names, *runs[0].input_names}:
        found.append(
            "The log cannot tell late inputs from late sensors: only their sum shows. Give one of "
            "the delays (--delay)."
        )
    if settings.baselines and len(runs) == 1:
        found.append(
            "With one run, the log cannot tell a baseline from the offset. Give several runs "
            "(--run), or drop baselines=True (--baselines)."
        )
    return found
