"""Writing files so that nothing is lost and text stays text."""

import hashlib
import os
import re
import secrets
import shutil
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sysid.common.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

FilePath = str | os.PathLike[str]

_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
# As a column name, these would be read back as a comment or as a sample.
_NO_NAME = re.compile(r"'*([#%]|\d[\d.,:/-]*([eE][+-]?\d+)?$)")
_LOCKS = f".sysid-{'[0-9a-f]' * 16}.lock"


class WriteError(InputError, OSError):
    """A result could not be written: a bad path, no permission or a full disk."""


@contextmanager
def atomic_write(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` if the block ends without an error.

    The temporary file has the target's suffix, so writers can infer the format from it. Missing
    folders are made. A kill or a full disk leaves an older file whole, and the next write to that
    folder removes what a kill left behind.
    """
    try:
        with _replacing(Path(path).expanduser()) as temporary:
            yield temporary
    except (WriteError, BrokenPipeError):
        raise
    except OSError as error:
        raise WriteError(
            f"Cannot write {os.fspath(path)}: {error.strerror or error}. Any older file of that "
            "name is unchanged. Choose another place, or make room or permission there."
        ) from None


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    if path.is_dir():
        raise IsADirectoryError("it is a folder")
    if path.exists() and not path.is_file():
        yield path  # A pipe or a device such as /dev/stdout must not be renamed over.
        return
    target = Path(os.path.realpath(path))
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError("it is read-only")
    target.parent.mkdir(parents=True, exist_ok=True)
    with _scratch_in(target.parent) as scratch:
        temporary = scratch / path.name
        temporary.touch()
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)


def reserved(path: FilePath, *, patience: float = 1.0) -> ExitStack:
    """Keep `path` from other runs until the stack is closed. Wait `patience` seconds for it."""
    target = os.path.realpath(os.path.expanduser(path))
    if os.path.exists(target) and not os.path.isfile(target):
        return ExitStack()  # A device such as /dev/null is for all to share.
    folder, name = os.path.split(target)
    key = hashlib.sha256(os.fsencode(os.path.normcase(name))).hexdigest()[:16]
    try:
        return _locked_if_possible(Path(folder, f".sysid-{key}.lock"), patience)
    except BlockingIOError:
        raise WriteError(
            f"Another run is writing {os.fspath(path)}. Let it end, or choose another place."
        ) from None


@contextmanager
def _scratch_in(folder: Path) -> Iterator[Path]:
    """A hidden folder of our own. One whose lock is free belongs to a run that was killed."""
    for lock in folder.glob(_LOCKS):
        with suppress(OSError), _locked(lock):
            shutil.rmtree(lock.with_suffix(""), ignore_errors=True)
    scratch = folder / f".sysid-{secrets.token_hex(8)}"
    with _locked_if_possible(scratch.with_suffix(".lock"), patience=10):
        scratch.mkdir()
        try:
            yield scratch
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def _locked_if_possible(lock: Path, patience: float) -> ExitStack:
    """Some network disks have no locks, and a folder that is only read needs none."""
    held, give_up = ExitStack(), time.monotonic() + patience
    while True:
        try:
            lock.parent.mkdir(parents=True, exist_ok=True)
            held.enter_context(_locked(lock))
        except BlockingIOError:
            if time.monotonic() > give_up:
                raise
            time.sleep(0.05)
            continue
        except OSError:
            with suppress(OSError):
                lock.unlink()
        return held


@contextmanager
def _locked(lock: Path) -> Iterator[None]:
    """Hold the system's lock on a file, which a kill frees too, or raise BlockingIOError."""
    with lock.open("ab") as file:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # Its last holder may have removed it since it was opened.
            ours = os.path.samestat(os.fstat(file.fileno()), lock.stat())
        except (BlockingIOError, PermissionError, FileNotFoundError):
            ours = False
        if not ours:
            raise BlockingIOError("another run holds the lock")
        try:
            yield
        finally:
            if sys.platform == "win32":  # which removes no file that is open
                file.close()
            with suppress(OSError):
                lock.unlink()


def refuse_overwrite(outputs: Iterable[FilePath], inputs: Iterable[FilePath]) -> None:
    """Raise if any output is one of the inputs, under whatever name or link."""
    sources = [source for source in inputs if os.path.isfile(source)]
    for output in outputs:
        target = os.path.realpath(os.path.expanduser(output))
        for source in sources:
            if os.path.isfile(target) and os.path.samefile(target, source):
                raise InputError(
                    f"Writing {os.fspath(output)} would overwrite the input {os.fspath(source)}. "
                    "Choose another place for the output."
                )


def write_csv(path: FilePath, frame: "pd.DataFrame", *, index: bool = False) -> None:
    """Write `frame` atomically. Floats round-trip exactly, and NaN becomes an empty cell.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_log`
    takes off again. With `index`, the row labels come first.
    """
    table = frame.reset_index(allow_duplicates=True) if index else frame.copy(deep=False)
    if index and frame.index.names == [None]:
        table.columns = ["", *frame.columns]
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufcmM":
            table.isetitem(position, table.iloc[:, position].map(escaped_cell))
    header = [_escaped_name(str(name)) for name in table.columns]
    with atomic_write(path) as temporary:
        table.to_csv(temporary, header=header, index=False, encoding="utf-8", lineterminator="\n")


def unescaped(name: str) -> str:
    """The name that `write_csv` wrote as `name`."""
    return name[1:] if _escaped_name(name[1:]) == name else name


def escaped_cell(value: Any) -> Any:
    return "'" + value if isinstance(value, str) and _FORMULA.match(value) else value


def _escaped_name(name: str) -> str:
    return "'" + name if _FORMULA.match(name) or _NO_NAME.match(name) else name
