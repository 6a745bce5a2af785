"""Solving cells on this machine's cores.

loky starts its workers afresh on every platform and never imports the caller's script, so a sweep
needs no `if __name__ == "__main__"` and works in a notebook.
"""

import itertools
import os
import signal
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, TypeVar

import loky

Task = TypeVar("Task")
Result = TypeVar("Result")

_ONE_THREAD = {
    f"{library}_THREADS": "1"
    for library in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "BLIS_NUM", "VECLIB_MAXIMUM", "NUMBA_NUM")
}
_DIED = "The worker process died. It may have run out of memory: try fewer workers."


def run_locally(
    solve: Callable[[Task], Result],
    tasks: Sequence[Task],
    *,
    workers: int | None,
    failure: Callable[[str], Result],
) -> Generator[tuple[Task, Result], None, None]:
    """Yield each task and its result as it ends, or `failure(reason)` if it took its worker down.

    The default is a worker for each core that this process may use. A single worker is this
    process itself. Closing the generator stops the workers.
    """
    workers = min(workers or loky.cpu_count(), len(tasks))
    if workers <= 1:
        yield from ((task, solve(task)) for task in tasks)
        return
    waiting = iter(tasks)
    pool = [_Worker() for _ in range(workers)]
    try:
        running = {
            worker.submit(solve, task): (worker, task)
            for worker, task in zip(pool, waiting, strict=False)
        }
        while running:
            # Without a timeout, Windows would not deliver Ctrl-C until a task ends.
            for future in wait(running, timeout=1, return_when=FIRST_COMPLETED).done:
                worker, task = running.pop(future)
                died = isinstance(future.exception(), BrokenProcessPool)
                yield task, failure(_DIED) if died else future.result()
                for following in itertools.islice(waiting, 1):
                    running[worker.submit(solve, following)] = worker, following
    finally:
        for worker in pool:
            worker.stop()


class _Worker:
    """A pool of one process. A death breaks a whole pool, and this way it costs only one task."""

    def __init__(self) -> None:
        self._lifeline, self._held_end = loky.backend.get_context().Pipe(duplex=False)
        self._executor = self._new_executor()
        self._task: Future | None = None

    def _new_executor(self) -> loky.ProcessPoolExecutor:
        return loky.ProcessPoolExecutor(
            1, initializer=_follow_parent, initargs=(self._lifeline,), env=_ONE_THREAD
        )

    def submit(self, solve: Callable[[Any], Any], task: Any) -> Future:
        try:
            self._task = self._executor.submit(solve, task)
        except BrokenProcessPool:
            self._executor = self._new_executor()
            self._task = self._executor.submit(solve, task)
        return self._task

    def stop(self) -> None:
        """Only a busy worker is killed, for which loky needs psutil."""
        self._executor.shutdown(kill_workers=self._task is not None and not self._task.done())
        self._held_end.close()
        self._lifeline.close()


def _follow_parent(lifeline: Connection) -> None:
    """Leave Ctrl-C to the parent, and exit when its end of the pipe closes, however it ended."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
