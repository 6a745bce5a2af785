"""What the commands print and write: text, strict JSON, and a folder of results."""

import json
import math
import os
import sys
import tempfile
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack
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
_CUT_SHORT = "cut-short"  # the folder for a fit that must not replace a finished one
# These describe a fit, but not every fit rewrites them. A user's own file may have such a name.
_EXTRAS = (
    "model.mat",
    "errors.png",
    "validation.json",
    "validation.csv",
    "validation.png",
    "validation.html",
    _CUT_SHORT,
)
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
    if _FIT in names:
        outputs += [folder / _CUT_SHORT / name for name in names]
    refuse_overwrite(outputs, inputs)
    nearest = next(place for place in (folder, *folder.parents) if os.path.lexists(place))
    try:
        if not nearest.is_dir():
            raise NotADirectoryError(f"{nearest} is not a folder")
        tempfile.TemporaryFile(dir=nearest).close()
        for output in outputs:
            if output.is_dir():
                raise IsADirectoryError(f"{output} is a folder")
            if output.exists() and not os.access(output, os.W_OK):
                raise PermissionError(f"{output} is read-only")
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror or error}. Choose another --out."
        ) from None


def deliver(
    text: str, folder: Path | None, writers: Writers, *, as_json: bool, cut_short: bool = False
) -> None:
    """Print `text`, and save in `folder` if there is one.

    A fit that was `cut_short` goes beside a finished one, and not in its place.
    """
    if folder is None:
        echo(text)
        return
    # Save first, since a reader may close the pipe; but print even if saving fails.
    try:
        saved_in = write_folder(folder, writers, cut_short=cut_short)
    finally:
        echo(text)
    if not as_json:
        echo(f"\nSaved in {printable(str(saved_in))}: {', '.join(writers)}")
    if saved_in != folder:
        _warn(f"this fit was cut short, so it is in {saved_in}. {folder} keeps the finished one.")
    if outdated := _outdated(saved_in, writers):
        _warn(f"{saved_in} also holds {', '.join(outdated)}, not from this fit.")


def write_folder(folder: Path, writers: Writers, *, cut_short: bool = False) -> Path:
    """Returns the folder that was written. No file is replaced until all are written, so a failure
    leaves the older set whole."""
    with reserved(folder / _FIT, patience=_PATIENCE), ExitStack() as staged:
        if cut_short and _holds_finished_fit(folder):
            folder = folder / _CUT_SHORT
        for name, write in writers.items():
            temporary = staged.enter_context(atomic_write(folder / name))
            try:
                write(temporary)
            except WriteError as error:
                raise WriteError(str(error).replace(str(temporary), str(folder / name))) from None
    return folder


def _holds_finished_fit(folder: Path) -> bool:
    import sysid

    try:
        return sysid.load(folder / _FIT).status.success
    except InputError:  # there is none, or it is damaged
        return False


def _outdated(folder: Path, written: Collection[str]) -> list[str]:
    """The extras in the folder that a new fit has left behind."""
    if _FIT not in written:
        return []
    return [name for name in _EXTRAS if name not in written and os.path.lexists(folder / name)]


def _warn(text: str) -> None:
    click.echo(f"Warning: {printable(text)}", err=True)


def echo(text: str) -> None:
    """A name that the terminal's encoding lacks is spelled out."""
    encoding = sys.stdout.encoding or "utf-8"
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding))


def summary_text(logs: "Sequence[Log]", sections: Iterable[Section]) -> str:
    return "\n".join([*map(printable, summary_lines(logs)), "", as_text(sections)])


def title_of(files: Sequence[str]) -> str:
    """For a report, which may be passed on: file names without their folders."""
    names = [Path(file).name for file in files]
    if len(names) > 3:
        return f"{names[0]} and {len(names) - 1} more files"
    return ", ".join(names)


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
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def write_series(
    path: Path, logs: "Sequence[Log]", names: Sequence[str], series: "Mapping[str, Array]"
) -> None:
    """A row a step and, for each of `names`, a column from each series. Keys are name suffixes.

    A log's own times are written as they are. Stamps come last, where every run has them.
    """
    import numpy as np
    import pandas as pd

    from sysid.data.log import elapsed, row_stamps

    columns: list[tuple[str, np.ndarray]] = []
    if len(logs) > 1:
        lengths = [len(log.states) for log in logs]
        columns.append(("run", np.repeat(np.arange(1, len(logs) + 1), lengths)))
    times = np.concatenate([elapsed(log) if log.times is None else log.times for log in logs])
    if logs[0].times is None:
        # Rounded, or else the third step of 0.1 would be at 0.30000000000000004.
        times = times.round(12 - math.ceil(math.log10(times.max())))
    columns.append(("time", times))
    for k, name in enumerate(names):
        columns += [(name + suffix, values[:, k]) for suffix, values in series.items()]
    if all(isinstance(log.start, datetime | time) for log in logs):
        columns.append(("stamp", np.concatenate([row_stamps(log) for log in logs])))
    # Named afterwards, since two columns may share a name.
    frame = pd.DataFrame({at: values for at, (_, values) in enumerate(columns)})
    write_csv(path, frame.set_axis([name for name, _ in columns], axis="columns"))
