"""The values of one HDF5 dataset, with NaN for what was never written."""

import math
from typing import Any

import numpy as np

from sysid.common.checks import Mask
from sysid.reading.formats.arrays import fields_of
from sysid.reading.notes import Notes

_CF_ATTRIBUTES = ("_FillValue", "missing_value", "scale_factor", "add_offset")


def dataset_arrays(path: str, item: Any, source: str, notes: Notes) -> dict[str, Any]:
    """The dataset, or each of its fields."""
    import h5py

    if item.external:  # Its raw file is named from the folder of this one, and not from ours.
        access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
        access.set_efile_prefix(b"${ORIGIN}")
        file, name = item.file, item.name.encode()
        item.id.close()  # HDF5 ignores the prefix of a dataset that is open already.
        item = h5py.Dataset(h5py.h5d.open(file.id, name, access))
    readout = item.asstr(errors="replace") if h5py.check_string_dtype(item.dtype) else item
    values = np.asarray(readout[()])
    unwritten = _unwritten(item, values) if values.ndim else None
    if values.dtype.kind in "iuf":
        values = _unpacked(values, item.attrs)
    arrays = fields_of(path, values, f"{path}/")
    if unwritten is None or not unwritten.any():
        return arrays
    what = f"Cells of {path!r} that were never written, taken as not measured"
    notes.count(what, unwritten.sum(), f"{source} row {unwritten.nonzero()[0][0] + 1}")
    if values.ndim == 1 and values.dtype.kind in "iuf" and unwritten[-1]:
        written = values[~unwritten]
        if len(written) and written[-1] == 0 and written.any():
            zeros = len(written) - 1 - np.flatnonzero(written)[-1]
            notes.warn(
                f"In {source}, {path!r} ends in {zeros:,} zeros just where its writing stopped. "
                "If those were never written either, cut them off, and pass the arrays."
            )
    return {name: _without(array, unwritten) for name, array in arrays.items()}


def _unwritten(item: Any, values: np.ndarray) -> Mask | None:
    """HDF5 gives its fill value for those cells, which is 0 unless the writer chose another."""
    if item.is_virtual:
        is_partial = values.dtype.kind in "iuf" and _has_unmapped_cells(item)
        return values == item.fillvalue if is_partial else None
    if item.external:
        return None
    unwritten = np.full(item.shape, item.id.get_storage_size() == 0)
    if item.chunks and item.id.get_num_chunks() < _chunk_count(item):
        unwritten[...] = True

        def mark(chunk: Any) -> None:
            sides = zip(chunk.chunk_offset, item.chunks, strict=True)
            unwritten[tuple(slice(first, first + size) for first, size in sides)] = False

        item.id.chunk_iter(mark)
    if values.dtype.kind in "iuf" and item.fillvalue != 0:
        # Within a chunk, only a chosen fill value that lasts to the end shows the same.
        axis = int(np.argmax(item.shape))
        backward = np.flip(values == item.fillvalue, axis)
        unwritten |= np.flip(np.logical_and.accumulate(backward, axis), axis)
    return unwritten


def _chunk_count(item: Any) -> int:
    return math.prod(math.ceil(n / size) for n, size in zip(item.shape, item.chunks, strict=True))


def _has_unmapped_cells(item: Any) -> bool:
    if None in item.maxshape:  # It is as long as its sources.
        return False
    mapped = sum(part.vspace.get_select_npoints() for part in item.virtual_sources())
    return bool(mapped < item.size)


def _unpacked(values: np.ndarray, attributes: Any) -> np.ndarray:
    """Writers of plain HDF5 borrow NetCDF's attributes for scales and fill values."""
    coding = {
        name: np.squeeze(attributes[name])[()] for name in _CF_ATTRIBUTES if name in attributes
    }
    if not coding:
        return values
    import xarray as xr

    axes = [f"axis{axis}" for axis in range(values.ndim)]
    return xr.decode_cf(xr.Dataset({"cells": (axes, values, coding)}))["cells"].values


def _without(array: np.ndarray, unwritten: Mask) -> np.ndarray:
    array = array.astype(float) if array.dtype.kind in "biu" else array.copy()
    if array.dtype.kind == "f":  # Text that was never written is empty already.
        array[unwritten] = np.nan
    return array
