"""How long the work may go on, and how far it has come.

Every loop that could be long asks `go_on`. Once time is up they all end where they stand, so the
best so far comes out by the usual way.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any


@dataclass(eq=False)
class Limit:
    deadline: float = math.inf
    outer: "Limit | None" = None
    cut: bool = False  # some work within it was left undone

    @property
    def expired(self) -> bool:
        return time.monotonic() > self.deadline or bool(self.outer and self.outer.expired)


_limit: ContextVar[Limit | None] = ContextVar("limit", default=None)
_bar: ContextVar[Any] = ContextVar("bar", default=None)


@contextmanager
def limited(seconds: float | None = None, *, share: float | None = None) -> Iterator[Limit]:
    """To so many seconds, or to a share of the time that is left. Outer limits still hold."""
    now, outer = time.monotonic(), _limit.get()
    if share and outer:
        seconds = share * (outer.deadline - now)
    token = _limit.set(limit := Limit(math.inf if seconds is None else now + seconds, outer))
    try:
        yield limit
    finally:
        _limit.reset(token)
        if outer and limit.cut:
            outer.cut = True


def go_on() -> bool:
    """Whether there is time for one more step."""
    if (bar := _bar.get()) is not None:
        bar.update(0)
    if (limit := _limit.get()) and limit.expired:
        limit.cut = True
        return False
    return True


@contextmanager
def progress_bar(shown: bool) -> Iterator[None]:
    if not shown:
        yield
        return
    from tqdm import tqdm

    form = "[{elapsed}] {desc}{postfix}"
    with tqdm(desc="starting", bar_format=form, leave=False, miniters=0, total=0) as bar:
        token = _bar.set(bar)
        try:
            yield
        finally:
            _bar.reset(token)


def announce(stage: str) -> None:
    if (bar := _bar.get()) is not None:
        bar.set_description_str(stage, refresh=False)


def queue(candidates: int) -> None:
    """So many more are waiting their turn, or so many fewer."""
    if (bar := _bar.get()) is not None:
        with bar.get_lock():
            bar.total += candidates
        bar.set_postfix_str(f"candidates remaining: {bar.total}" * (bar.total > 0), refresh=False)
