"""Compiled loops: built once per install, and kept in numba's cache."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

NOTICE = "sysid: compiling its inner loops; later runs reuse them."

# Sums may be reordered and fused, but NaN keeps its meaning: it marks what was not measured.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def compiled(function: Function) -> Function:
    """Compile on first call. Beside a read-only install, numba caches in the user's own folder."""
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:  # nowhere is writable, so every process compiles for itself
        return cast(Function, numba.njit(nogil=True, **_OPTIONS)(function))


class _Announcer(event.Listener):
    def on_start(self, event: event.Event) -> None:
        if event.data["dispatcher"].py_func.__module__.startswith("sysid."):
            _announce()

    def on_end(self, event: event.Event) -> None:
        pass


@cache
def _announce() -> None:
    print(NOTICE, file=sys.stderr)


event.register("numba:compile", _Announcer())
