"""Opening whatever the caller passed as a table. Files are known by content, not by suffix."""

import io
import os
import sys
import zipfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pandas as pd

from sysid.common.errors import InputError
from sysid.data.limits import memory_text
from sysid.reading.formats import arrays, binary
from sysid.reading.formats.damage import readable
from sysid.reading.formats.text.delimited import text_table
from sysid.reading.formats.workbook import workbook_table
from sysid.reading.notes import Notes
from sysid.reading.options import Options
from sysid.reading.table import Table

Reader = Callable[[IO[bytes], str, Options, Notes], Table]

_SMALL_FILE = 2_000_000
_MOST_PIPED_BYTES = 500_000_000
_READERS: dict[bytes, Reader] = {
    b"PAR1\x15": binary.parquet_table,
    b"CDF\x01": binary.netcdf_table,
    b"CDF\x02": binary.netcdf_table,
    b"\x89HDF": binary.netcdf_table,
    b"MATLAB 5.0 MAT-file": binary.matlab_table,
    b"MATLAB 7.3 MAT-file": binary.matlab_table,
    b"\x93NUMPY": binary.numpy_table,
}
_REFUSALS = {
    b"\xd0\xcf\x11\xe0": "is an old (.xls) or password-protected workbook. Save it as .xlsx or CSV",
    b"\x1f\x8b": "is compressed. Unpack it first",
    b"\xfd7zXZ": "is compressed. Unpack it first",
    b"BZh91AY": "is compressed. Unpack it first",
    b"%PDF": "is a PDF. Export the log as CSV",
}


def source_names(sources: list[Any]) -> list[str]:
    """For messages: a file's own name, or its whole path where two files share a name."""
    paths = [
        os.fsdecode(source) if isinstance(source, str | os.PathLike) else None for source in sources
    ]
    short = [os.path.basename(path or "") for path in paths]
    unnamed = "the table" if len(sources) == 1 else "table {}"
    return [
        unnamed.format(number) if path is None else name if short.count(name) == 1 else path
        for number, (path, name) in enumerate(zip(paths, short, strict=True), start=1)
    ]


def open_table(source: Any, name: str, options: Options, notes: Notes, files: ExitStack) -> Table:
    """`files` closes what is opened here."""
    if isinstance(source, str | os.PathLike):
        stream = _opened(source, files)
        return _reader(stream, name, os.fsdecode(source))(stream, name, options, notes)
    if isinstance(source, pd.DataFrame | pd.Series):
        return arrays.frame_table(pd.DataFrame(source), name)
    if (xr := sys.modules.get("xarray")) and isinstance(source, xr.Dataset | xr.DataArray):
        if isinstance(source, xr.DataArray):
            source = source.to_dataset(name=source.name or "x")
        return arrays.dataset_table(source, name, options, notes)
    if isinstance(source, Mapping):
        return arrays.named_arrays_table(source, name, options, notes)
    if isinstance(source, np.ndarray) and source.ndim in (1, 2):
        fields = source.dtype.names
        columns = {field: source[field] for field in fields} if fields else {"": source}
        return arrays.named_arrays_table(columns, name, options, notes)
    if hasattr(source, "read"):
        with readable(name, "an open file"):
            stream = _in_memory(source, name)
        if isinstance(source, io.TextIOBase):
            options = replace(options, encoding="utf-8")
        return _reader(stream, name, "")(stream, name, options, notes)
    raise InputError(
        f"Cannot read a log from {type(source).__name__}. Give a path, an open file, a pandas or "
        "xarray object, or a dict of arrays."
    )


def _opened(path: Any, files: ExitStack) -> IO[bytes]:
    try:
        stream = files.enter_context(open(os.path.expanduser(path), "rb"))  # noqa: SIM115
        if os.fstat(stream.fileno()).st_size > _SMALL_FILE:
            return stream
        with stream:  # Hundreds of short runs must not use up the process's open files.
            return _in_memory(stream, stream.name)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {os.fsdecode(path)}: {reason}. Check the path.") from None


def _in_memory(stream: Any, name: str) -> IO[bytes]:
    """A pipe can be read only once, and the start of a file is read several times."""
    copy = io.BytesIO()
    while block := stream.read(1 << 20):
        copy.write(block.encode(errors="replace") if isinstance(block, str) else block)
        if copy.tell() > _MOST_PIPED_BYTES:
            raise InputError(
                f"{name} is a stream of over {memory_text(_MOST_PIPED_BYTES)}. Save it as a file."
            )
    copy.seek(0)
    return copy


def _reader(stream: IO[bytes], name: str, path: str) -> Reader:
    start = stream.read(32)
    stream.seek(0)
    for signature, refusal in _REFUSALS.items():
        if start.startswith(signature):
            raise InputError(f"{name} {refusal}.")
    for signature, reader in _READERS.items():
        if start.startswith(signature):
            return reader
    if start.startswith(b"PK\x03\x04"):
        return _zip_reader(stream, name)
    version_4 = path.lower().endswith(".mat") and b"\0" in start  # It has no signature.
    return binary.matlab_table if version_4 else text_table


def _zip_reader(stream: IO[bytes], name: str) -> Reader:
    with readable(name, "a workbook or an .npz file"), zipfile.ZipFile(stream) as archive:
        members = archive.namelist()
    stream.seek(0)
    if "xl/workbook.xml" in members:
        return workbook_table
    if any(member.endswith(".npy") for member in members):
        return binary.numpy_table
    raise InputError(f"{name} is an archive, but not .xlsx or .npz. Unpack it, or save it as CSV.")
