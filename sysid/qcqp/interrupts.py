"""Ctrl-C inside compiled solvers, which catch it and carry on."""

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")

_POLL = 0.01  # seconds; far less than anyone takes to press a key


@contextmanager
def interruptible() -> Iterator[list[BaseException]]:
    """For POUNCE, whose callbacks run Python's handler, but which drops what that raises.

    Gives the list of those exceptions, so that a callback can tell the solver to stop.
    """
    raised: list[BaseException] = []
    handler = _handler()
    if handler is None:
        yield raised
        return

    def recording(*arguments: Any) -> None:
        try:
            handler(*arguments)
        except BaseException as error:
            raised.append(error)
            raise

    signal.signal(signal.SIGINT, recording)
    try:
        yield raised
    finally:
        signal.signal(signal.SIGINT, handler)
        if raised:
            raise raised[0] from None


def keeping_handler(call: Callable[[], T]) -> T:
    """For SCS's factorisation, which installs its own handler and never asks what it caught.

    The call runs in another thread, while this one keeps putting Python's handler back.
    """
    handler = _handler()
    if handler is None:
        return call()
    pool = ThreadPoolExecutor(1)
    running = pool.submit(call)
    pool.shutdown(wait=False)
    while wait([running], _POLL).not_done:
        signal.signal(signal.SIGINT, handler)
    return running.result()


def _handler() -> Callable[..., Any] | None:
    """Python's handler, if there is one and this thread may replace it."""
    handler = signal.getsignal(signal.SIGINT)
    in_main = threading.current_thread() is threading.main_thread()
    return handler if in_main and callable(handler) else None
