"""Parquet, NetCDF, MATLAB and NumPy files. Sizes are checked before samples are loaded."""

import math
import zipfile
from collections.abc import Iterator, Mapping
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd

from sysid.common.errors import InputError
from sysid.data.limits import check_size
from sysid.reading.formats.arrays import ArrayTable, dataset_table, named_arrays_table
from sysid.reading.formats.damage import needs_extra, readable
from sysid.reading.notes import Notes
from sysid.reading.options import Options
from sysid.reading.table import Table


def parquet_table(stream: IO[bytes], source: str, options: Options, notes: Notes) -> Table:
    with needs_extra("parquet", source):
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
    return _guarded(table, "Parquet")


def netcdf_table(stream: IO[bytes], source: str, options: Options, notes: Notes) -> Table:
    import xarray as xr

    engine = "scipy" if stream.read(3) == b"CDF" else "h5netcdf"
    stream.seek(0)
    with readable(source, "NetCDF"):
        dataset = xr.open_dataset(stream, engine=engine, decode_timedelta=True, cache=False)
        if "sysid_kind" in dataset.attrs:
            raise InputError(f"{source} is a saved {dataset.attrs['sysid_kind']}, not a log.")
        return _guarded(dataset_table(dataset, source, options, notes), "NetCDF")


def matlab_table(stream: IO[bytes], source: str, options: Options, notes: Notes) -> Table:
    from scipy.io import matlab

    with readable(source, "a MATLAB file"):
        if matlab.matfile_version(stream)[0] == 2:
            arrays = _hdf5_arrays(stream, source)
        else:
            _check_shapes([shape for _, shape, _ in matlab.whosmat(stream)], source)
            stream.seek(0)
            arrays = dict(_flattened(matlab.loadmat(stream, simplify_cells=True)))
    if not arrays:
        raise InputError(
            f"{source} holds no numeric arrays. Objects such as table, timetable and iddata can be "
            "read only by MATLAB: save their columns as arrays, or use writetable."
        )
    return named_arrays_table(arrays, source, options, notes)


def numpy_table(stream: IO[bytes], source: str, options: Options, notes: Notes) -> Table:
    """An .npz or .npy file. Pickled objects are never loaded."""
    with readable(source, "a NumPy file"):
        zipped = stream.read(2) == b"PK"
        stream.seek(0)
        members: dict[str, IO[bytes]] = {"": stream}
        if zipped:
            archive = zipfile.ZipFile(stream)
            members = {n[:-4]: archive.open(n) for n in archive.namelist() if n.endswith(".npy")}
        headers = {name: _npy_header(member) for name, member in members.items()}
        _check_shapes([shape for shape, _ in headers.values()], source)
        arrays: dict[str, Any] = {}
        for name, member in members.items():
            if headers[name][1].hasobject:
                notes.add(f"Skipped {name!r} in {source}: pickled objects are never loaded.")
                continue
            array = np.lib.format.read_array(member, allow_pickle=False)
            fields = array.dtype.names
            arrays |= {key: array[key] for key in fields} if fields else {name: array}
    return named_arrays_table(arrays, source, options, notes)


def _npy_header(member: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    old = np.lib.format.read_magic(member) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(member)
    member.seek(0)
    return shape, dtype


def _flattened(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The field T of a struct s is called s.T."""
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        elif (
            not name.startswith("__")
            and np.asarray(getattr(value, "real", "")).dtype.kind in "biuf"
        ):
            yield prefix + name, value


def _hdf5_arrays(stream: IO[bytes], source: str) -> dict[str, Any]:
    """MATLAB's -v7.3 files, which store every array transposed."""
    import h5py

    with h5py.File(stream, "r") as file:
        paths: list[str] = []
        file.visit(paths.append)
        numeric = {
            path.replace("/", "."): item
            for path in paths
            if isinstance(item := file[path], h5py.Dataset)
            and not path.startswith("#")
            and item.dtype.kind in "biuf"
            and item.attrs.get("MATLAB_class") != b"char"
            and "MATLAB_object_decode" not in item.attrs
        }
        _check_shapes([item.shape for item in numeric.values()], source)
        return {name: item[()].T for name, item in numeric.items()}


def _check_shapes(shapes: list[tuple[int, ...]], source: str) -> None:
    """These formats are loaded whole, so everything in them counts."""
    rows = max((length for shape in shapes for length in shape), default=0)
    cells = sum(map(math.prod, shapes))
    check_size(rows, 1, 0, what=source, cells=cells, cure="Save fewer or shorter arrays in it.")


def _guarded(table: ArrayTable, kind: str) -> ArrayTable:
    """Damage in a lazily read file shows only when a column is loaded."""

    def load(loader: Any, rows: slice) -> Any:
        with readable(table.source, kind):
            values = loader(rows)
            return values if isinstance(values, pd.Series) else np.asarray(values)

    table.loaders = [partial(load, loader) for loader in table.loaders]
    return table
