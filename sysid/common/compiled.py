"""Compiled loops: built once per install, and kept in numba's cache.

numba renews a loop only when its own file changes, though the machine code holds its callees and
constants too. So each loop's name carries a digest of all that it can reach.
"""

import hashlib
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar, cast

import numba
from numba.extending import is_jitted

from sysid.common.loop_cache import NOTICE, LoopCache

__all__ = ["NOTICE", "compiled", "inner"]

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, but NaN keeps its meaning: it marks what was not measured.
_FAST_MATH = ("contract", "reassoc")


def compiled(function: Function, **options: Any) -> Function:
    """Compile on the first call, unless the cache has the loop."""
    function.__qualname__ = f"{function.__name__}.{_digest(function)}"
    jit = numba.njit(nogil=True, fastmath=set(_FAST_MATH), error_model="numpy", **options)
    loop = jit(function)
    if is_jitted(loop):  # NUMBA_DISABLE_JIT=1 leaves it as Python
        cast(Any, loop)._cache = LoopCache(function)  # where cache=True would put numba's own
    return cast(Function, loop)


def inner(function: Function) -> Function:
    """For one that only other loops call, and that makes no array. It then counts no references,
    which for small matrices would take longer than the arithmetic, and compiles sooner."""
    return compiled(function, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def _digest(function: Callable[..., Any]) -> str:
    """Of its file, and of what that file has imported from the others."""
    package = function.__module__.partition(".")[0]
    reached: list[Any] = [inspect.getsource(sys.modules[function.__module__]), _FAST_MATH]
    reached += _built_in(function.__globals__)
    for value in function.__globals__.values():
        if inspect.ismodule(value) and value.__name__.startswith(f"{package}."):
            reached += _built_in(vars(value))
    return hashlib.sha256(repr(reached).encode()).hexdigest()[:16]


def _built_in(names: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """What machine code may hold of these: loops, numbers and the order of a record's fields."""
    for name, value in names.items():
        if is_jitted(value):
            yield name, value.py_func.__qualname__  # which ends in its own digest
        elif isinstance(value, int | float):
            yield name, value
        elif isinstance(value, type) and issubclass(value, tuple):
            yield name, getattr(value, "_fields", None)
