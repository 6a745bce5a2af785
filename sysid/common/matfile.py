"""Writing a MAT-file of version 5, as "MAT-File Format", chapter 1, lays it out.

SciPy's savemat stores text as UTF-8 but counts its letters. Octave reads that many bytes, and so
cuts "T (°C)" short.
"""

import struct
from collections.abc import Mapping
from typing import Any

import numpy as np

from sysid.common.files import FilePath, atomic_write
from sysid.common.tables import printable

_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX, _UTF16, _UTF32 = 1, 5, 6, 9, 14, 17, 18  # types of data
_CELLS, _STRUCT, _CHARS, _DOUBLES = 1, 2, 4, 6  # classes of array
_HEADER = b"MATLAB 5.0 MAT-file, written by sysid".ljust(116) + bytes(8) + b"\x00\x01IM"
_FIELD = 32  # bytes for the name of each field of a struct


def save_variables(path: FilePath, variables: Mapping[str, Any]) -> None:
    """Each value is text, real numbers, a tuple for a column of cells or a mapping for a struct."""
    arrays = [_array(value, name) for name, value in variables.items()]
    with atomic_write(path) as temporary:
        temporary.write_bytes(_HEADER + b"".join(arrays))


def _array(value: Any, name: str = "") -> bytes:
    if isinstance(value, str):
        text = printable(value)
        return _matrix(name, _CHARS, (1, len(text)), _letters(text))
    if isinstance(value, tuple):
        return _matrix(name, _CELLS, (len(value), 1), b"".join(map(_array, value)))
    if isinstance(value, Mapping):
        return _matrix(name, _STRUCT, (1, 1), _fields(value))
    numbers = np.asarray(value, "<f8")
    if numbers.ndim < 2:
        numbers = numbers.reshape(-1, 1)
    return _matrix(name, _DOUBLES, numbers.shape, _element(_DOUBLE, numbers.tobytes("F")))


def _letters(text: str) -> bytes:
    """UTF-16 is MATLAB's own, but readers differ on how to count a letter of two units."""
    if all(letter <= "\uffff" for letter in text):
        return _element(_UTF16, text.encode("utf-16-le"))
    return _element(_UTF32, text.encode("utf-32-le"))


def _fields(values: Mapping[str, Any]) -> bytes:
    width = struct.pack("<HHi", _INT32, 4, _FIELD)  # always in the short form of an element
    names = b"".join(name.encode().ljust(_FIELD, b"\0") for name in values)
    return width + _element(_INT8, names) + b"".join(map(_array, values.values()))


def _matrix(name: str, kind: int, shape: tuple[int, ...], body: bytes) -> bytes:
    flags = _element(_UINT32, struct.pack("<II", kind, 0))
    size = _element(_INT32, struct.pack("<ii", *shape))
    return _element(_MATRIX, flags + size + _element(_INT8, name.encode()) + body)


def _element(code: int, data: bytes) -> bytes:
    padding = bytes(-len(data) % 8)
    return struct.pack("<II", code, len(data)) + data + padding
