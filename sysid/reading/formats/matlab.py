"""MATLAB files, whose structs and cells become the objects and lists that JSON would have."""

from collections.abc import Mapping
from numbers import Real
from typing import IO, Any

import numpy as np

from sysid.common.errors import InputError
from sysid.reading.formats.damage import readable
from sysid.reading.formats.groups import grouped_tables
from sysid.reading.formats.hdf5 import datasets, refers_to_files
from sysid.reading.formats.loading import check_shapes
from sysid.reading.formats.trees import tree_arrays
from sysid.reading.notes import Notes
from sysid.reading.options import Options
from sysid.reading.table import Table


def matlab_tables(stream: IO[bytes], source: str, options: Options, notes: Notes) -> list[Table]:
    from scipy.io.matlab import matfile_version

    with readable(source, "a MATLAB file"):
        variables = _variables_73 if matfile_version(stream)[0] == 2 else _variables
        arrays = tree_arrays(variables(stream, source), ".", options.names)
    arrays = {name: a for name, a in arrays.items() if a.ndim or a.dtype.kind in "biuf"}
    if not arrays:
        raise InputError(
            f"{source} holds no numeric arrays. Objects such as table, timetable and iddata can be "
            "read only by MATLAB: save their columns as arrays, or use writetable."
        )
    return grouped_tables(arrays, ".", source, options, notes)


def _variables(stream: IO[bytes], source: str) -> Any:
    from scipy.io.matlab import loadmat, whosmat

    dense = {name: shape for name, shape, kind in whosmat(stream) if kind != "sparse"}
    check_shapes(list(dense.values()), source)
    stream.seek(0)
    if {"Aclass", "name", "dataInfo", "data_2"} <= set(dense):
        return _modelica_arrays(loadmat(stream, chars_as_strings=False))
    found = loadmat(stream, squeeze_me=True, struct_as_record=False, variable_names=list(dense))
    return {name: _node(value) for name, value in found.items() if not name.startswith("__")}


def _node(value: Any) -> Any:
    """None for what holds no samples: objects, and sparse, complex and empty arrays."""
    from scipy.io.matlab import mat_struct

    if isinstance(value, mat_struct):
        return {name: _node(getattr(value, name)) for name in value._fieldnames}
    if type(value) is not np.ndarray or not value.size:
        return value if isinstance(value, Real | str) else None
    if not value.ndim:
        return _node(value.item())
    if value.dtype == object:
        return list(map(_node, value))
    return value if value.dtype.kind in "biuf" else None


def _variables_73(stream: IO[bytes], source: str) -> Any:
    """Files saved with -v7.3 are HDF5."""
    import h5py

    if refers_to_files(stream):
        raise ValueError("it refers to other files")
    with h5py.File(stream, "r") as file:
        check_shapes([item.shape for item in datasets(file).values()], source)
        return {name: _node_73(item) for name, item in file.items() if not name.startswith("#")}


def _node_73(item: Any) -> Any:
    """Arrays are transposed. Cells, and the fields of a struct array, refer to their contents."""
    import h5py

    if not {"MATLAB_sparse", "MATLAB_object_decode", "MATLAB_empty"}.isdisjoint(item.attrs):
        return None
    if isinstance(item, h5py.Group):
        fields = {name: _node_73(field) for name, field in item.items()}
        bare = (
            "MATLAB_class" not in item[name].attrs and isinstance(field, list)
            for name, field in fields.items()
        )
        if not all(bare):
            return fields
        return [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)]
    values = np.squeeze(item[()].T)
    if h5py.check_ref_dtype(item.dtype):
        contents = np.frompyfunc(lambda reference: _node_73(item.file[reference]), 1, 1)
        return contents(np.atleast_1d(values)).tolist()
    if item.attrs.get("MATLAB_class") == b"char":
        return "".join(map(chr, values.ravel()))
    return _node(values)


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
