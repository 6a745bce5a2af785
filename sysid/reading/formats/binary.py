"""Parquet, HDF5, MATLAB and NumPy files. Sizes are checked before samples are loaded."""

import math
import zipfile
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import product
from numbers import Real
from typing import IO, Any

import numpy as np
import pandas as pd

from sysid.common.errors import InputError
from sysid.data.limits import check_size
from sysid.reading.formats.arrays import ArrayTable, named_arrays_table
from sysid.reading.formats.damage import readable
from sysid.reading.formats.groups import grouped_tables
from sysid.reading.formats.netcdf import netcdf_tables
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


def hdf5_tables(stream: IO[bytes], source: str, options: Options, notes: Notes) -> list[Table]:
    """NetCDF-4 is HDF5 whose arrays have named dimensions."""
    import h5py

    with readable(source, "HDF5"), h5py.File(stream, "r") as file:
        items = _hdf5_items(file)
        is_netcdf = "_NCProperties" in file.attrs or any(item.is_scale for item in items.values())
        if not is_netcdf:
            _check_shapes([item.shape or () for item in items.values()], source)
            arrays = {n: a for path, item in items.items() for n, a in _loaded(path, item).items()}
            return grouped_tables(arrays, "/", source, options, notes)
    stream.seek(0)
    return netcdf_tables(stream, source, options, notes)


def matlab_tables(stream: IO[bytes], source: str, options: Options, notes: Notes) -> list[Table]:
    from scipy.io import matlab

    with readable(source, "a MATLAB file"):
        if matlab.matfile_version(stream)[0] == 2:
            arrays = _matlab_73_arrays(stream, source)
        else:
            dense = {
                name: shape for name, shape, kind in matlab.whosmat(stream) if kind != "sparse"
            }
            _check_shapes(list(dense.values()), source)
            stream.seek(0)
            if {"Aclass", "name", "dataInfo", "data_2"} <= set(dense):
                arrays = _modelica_arrays(matlab.loadmat(stream, chars_as_strings=False))
            else:
                variables = matlab.loadmat(stream, simplify_cells=True, variable_names=list(dense))
                arrays = dict(_flattened(variables))
    if not arrays:
        raise InputError(
            f"{source} holds no numeric arrays. Objects such as table, timetable and iddata can be "
            "read only by MATLAB: save their columns as arrays, or use writetable."
        )
    return grouped_tables(arrays, ".", source, options, notes)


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
        _check_shapes([shape for shape, _ in headers.values()], source)
        arrays: dict[str, Any] = {}
        for name, member in members.items():
            if headers[name][1].hasobject:
                notes.add(f"Skipped {name!r} in {source}: pickled objects are never loaded.")
                continue
            arrays |= _fields(name, np.lib.format.read_array(member, allow_pickle=False))
    return [named_arrays_table(arrays, source, options, notes)]


def _fields(name: str, array: Any, prefix: str = "") -> dict[str, Any]:
    return {prefix + field: array[field] for field in array.dtype.names or ()} or {name: array}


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
        elif isinstance(value, np.ndarray | Real) and np.asarray(value).dtype.kind in "biuf":
            yield prefix + name, value


def _modelica_arrays(variables: Mapping[str, Any]) -> dict[str, Any]:
    """Results of Modelica tools: one matrix has the names, another the places of the samples."""
    transposed = "".join(variables["Aclass"][-1]).startswith("binTrans")
    names, places, samples = (
        variables[key].T if transposed else variables[key] for key in ("name", "dataInfo", "data_2")
    )
    return {
        "".join(name).strip(" \0"): np.sign(column) * samples[:, abs(column) - 1]
        for name, (matrix, column) in zip(names, places[:, :2].astype(int), strict=True)
        if matrix != 1  # That one holds the parameters.
    }


def _loaded(path: str, item: Any) -> dict[str, Any]:
    """An HDF5 dataset or its fields, and a step that is an attribute of it or above it."""
    import h5py

    readout = item.asstr(errors="replace") if h5py.check_string_dtype(item.dtype) else item
    arrays = _fields(path, np.asarray(readout[()]), f"{path}/")
    for owner, key in product((item.file, item.parent, item), ("dt", "Ts")):
        if key in owner.attrs:
            arrays[f"{item.parent.name}/dt".lstrip("/")] = owner.attrs[key]
    return arrays


def _hdf5_items(file: Any) -> dict[str, Any]:
    paths: list[str] = []
    file.visit(paths.append)
    return {path: file[path] for path in paths if hasattr(file[path], "shape")}


def _matlab_73_arrays(stream: IO[bytes], source: str) -> dict[str, Any]:
    """MATLAB's -v7.3 files, which store every array transposed."""
    import h5py

    with h5py.File(stream, "r") as file:
        numeric = {
            path.replace("/", "."): item
            for path, item in _hdf5_items(file).items()
            if not path.startswith("#")
            and "MATLAB_sparse" not in item.parent.attrs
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
