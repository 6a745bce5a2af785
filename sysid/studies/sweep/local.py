"""Solving cells on this machine's cores.

loky starts its workers afresh on every platform and never imports the caller's script, so a sweep
needs no `if __name__ == "__main__"` and works in a notebook.
"""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from typing import TypeVar

import loky
import psutil

Task = TypeVar("Task")
Result = TypeVar("Result")

_ONE_THREAD = {
    f"{library}_THREADS": "1"
    for library in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "BLIS_NUM", "VECLIB_MAXIMUM", "NUMBA_NUM")
}
_WATCH_EVERY = 0.5  # seconds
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
    waiting = deque(tasks)
    # A death breaks a whole pool. So each worker is a pool of its own, and costs only one task.
    idle = [_new_worker() for _ in range(workers)]
    running: dict[Future, tuple[loky.ProcessPoolExecutor, Task]] = {}
    try:
        while waiting or running:
            while waiting and idle:
                task = waiting.popleft()
                worker, future = _submit(idle.pop(), solve, task)
                running[future] = worker, task
            # Without a timeout, Windows would not deliver Ctrl-C until a task ends.
            for future in wait(running, timeout=1, return_when=FIRST_COMPLETED).done:
                worker, task = running.pop(future)
                idle.append(worker)
                if isinstance(future.exception(), BrokenProcessPool):
                    yield task, failure(_DIED)
                else:
                    yield task, future.result()
    finally:
        for worker, _ in running.values():
            worker.shutdown(kill_workers=True)
        for worker in idle:
            worker.shutdown()


def _submit(
    worker: loky.ProcessPoolExecutor, solve: Callable[[Task], Result], task: Task
) -> tuple[loky.ProcessPoolExecutor, Future]:
    """To this worker, or to a new one if it has died."""
    try:
        return worker, worker.submit(solve, task)
    except BrokenProcessPool:
        worker = _new_worker()
        return worker, worker.submit(solve, task)


def _new_worker() -> loky.ProcessPoolExecutor:
    return loky.ProcessPoolExecutor(
        1, initializer=_follow_parent, initargs=(os.getpid(),), env=_ONE_THREAD
    )


def _follow_parent(pid: int) -> None:
    """Leave Ctrl-C to the parent, and exit when it does. loky's workers would outlive a kill."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            parent = psutil.Process(pid)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_WATCH_EVERY)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
