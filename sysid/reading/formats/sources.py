"""Opening whatever the caller passed as a table. Files are known by content, not by suffix."""

import bz2
import gzip
import io
import lzma
import os
import sys
import tempfile
import zipfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sysid.common.errors import InputError
from sysid.data.limits import memory_text
from sysid.reading.formats import arrays, binary, hdf5, matlab, netcdf
from sysid.reading.formats.damage import readable
from sysid.reading.formats.text.delimited import text_tables
from sysid.reading.formats.workbook import workbook_tables
from sysid.reading.notes import Notes
from sysid.reading.options import Options
from sysid.reading.table import Table

Reader = Callable[[IO[bytes], str, Options, Notes], list[Table]]

_SMALL_FILE = 2_000_000
_MOST_PIPED_BYTES = 500_000_000
_MOST_UNPACKED_BYTES = 4_000_000_000
_READERS: dict[bytes, Reader] = {
    b"PAR1\x15": binary.parquet_tables,
    b"CDF\x01": netcdf.netcdf_tables,
    b"CDF\x02": netcdf.netcdf_tables,
    b"MATLAB 5.0 MAT-file": matlab.matlab_tables,
    b"MATLAB 7.3 MAT-file": matlab.matlab_tables,
    b"\x93NUMPY": binary.numpy_tables,
}
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_REFUSALS = {
    b"\xd0\xcf\x11\xe0": "is an old (.xls) or password-protected workbook. Save it as .xlsx or CSV",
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


def open_tables(
    source: Any, name: str, options: Options, notes: Notes, files: ExitStack
) -> list[Table]:
    """One table, unless the source has groups. `files` closes what is opened here."""
    if isinstance(source, str | os.PathLike):
        stream = _unpacked(_opened(source, files), name, files)
        return _reader(stream, name, os.fsdecode(source))(stream, name, options, notes)
    if hasattr(source, "read") and not isinstance(source, pd.DataFrame | pd.Series | Mapping):
        with readable(name, "an open file"):
            stream = _unpacked(_in_memory(source, name), name, files)
        if isinstance(source, io.TextIOBase):
            options = replace(options, encoding="utf-8")
        return _reader(stream, name, "")(stream, name, options, notes)
    return [_object_table(source, name, options, notes)]


def _object_table(source: Any, name: str, options: Options, notes: Notes) -> Table:
    if isinstance(source, pd.DataFrame | pd.Series):
        return arrays.frame_table(pd.DataFrame(source), name)
    if (xr := sys.modules.get("xarray")) and isinstance(source, xr.Dataset | xr.DataArray):
        if isinstance(source, xr.DataArray):
            source = source.to_dataset(name=source.name or "x")
        return netcdf.dataset_table(source, name, options, notes)
    if isinstance(source, Mapping):
        return arrays.mapping_table(source, name, options, notes)
    if isinstance(source, np.ndarray) and source.ndim in (1, 2):
        fields = source.dtype.names
        columns = {field: source[field] for field in fields} if fields else {"": source}
        return arrays.named_arrays_table(columns, name, options, notes)
    if hasattr(source, "__arrow_c_stream__"):
        with readable(name, "an Arrow table"):
            return arrays.frame_table(pa.table(source).to_pandas(), name)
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
    return _copied(
        stream, io.BytesIO(), _MOST_PIPED_BYTES, f"{name} is a stream of", "Save it as a file"
    )


def _unpacked(stream: IO[bytes], name: str, files: ExitStack) -> IO[bytes]:
    start = stream.read(8)
    stream.seek(0)
    for signature, unpacker in _UNPACKERS.items():
        if start.startswith(signature):
            copy = files.enter_context(tempfile.SpooledTemporaryFile(_SMALL_FILE))  # noqa: SIM115
            with readable(name, "a compressed file"), unpacker(stream) as packed:
                return _copied(
                    packed, copy, _MOST_UNPACKED_BYTES, f"{name} unpacks to", "Unpack it first"
                )
    return stream


def _copied(stream: Any, copy: IO[bytes], limit: int, fault: str, cure: str) -> IO[bytes]:
    while block := stream.read(1 << 20):
        copy.write(block.encode(errors="replace") if isinstance(block, str) else block)
        if copy.tell() > limit:
            raise InputError(f"{fault} over {memory_text(limit)}. {cure}.")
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
    if hdf5.is_hdf5(stream):
        return partial(hdf5.hdf5_tables, path=os.path.expanduser(path))
    version_4 = path.lower().endswith(".mat") and b"\0" in start  # It has no signature.
    return matlab.matlab_tables if version_4 else text_tables


def _zip_reader(stream: IO[bytes], name: str) -> Reader:
    with readable(name, "a workbook or an .npz file"), zipfile.ZipFile(stream) as archive:
        members = archive.namelist()
    stream.seek(0)
    if "xl/workbook.xml" in members:
        return workbook_tables
    if any(member.endswith(".npy") for member in members):
        return binary.numpy_tables
    raise InputError(f"{name} is an archive, but not .xlsx or .npz. Unpack it, or save it as CSV.")
