"""The problem that the estimators work on: posed, checked and scaled."""

from collections.abc import Sequence

from sysid.common.errors import InputError
from sysid.data.log import Log
from sysid.data.settings import Settings
from sysid.estimation.starts.hidden import with_hidden_units
from sysid.posing.posing import pose
from sysid.posing.problem import Problem
from sysid.posing.scaling import Scaling


def scaled_problem(
    runs: Sequence[Log], settings: Settings, *, lead_in: int = 0
) -> tuple[Problem, Scaling]:
    problem = pose(runs, settings, lead_in=lead_in)
    for k, name in enumerate(runs[0].state_names):
        rows = ~problem.unknown[:, k] & ~problem.lead_in
        if (rows & (problem.step_in_run >= problem.windows[k] - 1)).any():
            continue
        if settings.delay or settings.average:
            raise InputError(
                f"No sample of {name!r} is left once the delays and the averaging windows have "
                "used up the first rows of each run. Shorten them, or log for longer."
            )
        raise InputError(
            f"State {name!r} is never measured. Leave it out; a state that no sensor measures "
            "is added with hidden=1 (--hidden 1)."
        )
    if not problem.trimmed().linked.any():
        raise InputError(
            "There are too few samples: no run has states measured at two different times."
        )
    scaling = with_hidden_units(Scaling.of(problem), problem)
    return scaling.apply(problem), scaling
