"""Independent tasks on the cores that are free.

The caller alone decides what the tasks are, and gets their results in order. So no result depends
on the number of threads.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

from sysid.common.blas import one_blas_thread
from sysid.common.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST = 8  # threads by default; a fit seldom has more independent tasks


class _Team:
    def __init__(self, threads: int) -> None:
        self.spare = threading.Semaphore(threads - 1)
        self.dismissed = False


_team: ContextVar[_Team | None] = ContextVar("team", default=None)


@contextmanager
def cores(count: int | None = None) -> Iterator[None]:
    """Within this, `side_by_side` has so many threads, unless an outer call has set that already.

    BLAS gets one.
    """
    if _team.get():
        yield
        return
    team = _Team(count or _default_count())
    token = _team.set(team)
    try:
        with one_blas_thread():
            yield
    finally:
        team.dismissed = True  # after Ctrl-C, helpers must not work on
        _team.reset(token)


def side_by_side(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`map`, shared with a helper for each spare core. It may be nested."""
    job = _Job(_team.get() or _Team(1), function, items)
    job.work()
    if job.helpers:
        job.team.spare.release()  # the helpers' own tasks can use this core meanwhile
        for helper in job.helpers:
            helper.join()
        job.team.spare.acquire()
    if job.errors:
        raise job.errors[min(job.errors)]
    return job.results


class _Job:
    """Closures that called each other would be a cycle, and keep large results alive."""

    def __init__(self, team: _Team, function: Callable[[Any], Any], items: Iterable[Any]) -> None:
        self.team = team
        self._function = function
        self._lock = threading.Lock()
        self._waiting = deque(enumerate(items))
        self.results: list[Any] = [None] * len(self._waiting)
        self.errors: dict[int, BaseException] = {}
        self.helpers: list[threading.Thread] = []

    def work(self) -> None:
        while not self.errors:
            with self._lock:
                if not self._waiting:
                    return
                place, item = self._waiting.popleft()
                if self._waiting and self.team.spare.acquire(blocking=False):
                    run = copy_context().run
                    helper = threading.Thread(target=run, args=[self._assist], daemon=True)
                    helper.start()
                    self.helpers.append(helper)
            try:
                if self.team.dismissed:
                    raise InterruptedError
                self.results[place] = self._function(item)
            except Exception as error:
                self.errors[place] = error

    def _assist(self) -> None:
        try:
            self.work()
        finally:
            self.team.spare.release()


def _default_count() -> int:
    stated = os.environ.get("SYSID_THREADS", "").strip()
    if not stated:
        return _available()
    if not stated.isdecimal() or int(stated) == 0:
        raise InputError(f"SYSID_THREADS must be a whole number from 1 up, not {stated!r}.")
    return int(stated)


@cache
def _available() -> int:
    from loky import cpu_count  # which knows of affinity and of a container's quota

    return min(cpu_count(), _MOST)
