"""What the commands print and write: text, strict JSON, and a folder of results."""

import hashlib
import json
import math
import os
import sys
import tempfile
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from datetime import datetime, time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sysid.cli.reading import summary_lines
from sysid.common.errors import InputError
from sysid.common.files import (
    FilePath,
    WriteError,
    atomic_write,
    refuse_overwrite,
    reserved,
    write_csv,
)
from sysid.common.tables import Section, as_text, printable

if TYPE_CHECKING:
    from sysid.common.checks import Array
    from sysid.data.log import Log

Writers = Mapping[str, Callable[[Path], object]]

_FIT = "fit.nc"
# These describe a fit, but not every fit rewrites them. The record holds the digests of those that
# a command wrote beside it, since only that tells them from a user's own or edited files.
_EXTRAS = (
    "model.mat",
    "errors.png",
    *(f"validation.{kind}" for kind in ("json", "csv", "png", "html")),
)
_RECORD = ".sysid-extras.json"
_PATIENCE = 120  # seconds to wait for another command that is writing in the folder

json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object and nothing else."
)
horizon_option = click.option(
    "--horizon",
    metavar="STEPS",
    type=click.IntRange(min=2),
    default=10,
    show_default=True,
    help="How far ahead to forecast, which is the test for an unstable model.",
)


def check_folder(folder: Path, names: Collection[str], inputs: Iterable[FilePath]) -> None:
    """Refuse now, and not after the work, if `names` cannot be written. This creates nothing."""
    outputs = [folder / name for name in names]
    removed = [folder / name for name in _outdated(folder, names) if name in _recorded(folder)]
    refuse_overwrite([*outputs, *removed], inputs)
    nearest = next(place for place in (folder, *folder.parents) if os.path.lexists(place))
    try:
        if not nearest.is_dir():
            raise NotADirectoryError(f"{nearest} is not a folder")
        tempfile.TemporaryFile(dir=nearest).close()
        for output in filter(Path.exists, outputs):
            if output.is_dir() or not os.access(output, os.W_OK):
                raise PermissionError(
                    f"{output} is {'a folder' if output.is_dir() else 'read-only'}"
                )
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror or error}. Choose another --out."
        ) from None


def write_folder(folder: Path, writers: Writers) -> list[str]:
    """A new fit takes the old one's extras with it. Returns the names of those removed."""
    with reserved(folder / _FIT, patience=_PATIENCE):
        _write_together(folder, writers)
        record, removed = _recorded(folder), []
        for name in filter(record.get, _outdated(folder, writers)):
            with suppress(OSError):
                (folder / name).unlink()
                removed.append(name)
                del record[name]
        if (folder / _FIT).exists():
            record |= {name: _digest(folder / name) for name in writers if name in _EXTRAS}
        if record:
            _write_together(folder, {_RECORD: json_writer(record)})
        else:
            with suppress(OSError):
                (folder / _RECORD).unlink()
    return removed


def _write_together(folder: Path, writers: Writers) -> None:
    """No file is replaced until all are written, so a failure leaves the older set whole."""
    with ExitStack() as staged:
        for name, write in writers.items():
            temporary = staged.enter_context(atomic_write(folder / name))
            try:
                write(temporary)
            except WriteError as error:
                raise WriteError(str(error).replace(str(temporary), str(folder / name))) from None


def _outdated(folder: Path, written: Collection[str]) -> list[str]:
    """The extras in the folder that a new fit would leave behind."""
    left = (name for name in _EXTRAS if _FIT in written and name not in written)
    return [name for name in left if os.path.lexists(folder / name)]


def _recorded(folder: Path) -> dict[str, str | None]:
    """The digests of the extras that are still as a command wrote them."""
    try:
        record = dict(json.loads((folder / _RECORD).read_bytes()))
    except (OSError, TypeError, ValueError):
        return {}
    digests = {name: _digest(folder / name) for name in _EXTRAS if name in record}
    return {name: digest for name, digest in digests.items() if digest and digest == record[name]}


def _digest(path: Path) -> str | None:
    """None for what only a user makes: a link, a pipe or a protected file."""
    if path.is_symlink() or not path.is_file() or not os.access(path, os.R_OK | os.W_OK):
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def deliver(text: str, folder: Path | None, writers: Writers, *, as_json: bool) -> None:
    """Save first, since a reader may close the pipe; but print even if saving fails."""
    try:
        removed = write_folder(folder, writers) if folder else []
    finally:
        echo(text)
    if folder and not as_json:
        echo(f"\nSaved in {printable(str(folder))}: {', '.join(writers)}")
        if removed:
            echo(f"Removed with the older fit: {', '.join(removed)}")
    if folder and (kept := _outdated(folder, writers)):
        warning = "Warning: not from this fit, but kept since they may be your own"
        click.echo(f"{warning}: {', '.join(kept)}", err=True)


def echo(text: str) -> None:
    """A name that the terminal's encoding lacks is spelled out."""
    encoding = sys.stdout.encoding or "utf-8"
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding))


def summary_text(logs: "Sequence[Log]", sections: Iterable[Section]) -> str:
    return "\n".join([*map(printable, summary_lines(logs)), "", as_text(sections)])


def title_of(files: Sequence[str]) -> str:
    """For a report, which may be passed on: file names without their folders."""
    names = [Path(file).name for file in files]
    return ", ".join(names) if len(names) <= 3 else f"{names[0]} and {len(names) - 1} more files"


def json_text(fields: Mapping[str, Any]) -> str:
    """One object, a field a line. JSON has no NaN or infinity, so they become null."""
    lines = (
        f"  {json.dumps(name)}: {json.dumps(_plain(value), allow_nan=False)}"
        for name, value in fields.items()
    )
    return "{\n" + ",\n".join(lines) + "\n}"


def json_writer(fields: Mapping[str, Any]) -> Callable[[Path], object]:
    return lambda path: path.write_text(json_text(fields) + "\n", encoding="utf-8")


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_series(
    path: Path, logs: "Sequence[Log]", names: Sequence[str], series: "Mapping[str, Array]"
) -> None:
    """A row a step and, for each of `names`, a column from each series. Keys are name suffixes.

    A log's own times are written as they are. Stamps come last, where every run has them.
    """
    import numpy as np
    import pandas as pd

    from sysid.data.log import elapsed, row_stamps

    lengths = [len(log.states) for log in logs]
    runs = np.repeat(np.arange(1, len(logs) + 1), lengths)
    columns: list[tuple[str, np.ndarray]] = [("run", runs)] if len(logs) > 1 else []
    # Rounded, or else the third step of 0.1 would be at 0.30000000000000004.
    times = np.concatenate([elapsed(log) if log.times is None else log.times for log in logs])
    if logs[0].times is None:
        times = times.round(12 - math.ceil(math.log10(times.max())))
    columns.append(("time", times))
    for k, name in enumerate(names):
        columns += [(name + suffix, values[:, k]) for suffix, values in series.items()]
    if all(isinstance(log.start, datetime | time) for log in logs):
        columns.append(("stamp", np.concatenate([row_stamps(log) for log in logs])))
    frame = pd.DataFrame({at: values for at, (_, values) in enumerate(columns)})
    write_csv(path, frame.set_axis([name for name, _ in columns], axis="columns"))
