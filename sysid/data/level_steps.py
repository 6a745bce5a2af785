"""The rows at which the sensors' levels step. They count from 0 through the runs end to end."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sysid.common.checks import Index, whole_number
from sysid.common.errors import InputError
from sysid.data.log import Log, by_run
from sysid.data.settings import Settings


def stated_level_steps(given: Any, runs: Sequence[Log]) -> tuple[int, ...]:
    """A user's rows, checked and in order."""
    if given is None or given is False:
        return ()
    if not isinstance(given, Sequence | np.ndarray) or np.ndim(np.array(given, object)) != 1:
        raise InputError(
            f"level_steps must be a list of rows, or False to rule them out, not {given!r}."
        )
    rows = sorted({whole_number("Each row of level_steps", row, least=1) for row in given})
    ends = np.cumsum([len(run.states) for run in runs])
    for row in rows:
        if row >= ends[-1]:
            raise InputError(
                f"level_steps (--level-steps) has row {row}, but the last row is {ends[-1] - 1}."
            )
        if row in ends:
            raise InputError(
                f"level_steps (--level-steps) has row {row}, where a run begins. For a level "
                "that differs between runs, use baselines=True (--baselines)."
            )
    return tuple(rows)


def stretches_of(settings: Settings, runs: Sequence[Log]) -> list[Index]:
    """For each run, the number of steps so far at each row. Unlike the rows of the steps, this can
    be cut or repeated along with the run."""
    rows = np.arange(sum(len(run.states) for run in runs))
    return by_run(runs, np.searchsorted(settings.level_steps, rows, side="right"))


def steps_between(stretches: Iterable[Index]) -> tuple[int, ...]:
    """The way back, for these runs end to end."""
    changes = [np.diff(numbers, prepend=numbers[0]) for numbers in stretches]
    return tuple(np.flatnonzero(np.concatenate(changes)).tolist())


def with_stretches(settings: Settings, stretches: Sequence[Index]) -> Settings:
    """The same model structure for runs that were cut, repeated or left out."""
    if not settings.level_steps:
        return settings
    rows = steps_between(stretches)
    only_between_runs = not rows and len(stretches) > 1
    return replace(settings, level_steps=rows, baselines=settings.baselines or only_between_runs)
