"""Parquet and NumPy files. Sizes are checked before samples are loaded."""

import zipfile
from collections import Counter
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd

from sysid.reading.formats.arrays import ArrayTable, fields_of, named_arrays_table
from sysid.reading.formats.damage import readable
from sysid.reading.formats.loading import check_shapes
from sysid.reading.notes import Notes
from sysid.reading.options import Options
from sysid.reading.table import Table


def parquet_tables(stream: IO[bytes], source: str, options: Options, notes: Notes) -> list[Table]:
    from pyarrow import parquet

    with readable(source, "Parquet"):
        file = parquet.ParquetFile(stream)
        schema = file.schema_arrow
        index = (schema.pandas_metadata or {}).get("index_columns", [])

    def load(name: str, rows: slice) -> pd.Series:
        if rows.stop and file.metadata.num_rows:
            return next(file.iter_batches(rows.stop, columns=[name])).column(0).to_pandas()
        return file.read([name]).column(0).to_pandas()

    table = ArrayTable(source, [], file.metadata.num_rows)
    for name in schema.names:
        table.index = len(table.names) if name in index else table.index
        table.append("index" if name == "__index_level_0__" else name, partial(load, name))
    for span in (entry for entry in index if isinstance(entry, dict)):
        # pandas stores an evenly spaced index as a rule, not as a column.
        steps = pd.RangeIndex(span["start"], span["stop"], span["step"])
        if len(steps) == table.rows and (span["name"] or steps.step != 1):
            table.index = len(table.names)
            table.append(str(span["name"] or "index"), steps.__getitem__)
    return [table.guarded("Parquet")]


def numpy_tables(stream: IO[bytes], source: str, options: Options, notes: Notes) -> list[Table]:
    """An .npz or .npy file. Pickled objects are never loaded."""
    with readable(source, "a NumPy file"):
        zipped = stream.read(2) == b"PK"
        stream.seek(0)
        members: dict[str, IO[bytes]] = {"": stream}
        if zipped:
            archive = zipfile.ZipFile(stream)
            members = {n[:-4]: archive.open(n) for n in archive.namelist() if n.endswith(".npy")}
        headers = {name: _npy_header(member) for name, member in members.items()}
        check_shapes([shape for shape, _ in headers.values()], source)
        uses = Counter(field for name in headers for field in headers[name][1].names or [name])
        arrays: dict[str, Any] = {}
        for name, member in members.items():
            if headers[name][1].hasobject:
                notes.add(f"Skipped {name!r} in {source}: pickled objects are never loaded.")
                continue
            array = np.lib.format.read_array(member, allow_pickle=False)
            # The fields of several record arrays may share a name.
            is_shared = any(uses[field] > 1 for field in array.dtype.names or ())
            arrays |= fields_of(name, array, f"{name}." if is_shared else "")
    return [named_arrays_table(arrays, source, options, notes)]


def _npy_header(member: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    old = np.lib.format.read_magic(member) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(member)
    member.seek(0)
    return shape, dtype
