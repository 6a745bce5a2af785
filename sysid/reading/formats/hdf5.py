"""HDF5 files, with their links, virtual datasets and filters."""

import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import IO, Any

import numpy as np

from sysid.common.errors import InputError
from sysid.reading.formats.damage import readable
from sysid.reading.formats.groups import grouped_tables
from sysid.reading.formats.hdf5_values import dataset_arrays
from sysid.reading.formats.loading import asked_in, needed, worth_loading
from sysid.reading.formats.netcdf import netcdf_tables
from sysid.reading.lookup import is_time_name
from sysid.reading.notes import Notes
from sysid.reading.options import Options
from sysid.reading.table import Table

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_hdf5(stream: IO[bytes]) -> bool:
    """A user block of 512 bytes, or 1024, or 2048 and so on, may come first."""
    size, offset = stream.seek(0, os.SEEK_END), 0
    while stream.seek(offset) < size and stream.read(len(_SIGNATURE)) != _SIGNATURE:
        offset = max(512, 2 * offset)
    stream.seek(0)
    return offset < size


def hdf5_tables(
    stream: IO[bytes], source: str, options: Options, notes: Notes, *, path: str
) -> list[Table]:
    """NetCDF-4 is HDF5 whose arrays have named dimensions."""
    import h5py

    with readable(source, "HDF5"):
        by_path = refers_to_files(stream)
        if by_path and not (path and h5py.is_hdf5(path)):
            raise InputError(
                f"{source} has virtual datasets or links to other files, which a stream cannot "
                "follow. Give the path of the file itself, unpacked."
            )
        with h5py.File(path if by_path else stream, "r") as file:
            items = _with_links(file, options)
            if "_NCProperties" not in file.attrs and not _has_dimensions(items, options):
                arrays = _arrays(items, source, options, notes)
                return grouped_tables(arrays, "/", source, options, notes)
            for name in needed(_shapes(items), options) & items.keys():
                if fault := _lost_source(items[name]):
                    raise InputError(f"In {source}, {name!r} {fault}.")
    stream.seek(0)
    return netcdf_tables(path if by_path else stream, source, options, notes)


def _has_dimensions(items: dict[str, Any], options: Options) -> bool:
    """Whether scales are attached to the arrays asked for. Others in the file do not matter."""
    asked = needed(_shapes(items), options) & items.keys()
    return any("DIMENSION_LIST" in items[path].attrs for path in asked)


def refers_to_files(stream: IO[bytes]) -> bool:
    """h5py crashes if it follows such a reference from an open file, so none is touched here."""
    import h5py

    with h5py.File(stream, "r") as file:
        external = any(isinstance(link, h5py.ExternalLink) for link in _links(file).values())
        return external or any(item.is_virtual or item.external for item in datasets(file).values())


def datasets(node: Any, path: str = "") -> dict[str, Any]:
    """Each one at or below `node` once, without following links."""
    import h5py

    if not isinstance(node, h5py.Group):
        return {path: node} if isinstance(node, h5py.Dataset) else {}
    names: list[str | bytes] = []
    node.visit(names.append)
    members = {f"{path}/{_as_text(name)}".lstrip("/"): node[name] for name in names}
    return {name: item for name, item in members.items() if isinstance(item, h5py.Dataset)}


def _links(file: Any) -> dict[str, Any]:
    paths: list[str | bytes] = []
    file.visit_links(paths.append)
    return {path: file.get(path, getlink=True) for path in paths if isinstance(path, str)}


def _as_text(name: str | bytes) -> str:
    """h5py gives bytes for a name that is not UTF-8."""
    return name if isinstance(name, str) else name.decode("cp1252", errors="replace")


def _with_links(file: Any, options: Options) -> dict[str, Any]:
    """A second name for an array would pass for a second run.

    So it counts only if it is the name asked for, or if it lends a group its time.
    """
    items = datasets(file)
    names = {item: path for path, item in items.items()}
    clocks = {}
    for path, item in _linked(file):
        first = names.setdefault(item, path)
        if first == path or asked_in(path, options) - asked_in(first, options):
            items[path] = item
        elif is_time_name(path.rpartition("/")[2]):
            clocks[path] = item
    groups = {path.rpartition("/")[0] for path in items}
    return items | {
        path: item for path, item in clocks.items() if path.rpartition("/")[0] in groups
    }


def _linked(file: Any) -> Iterator[tuple[str, Any]]:
    for path in _links(file):
        with suppress(KeyError, RuntimeError):  # The link leads nowhere, or in a circle.
            yield from datasets(file[path], path).items()


def _shapes(items: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    return {name: item.shape or () for path, item in items.items() for name in _names(path, item)}


def _names(path: str, item: Any) -> list[str]:
    return [f"{path}/{field}" for field in item.dtype.names or ()] or [path]


def _arrays(items: dict[str, Any], source: str, options: Options, notes: Notes) -> dict[str, Any]:
    shapes = _shapes(items)
    kept, essential = set(worth_loading(shapes, source, options, notes)), needed(shapes, options)
    arrays: dict[str, Any] = {}
    for path, item in items.items():
        if kept.isdisjoint(_names(path, item)):
            continue
        is_needed = not essential.isdisjoint(_names(path, item))
        if not (fault := _lost_source(item)):
            try:
                arrays |= _stored_steps(path, item)
                # What the other datasets lack is of no interest.
                arrays |= dataset_arrays(
                    path, item, source, notes if is_needed else Notes([source])
                )
                continue
            except OSError:
                if not (fault := _missing_filter(item)):
                    raise
        if is_needed:
            raise InputError(f"In {source}, {path!r} {fault}.")
        notes.add(f"Skipped {path!r} in {source}, which cannot be read and was not asked for.")
    return arrays


def _stored_steps(path: str, item: Any) -> dict[str, Any]:
    """The step that is the nearest attribute, as a scalar below the dataset's own path."""
    for owner, key in product((item, item.parent, item.file), ("dt", "Ts")):
        if key in owner.attrs:
            return {f"{path}/dt": np.squeeze(owner.attrs[key])}
    return {}


def _lost_source(item: Any) -> str | None:
    """HDF5 would give zeros for it, without a word."""
    import h5py

    own = Path(item.file.filename)
    parts = item.virtual_sources() if item.is_virtual else ()
    for file, name in {(part.file_name, part.dset_name) for part in parts}:
        places = [own] if file == "." else [own.parent / file, own.parent / Path(file).name, file]
        if place := next(filter(h5py.is_hdf5, places), None):
            with h5py.File(place, "r") as other:
                if name in other:
                    continue
        if "%b" not in file + name:  # That stands for as many sources as there are.
            return f"takes its values from {name!r} of {file}, which is not there. Put it back"
    return None


def _missing_filter(item: Any) -> str | None:
    import h5py

    creation = item.id.get_create_plist()
    for code, *_ in map(creation.get_filter, range(creation.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            return (
                f"is packed with HDF5 filter {code}, which is not installed. Install hdf5plugin "
                "and import it first, or unpack the file with h5repack -f NONE where it was written"
            )
    return None
