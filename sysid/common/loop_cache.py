"""numba's cache, made to serve where it cannot be written.

Left to itself numba passes over a read-only folder, even one that holds the compiled loop, as in
a container's image. It also lets a full disk or a damaged file end the program.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from typing import Any

from numba.core import caching

NOTICE = "sysid: compiling its inner loops; later runs reuse them."


class LoopCache(caching.NullCache):
    """Reads numba's folders in its own order, as far as the first that can be written."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        for folder in self._folders:
            loop = None
            try:
                loop = folder.load_overload(sig, target_context)
            except Exception:  # a damaged pickle may raise anything
                with suppress(OSError):
                    folder.flush()
            if loop is not None:
                return loop
        _announce()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with suppress(Exception):  # the next process then compiles it again
            self._folders[-1].save_overload(sig, cres)

    @cached_property
    def _folders(self) -> list[Any]:
        folders = []
        source = self._function.__code__.co_filename
        locators: list[Any] = caching.CompileResultCacheImpl._locator_classes
        for locator in locators:
            # numba raises this for a folder that does not apply, such as NUMBA_CACHE_DIR if unset.
            with suppress(RuntimeError):
                folders.append(_cache_class(locator)(self._function))
            writable = locator.from_function(self._function, source) is not None
            if writable:
                break
        return folders


@cache
def _cache_class(locator: Any) -> type:
    """numba's own, for this one folder, and with no test of whether it can be written."""

    class Untested(locator):
        def ensure_cache_path(self) -> None:
            pass

    class OneFolder(caching.CompileResultCacheImpl):
        _locator_classes = [Untested]  # noqa: RUF012

    class Cache(caching.FunctionCache):
        _impl_class = OneFolder

    return Cache


@cache
def _announce() -> None:
    print(NOTICE, file=sys.stderr)
