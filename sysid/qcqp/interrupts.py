"""Ctrl-C and other exceptions inside compiled solvers, which catch them and carry on."""

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

T = TypeVar("T")

_SIGNALS = sorted(signal.valid_signals())
_POLL = 0.01  # seconds; far less than anyone takes to press a key


class Relay:
    """Stands between POUNCE and its callbacks, and keeps what they raise, since POUNCE drops it.

    A signal's handler may run as a callback is entered, before any `try`. So handlers are
    watched too: those of Ctrl-C, of SIGTERM, of a timeout's alarm and of any other.
    """

    def __init__(self, callbacks: Any) -> None:
        self._callbacks = callbacks
        self._raised: list[BaseException] = []

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return _recording(getattr(self._callbacks, name), self._raised)

    def intermediate(self, **progress: float) -> bool:
        """Whether to take another step."""
        return not self._raised

    @contextmanager
    def raising(self) -> Iterator[None]:
        """Solve within this. It ends by raising the first exception that was dropped."""
        with ExitStack() as watching:
            for number, handler in _handlers().items():
                watched = _recording(handler, self._raised)
                watching.callback(_put_back, number, handler, watched)
                signal.signal(number, watched)
            try:
                yield
            finally:
                if self._raised:
                    raise self._raised[0] from None


def _recording(function: Callable[..., T], raised: list[BaseException]) -> Callable[..., T]:
    def recorded(*arguments: Any) -> T:
        try:
            return function(*arguments)
        except BaseException as error:
            raised.append(error)
            raise

    return recorded


def _put_back(number: int, handler: Callable[..., Any], watched: Callable[..., Any]) -> None:
    if signal.getsignal(number) is watched:  # else the handler has chosen its own successor
        signal.signal(number, handler)


def keeping_handler(call: Callable[[], T]) -> T:
    """For SCS's factorisation, which installs its own handler and never asks what it caught.

    The call runs in another thread, while this one keeps putting Python's handler back.
    """
    handler = _handlers().get(signal.SIGINT)
    if handler is None:
        return call()
    pool = ThreadPoolExecutor(1)
    running = pool.submit(call)
    pool.shutdown(wait=False)
    while wait([running], _POLL).not_done:
        signal.signal(signal.SIGINT, handler)
    return running.result()


def _handlers() -> dict[int, Callable[..., Any]]:
    """Those written in Python, by signal, if this thread may replace them."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    handlers = {number: signal.getsignal(number) for number in _SIGNALS}
    return {number: handler for number, handler in handlers.items() if callable(handler)}
