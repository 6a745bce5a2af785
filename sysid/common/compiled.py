"""Compiled loops: built once per install, and kept in numba's cache."""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event, serialize

Function = TypeVar("Function", bound=Callable[..., Any])

NOTICE = "sysid: compiling its inner loops; later runs reuse them."

# Sums may be reordered and fused, but NaN keeps its meaning: it marks what was not measured.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def compiled(function: Function) -> Function:
    """Compile on first call. Beside a read-only install, numba caches in the user's own folder."""
    dispatcher: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # nowhere is writable, so each process compiles anew
        dispatcher._cache = _ForgivingCache(function)
    return cast(Function, dispatcher)


class _ForgivingCache(caching.FunctionCache):
    """What `cache=True` sets up, except that a fault of the files only costs a compilation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _Sealed(self._cache_file)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):  # a damaged pickle can raise anything
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            with suppress(Exception):
                self.flush()  # saving reads the index first, so replace that
                super().save_overload(sig, data)


class _Sealed:
    """numba's files with a checksum, since damaged machine code would crash and not raise."""

    def __init__(self, files: caching.IndexDataCacheFile) -> None:
        self._files, self.flush = files, files.flush

    def save(self, key: Any, code: Any) -> None:
        content = serialize.dumps(code)
        self._files.save(key, (content, hashlib.sha256(content).digest()))

    def load(self, key: Any) -> Any:
        content, seal = self._files.load(key) or (b"", None)
        return pickle.loads(content) if hashlib.sha256(content).digest() == seal else None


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
