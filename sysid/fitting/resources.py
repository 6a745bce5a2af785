"""Whether the machine has the memory for a fit."""

from collections.abc import Sequence
from contextlib import suppress
from math import inf

from sysid.common.errors import InputError
from sysid.data.limits import check_size, memory_text
from sysid.data.log import Log
from sysid.data.settings import Settings
from sysid.estimate.starts.least_squares import LeastSquares
from sysid.estimate.starts.origins import closed_form
from sysid.fitting import cgroups
from sysid.model.parameters import CLEAN
from sysid.posing.posing import scaled_problem

# Matrices of a covariance's size that are held at once.
_COPIES, _COPIES_IF_EXACT = 4, 1.5


def check_memory(runs: Sequence[Log], settings: Settings, *, choosing: bool = False) -> None:
    """Refuse a fit that cannot fit, before anything large is allocated."""
    rows = sum(len(run.states) for run in runs)
    n, m = runs[0].states.shape[1] + settings.hidden, runs[0].inputs.shape[1]
    check_size(rows, n, m)
    entries = n * (n + m + 1)
    per_row = 2 * n**2 + (12 if settings.refine else 74) * n + 4 * m
    need, least = (8 * (rows * per_row + k * entries**2) for k in (_COPIES, _COPIES_IF_EXACT))
    memory = _memory()
    if need > memory and (least > memory or choosing or not _exact_at_once(runs, settings)):
        raise InputError(
            f"Fitting {n} states and {m} inputs to {rows:,} rows needs about {memory_text(need)} "
            f"of memory, and there is {memory_text(memory)}. Use fewer channels or fewer rows."
        )


def _exact_at_once(runs: Sequence[Log], settings: Settings) -> bool:
    """Whether the start in closed form fits the log, which then needs no round and no filter."""
    problem = scaled_problem(runs, settings)[0]
    theta = closed_form(problem) if settings.refine and problem.plain else None
    return theta is not None and LeastSquares(problem).rms(problem.clip(theta)) < CLEAN


def _memory() -> float:
    """The least of the machine's memory, a container's or job's share and this process's limit."""
    limits = [inf, *cgroups.memory_limits()]
    with suppress(ImportError, OSError):
        import psutil

        limits.append(psutil.virtual_memory().total)
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)
