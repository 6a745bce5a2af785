"""Writing files so that nothing is lost and text stays text."""

import hashlib
import os
import re
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sysid.common.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

FilePath = str | os.PathLike[str]

_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
# As a column name, these would be read back as a comment or as a sample.
_NO_NAME = re.compile(r"'*([#%]|\d[\d.,:/-]*([eE][+-]?\d+)?$)")


class WriteError(InputError, OSError):
    """A result could not be written: a bad path, no permission or a full disk."""


@contextmanager
def atomic_write(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` if the block ends without an error.

    The temporary file has the target's suffix, so writers can infer the format from it. Missing
    folders are made. A kill or a full disk leaves an older file whole.
    """
    try:
        with _writing(Path(path).expanduser()) as temporary:
            yield temporary
    except (WriteError, BrokenPipeError):
        raise
    except OSError as error:
        raise WriteError(
            f"Cannot write {os.fspath(path)}: {error.strerror or error}. Any older file of that "
            "name is unchanged. Choose another place, or make room or permission there."
        ) from None


def _writing(path: Path) -> AbstractContextManager[Path]:
    if path.is_dir():
        raise IsADirectoryError("it is a folder")
    descriptor = stream_descriptor(path)
    if descriptor is not None:
        return _streaming(descriptor, path.name)
    if _is_device(path):
        return nullcontext(path)
    return _replacing(Path(os.path.realpath(path)), path.suffix)


@contextmanager
def _replacing(target: Path, suffix: str) -> Iterator[Path]:
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError("it is read-only")
    target.parent.mkdir(parents=True, exist_ok=True)
    # Not from `tempfile`, whose files only their owner may read.
    temporary = target.with_name(f".sysid-{secrets.token_hex(8)}{suffix}")
    temporary.touch(exist_ok=False)
    try:
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        with suppress(OSError):  # there is no older file, or the drive has no permissions
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def _streaming(descriptor: int, name: str) -> Iterator[Path]:
    """Add to an open stream. To open it again by name would empty any file behind it."""
    with tempfile.TemporaryDirectory() as folder:
        temporary = Path(folder, name)
        yield temporary
        if sys.stdout is not None:
            sys.stdout.flush()  # what was printed earlier comes first
        with temporary.open("rb") as written, open(descriptor, "wb", closefd=False) as stream:
            shutil.copyfileobj(written, stream)


def stream_descriptor(path: Path) -> int | None:
    """The number of the open stream that a path such as /dev/stdout or /dev/fd/3 stands for."""
    if not os.path.exists(path):
        return None
    if os.path.realpath(path.parent) == os.path.realpath("/dev/fd") and path.name.isdecimal():
        return int(path.name)
    if path.is_symlink():
        return stream_descriptor(path.parent / path.readlink())
    return None


def _is_device(path: Path) -> bool:
    """Such as /dev/null or a named pipe, which all may share and none may rename over."""
    return os.path.exists(path) and not os.path.isfile(path)


@contextmanager
def reserved(path: FilePath, *, patience: float = 1.0) -> Iterator[None]:
    """Keep `path` from other runs, waiting `patience` seconds for it. A kill frees it too."""
    from filelock import FileLock, Timeout

    if _is_device(Path(path).expanduser()):
        yield
        return
    target = Path(os.path.realpath(os.path.expanduser(path)))
    key = hashlib.sha256(os.fsencode(os.path.normcase(target.name))).hexdigest()[:16]
    lock_file = target.with_name(f".sysid-{key}.lock")
    with ExitStack() as held:
        try:
            # A soft lock would outlive a run that was killed on another machine.
            held.enter_context(FileLock(lock_file, timeout=patience, fallback_to_soft=False))
        except Timeout:
            raise WriteError(
                f"Another run is writing {os.fspath(path)}. Let it end, or choose another place."
            ) from None
        except PermissionError:
            # With no lock there, the folder is only to be read, and needs none.
            if os.path.exists(lock_file):
                raise WriteError(
                    f"Another user's run is writing {os.fspath(path)}. Let it end, or choose "
                    f"another place. If it has ended, delete {lock_file}."
                ) from None
        except OSError:
            pass  # some network disks have no locks
        else:
            held.callback(_remove_held_lock, lock_file)
        yield


def _remove_held_lock(lock_file: Path) -> None:
    """Only its holder may, and before letting go: later it could be another run's."""
    if os.name != "nt":  # there filelock removes it
        with suppress(OSError):
            lock_file.unlink()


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
    if index:
        table = frame.reset_index(allow_duplicates=True)
        if frame.index.names == [None]:
            table.columns = ["", *frame.columns]
    else:
        table = frame.copy(deep=False)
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
