"""Results on disk: NetCDF-4, tagged with a kind and a format version, and sealed.

The seal is the SHA-256 of the file, appended after the end that its HDF5 superblock declares,
where other readers do not look. It is checked before HDF5 parses anything, because HDF5's own
checksums leave out strings and some indices. A copy saved by another program has no seal and is
read on trust.
"""

import hashlib
import io
import os
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING

from sysid.common.errors import InputError
from sysid.common.files import FilePath, atomic_write
from sysid.common.version import __version__

if TYPE_CHECKING:
    import xarray as xr

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Where each version of the superblock keeps its 8-byte end-of-file address.
_END_ADDRESS = {b"\0": 40, b"\1": 44, b"\2": 28, b"\3": 28}


def save_dataset(path: FilePath, dataset: "xr.Dataset", *, kind: str, version: int) -> None:
    """Write `dataset` atomically as format `version` of a `kind` ("fit" or "sweep") file."""
    tagged = dataset.drop_encoding().assign_attrs(
        sysid_kind=kind, format_version=version, sysid_version=__version__
    )
    # Built in memory: HDF5 does not recover cleanly from a full disk.
    image = io.BytesIO()
    tagged.to_netcdf(image, engine="h5netcdf")
    content = image.getvalue()
    content = content[: _declared_end(content)]
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        file.write(content)
        file.write(_seal(content))


def open_dataset(path: FilePath, *, kind: str, version: int) -> "xr.Dataset":
    """Load a whole `kind` file of format `version` or older (see `attrs["format_version"]`)."""
    import xarray as xr

    name = os.fspath(path)
    content = _verified_content(name, kind)
    try:
        dataset = xr.load_dataset(io.BytesIO(content), engine="h5netcdf", decode_timedelta=False)
    except MemoryError:
        raise
    except Exception as error:  # HDF5 reports a broken file by many kinds of exception.
        raise InputError(f"{name} is damaged or is not a sysid {kind} file: {error}") from None
    found, written = dataset.attrs.get("sysid_kind"), dataset.attrs.get("format_version")
    if not isinstance(found, str) or not isinstance(written, Integral) or int(written) < 1:
        raise InputError(f"{name} is NetCDF or HDF5, but not a {kind} file that sysid saved.")
    if found != kind:
        raise InputError(f"{name} holds a sysid {found}, not a {kind}. Give a {kind} file.")
    if int(written) > version:
        raise InputError(
            f"{name} has format version {written}, which is newer than the version {version} that "
            f"sysid {__version__} reads. Upgrade parabolic-sysid to open it."
        )
    return dataset


def _verified_content(name: str, kind: str) -> bytes:
    try:
        with Path(name).expanduser().open("rb") as file:
            start = file.read(len(_SIGNATURE))
            content = start + file.read() if start == _SIGNATURE else b""
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None
    if not content:
        raise InputError(f"{name} is damaged or is not a sysid {kind} file: it is not NetCDF-4.")
    end = _declared_end(content)
    body, seal = content[:end], content[end:]
    if not 0 < end <= len(content) or (seal and seal != _seal(body)):
        raise InputError(
            f"{name} is damaged: it was cut short or altered after it was saved. "
            "Restore it from a copy, or compute it again."
        )
    return body


def _declared_end(content: bytes) -> int:
    at = _END_ADDRESS.get(content[8:9])
    return 0 if at is None else int.from_bytes(content[at : at + 8], "little")


def _seal(content: bytes) -> bytes:
    return f"\nsha256 {hashlib.sha256(content).hexdigest()}\n".encode()
