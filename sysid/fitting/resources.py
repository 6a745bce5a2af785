"""Whether the machine has the memory for a fit."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from sysid.common.errors import InputError
from sysid.data.limits import check_size, memory_text
from sysid.data.log import Log
from sysid.data.settings import Settings
from sysid.estimate.starts.least_squares import LeastSquares
from sysid.estimate.starts.origins import closed_form
from sysid.fitting import cgroups
from sysid.model.parameters import CLEAN
from sysid.posing.posing import scaled_problem

# Matrices of a covariance's size that are held at once, as measured.
_COPIES = 4
_COPIES_IF_EXACT = 1.5
_MORE_IF_ALL_HIDDEN = 6.5  # to set aside the changes of basis, one for each pair of hidden states
_CURE = "Use fewer channels, fewer hidden states or fewer rows."


class OutOfMemory(InputError, MemoryError):
    """The work passed `check_memory`, which only estimates, and then ran out."""


def check_memory(
    runs: Sequence[Log], settings: Settings, *, choosing: bool = False, estimating: bool = True
) -> None:
    """Refuse a fit that cannot fit, before anything large is allocated.

    A use of a fit is not `estimating`, and so forms no covariance of the parameters.
    """
    rows = sum(len(run.states) for run in runs)
    n = runs[0].states.shape[1] + settings.hidden
    m = runs[0].inputs.shape[1]
    check_size(rows, n, m)
    per_row = 2 * n**2 + (12 if settings.refine else 74) * n + 4 * m
    series = 8 * rows * per_row
    unknowns = n * (n + m + 1) if estimating else 0
    covariance = 8 * unknowns**2
    for_basis = _MORE_IF_ALL_HIDDEN * (settings.hidden / n) ** 2
    need = series + (_COPIES + for_basis) * covariance
    memory = _memory()
    if need <= memory:
        return
    need_if_exact = series + (_COPIES_IF_EXACT + for_basis) * covariance
    if need_if_exact <= memory and not choosing and _exact_at_once(runs, settings):
        return
    raise InputError(
        f"Fitting {n} states and {m} inputs to {rows:,} rows needs about {memory_text(need)} "
        f"of memory, and there is {memory_text(memory)}. {_CURE}"
    )


@contextmanager
def memory_explained() -> Iterator[None]:
    """If the work runs out of memory, say what to do."""
    try:
        yield
    except MemoryError:
        raise OutOfMemory(f"The fit ran out of memory. {_CURE}") from None


def _exact_at_once(runs: Sequence[Log], settings: Settings) -> bool:
    """Whether the start in closed form fits the log, which then needs no round and no filter."""
    problem = scaled_problem(runs, settings)[0]
    if not (settings.refine and problem.plain):
        return False
    theta = closed_form(problem)
    return theta is not None and LeastSquares(problem).rms(problem.clip(theta)) < CLEAN


def _memory() -> float:
    """The least of the machine's memory, a container's or job's share and this process's limit."""
    import psutil

    # psutil gives the whole machine's memory, even inside a container.
    limits = [psutil.virtual_memory().total, *cgroups.memory_limits()]
    if hasattr(psutil, "RLIMIT_AS"):  # `ulimit -v`, of which the libraries already use a part
        process = psutil.Process()
        addresses = process.rlimit(psutil.RLIMIT_AS)[0]
        if addresses != psutil.RLIM_INFINITY:
            limits.append(max(addresses - process.memory_info().vms, 0))
    return min(limits)
