"""What a fit takes from the machine: memory, threads and a line of the terminal."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from math import inf

from threadpoolctl import ThreadpoolController

from sysid.common.errors import InputError
from sysid.data.limits import check_size, memory_text
from sysid.data.log import Log
from sysid.data.settings import Settings
from sysid.estimation.refinement.least_squares import LeastSquares
from sysid.estimation.refinement.refine import CLEAN
from sysid.estimation.scaled import scaled_problem
from sysid.estimation.starts.origins import closed_form
from sysid.fitting import cgroups

Ticker = Callable[[str], Callable[[], None]]


# Matrices of a covariance's size that are held at once.
_COPIES, _COPIES_IF_EXACT = 10, 2.2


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


def single_blas_thread() -> AbstractContextManager:
    """The products are small, and NumPy's and SciPy's idle threads spin against each other."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def progress_ticker(shown: bool) -> Iterator[Ticker]:
    """`ticker(stage)` gives a function that counts one step of that stage."""
    if not shown:
        yield lambda stage: lambda: None
        return
    from tqdm import tqdm

    with tqdm(
        bar_format="{desc}: step {n} [{elapsed}]",
        desc="starting",
        leave=False,
        mininterval=0.1 if sys.stderr.isatty() else 5,
    ) as bar:

        def tick(stage: str) -> None:
            bar.set_description_str(stage, refresh=False)
            bar.update()

        yield lambda stage: lambda: tick(stage)
