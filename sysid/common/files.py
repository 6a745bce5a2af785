"""Writing files so that nothing is lost and text stays text."""

import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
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
    temporary = target.with_name(f".{target.stem[:40]}-{secrets.token_hex(4)}{path.suffix}")
    temporary.touch(exist_ok=False)
    try:
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        with suppress(OSError):
            temporary.unlink()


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
            table.isetitem(position, table.iloc[:, position].map(_escaped_cell))
    header = [_escaped_name(str(name)) for name in table.columns]
    with atomic_write(path) as temporary:
        table.to_csv(temporary, header=header, index=False, encoding="utf-8", lineterminator="\n")


def unescaped(name: str) -> str:
    """The name that `write_csv` wrote as `name`."""
    return name[1:] if _escaped_name(name[1:]) == name else name


def _escaped_cell(value: Any) -> Any:
    return "'" + value if isinstance(value, str) and _FORMULA.match(value) else value


def _escaped_name(name: str) -> str:
    return "'" + name if _FORMULA.match(name) or _NO_NAME.match(name) else name
