"""BLAS on one thread: our products are small, and its idle threads would spin against ours."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController


class _SharedLimit:
    """Fits in several threads share one record of the counts from before the first of them.

    With a record each, the later fit would find one thread, and put that back for good.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._before: list[tuple[Any, int]] = []

    @contextmanager
    def held(self) -> Iterator[None]:
        self._enter()
        try:
            yield
        finally:
            self._leave()

    def _enter(self) -> None:
        with self._lock:
            if self._users == 0:
                libraries = _controller(len(sys.modules)).lib_controllers
                self._before = [(library, library.num_threads) for library in libraries]
            self._users += 1
            for library, _ in self._before:
                library.set_num_threads(1)
            _let_other_threads_set()

    def _leave(self) -> None:
        with self._lock:
            self._users -= 1
            for library, count in self._before:
                # Other libraries may keep a count for each thread, which only it can put back.
                whole_process = getattr(library, "threading_layer", None) == "pthreads"
                if self._users == 0 or not whole_process:
                    library.set_num_threads(count)
            _let_other_threads_set()


one_blas_thread = _SharedLimit().held


def _let_other_threads_set() -> None:
    """threadpoolctl obeys only the first thread that set a count, until that leaves a `limit`."""
    with _controller(len(sys.modules)).limit(limits=None):
        pass


@lru_cache(maxsize=1)
def _controller(modules: int) -> ThreadpoolController:
    """The search is slow, so it is repeated only when more `modules` have been imported."""
    return ThreadpoolController().select(user_api="blas")
