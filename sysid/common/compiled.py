"""Compiled loops: built once per install, and kept in numba's cache.

numba renews a loop only when its own file changes, though the machine code holds its callees and
constants too. It also trusts its files, and damaged code would crash and not raise. So each loop's
name carries a digest of all that it can reach, and its files are checked against a seal.
"""

import hashlib
import inspect
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])

NOTICE = "sysid: compiling its inner loops; later runs reuse them."

# Sums may be reordered and fused, but NaN keeps its meaning: it marks what was not measured.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
_ROOM = 2**21  # bytes, which is more than any loop takes
_names: set[str] = set()  # of our loops, since numba reports everyone's


def compiled(function: Function, **more: Any) -> Function:
    """Compile on first call. Beside a read-only install, numba caches in the user's own folder."""
    function.__qualname__ = f"{function.__name__}.{_digest(function)}"
    _names.add(function.__qualname__)
    with suppress(RuntimeError, OSError):  # with no usable cache, each process compiles anew
        dispatcher = numba.njit(nogil=True, cache=True, **_OPTIONS, **more)(function)
        _Files(dispatcher).prepare()
        return cast(Function, dispatcher)
    return cast(Function, numba.njit(nogil=True, **_OPTIONS, **more)(function))


def inner(function: Function) -> Function:
    """For one that only other loops call, and that makes no array. It then counts no references,
    which for small matrices would take longer than the arithmetic, and compiles sooner."""
    return compiled(function, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def _digest(function: Callable[..., Any]) -> str:
    """Of its file, and of the loops and the numbers that the file has imported."""
    reached: list[tuple[str, Any]] = list(function.__globals__.items())
    reached = [
        (name, value if isinstance(value, int | float) else value.py_func.__qualname__)
        for name, value in reached
        if is_jitted(value) or isinstance(value, int | float)
    ]
    source = inspect.getsource(sys.modules[function.__module__])
    versions = numba.__version__, sys.version, sorted(_OPTIONS["fastmath"])
    return hashlib.sha256(repr((source, reached, versions)).encode()).hexdigest()[:16]


class _Files:
    """Those in which numba keeps one loop."""

    def __init__(self, dispatcher: Any) -> None:
        function, self._folder = dispatcher.py_func, Path(dispatcher.stats.cache_path)
        self._module, self._loop = Path(inspect.getfile(function)).stem, function.__qualname__
        self._seal = self._folder / f"{self._module}.{self._loop}.seal"

    def prepare(self) -> None:
        """Delete what is outdated or damaged. Raises OSError if new code could not be saved."""
        sound = self._seal.is_file() and self._seal.read_bytes() == self._checksum()
        for path in self._folder.glob(f"{self._module}.{self._loop.split('.')[0]}[.-]*"):
            if not (sound and self._loop in path.name):
                path.unlink(missing_ok=True)
        if not sound:
            _check_room(self._folder)

    def seal(self) -> None:
        self._seal.write_bytes(self._checksum())

    def _checksum(self) -> bytes:
        paths = sorted(self._folder.glob(f"{self._module}.{self._loop}-*.nb?"))
        return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()


@cache
def _check_room(folder: Path) -> None:
    with tempfile.TemporaryFile(dir=folder) as probe:
        probe.write(bytes(_ROOM))


class _Watcher(event.Listener, threading.local):
    """Announces a compilation, and seals its files once the thread lets go of the compiler."""

    def __init__(self) -> None:
        self._compiled: list[Any] = []
        self._locks = 0

    def on_start(self, event: event.Event) -> None:
        if event.kind == "numba:compiler_lock":
            self._locks += 1
        elif event.data["dispatcher"].py_func.__qualname__ in _names:
            self._compiled.append(event.data["dispatcher"])
            _announce()

    def on_end(self, event: event.Event) -> None:
        self._locks -= event.kind == "numba:compiler_lock"
        while self._compiled and not self._locks:
            with suppress(OSError, TypeError):  # an unsealed loop is only compiled again
                _Files(self._compiled.pop()).seal()


@cache
def _announce() -> None:
    print(NOTICE, file=sys.stderr)


_watcher = _Watcher()
event.register("numba:compile", _watcher)
event.register("numba:compiler_lock", _watcher)
