"""Solving cells on a dask.distributed cluster."""

import sys
import threading
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from sysid.common.errors import InputError
from sysid.common.version import __version__
from sysid.studies.sweep.grid import Cell, Outcome

if TYPE_CHECKING:
    from distributed import Client

_PATIENCE = 5  # seconds for a scheduler to answer
_DIED = Outcome.failure("Every worker that tried this cell died. They may have run out of memory.")


@contextmanager
def connected(scheduler: Any, client: Any) -> Iterator["Client"]:
    """The caller's own `client`, which is left open, or a new one for the `scheduler` address."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "A sweep on a cluster needs Dask: pip install 'parabolic-sysid[cluster]'."
        ) from None
    if client is not None:
        if not isinstance(client, distributed.Client) or client.status != "running":
            raise InputError("client must be a distributed.Client that is still connected.")
        yield client
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(
            f"scheduler must be an address such as 'tcp://HOST:8786', not {scheduler!r}. "
            "Pass a distributed.Client as client."
        )
    try:
        client = _connect(scheduler)
    except (OSError, ValueError, ImportError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {scheduler}: {str(error) or 'it does not answer'}. "
            "Check the address (the usual port is 8786), or start one with `dask scheduler`."
        ) from None
    with client:
        yield client


def _connect(address: str) -> "Client":
    """In a thread that can be abandoned, since Dask waits for ever on an open but silent port."""
    from distributed import Client

    answer: Future[Client] = Future()

    def attempt() -> None:
        try:
            answer.set_result(Client(address, timeout=_PATIENCE, set_as_default=False))
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    return answer.result(timeout=2 * _PATIENCE)


def run_on_cluster(
    solve: Callable[[Cell], Outcome], cells: Sequence[Cell], client: "Client"
) -> Generator[tuple[Cell, Outcome], None, None]:
    """Yield each cell and its outcome as it ends. Closing the generator cancels the others.

    Dask gives a dead worker's cells to the survivors, and gives up on a cell that was with several
    as they died. That may be a mere neighbour of the cause, so each is later tried alone.
    """
    task, suspects = partial(_on_worker, solve, __version__), []
    with closing(_attempt(task, cells, client)) as outcomes:
        for cell, outcome in outcomes:
            if outcome is _DIED:
                suspects.append(cell)
            else:
                yield cell, outcome
    for cell in suspects:
        yield from _attempt(task, [cell], client)


def _attempt(
    task: Callable[[Cell], Outcome], cells: Sequence[Cell], client: "Client"
) -> Generator[tuple[Cell, Outcome], None, None]:
    """A fault of the cluster itself is no cell's fault: it stops the sweep, which can resume."""
    from distributed import KilledWorker, as_completed

    if not client.nthreads():
        print("sysid: the cluster has no workers yet; waiting for them.", file=sys.stderr)
    # Numbered keys, so that Dask works through the cells in this order.
    prefix = f"sweep-{uuid.uuid4().hex}"
    futures = client.map(task, cells, key=[(prefix, number) for number in range(len(cells))])
    unfinished = dict(zip(futures, cells, strict=True))
    try:
        for future in as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except KilledWorker:
                outcome = _DIED
            except InputError:
                raise
            except Exception as error:
                raise InputError(
                    f"The cluster stopped working ({type(error).__name__}: {error}). Check that "
                    f"the scheduler is up and that it and every worker have parabolic-sysid "
                    f"{__version__}. A sweep that has a file resumes from it."
                ) from None
            yield unfinished.pop(future), outcome
            future.release()
    finally:
        if unfinished and client.status == "running":
            with suppress(OSError):
                client.cancel(list(unfinished))


def _on_worker(solve: Callable[[Cell], Outcome], version: str, cell: Cell) -> Outcome:
    if version != __version__:
        raise InputError(
            f"A worker has parabolic-sysid {__version__}, but the sweep was started with "
            f"{version}. Install the same version everywhere."
        )
    return solve(cell)
