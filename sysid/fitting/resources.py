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
from sysid.fitting import cgroups

Ticker = Callable[[str], Callable[[], None]]


def check_memory(runs: Sequence[Log], settings: Settings) -> None:
    """Refuse a fit that cannot fit, before anything large is allocated."""
    rows = sum(len(run.states) for run in runs)
    n, m = runs[0].states.shape[1] + settings.hidden, runs[0].inputs.shape[1]
    check_size(rows, n, m)
    entries = n * (n + m + 1)
    per_row = 2 * (n + 1) ** 2 + (16 if settings.refine else 70) * n + 6 * m
    need = 8 * (rows * per_row + 10 * entries**2)
    if need > (memory := _memory()):
        raise InputError(
            f"Fitting {n} states and {m} inputs to {rows:,} rows needs about {memory_text(need)} "
            f"of memory, and there is {memory_text(memory)}. Use fewer channels or fewer rows."
        )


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
