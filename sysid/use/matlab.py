"""A fit as a MAT-file of plain arrays, which MATLAB and Octave load with no toolbox."""

import struct
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from sysid.common.errors import InputError
from sysid.common.files import FilePath, atomic_write
from sysid.common.tables import printable
from sysid.data.parts import STATISTICS
from sysid.result.record import FitRecord
from sysid.use.linear_forms import continuous, kalman_gain

# The numbers of "MAT-File Format", chapter 1: types of data element, and classes of array.
_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX, _UTF16, _UTF32 = 1, 5, 6, 9, 14, 17, 18
_CELLS, _STRUCT, _CHARS, _DOUBLES = 1, 2, 4, 6
_HEADER = b"MATLAB 5.0 MAT-file, written by sysid".ljust(116) + bytes(8) + b"\x00\x01IM"
_FIELD = 32  # bytes for the name of each field of a struct


def write_matlab(fit: FitRecord, path: FilePath) -> None:
    """Names are those of the properties of MATLAB's ss and idss."""
    model = fit.model
    variables: dict[str, Any] = {
        **{name: getattr(model, name) for name in ("A", "B", "C", "D", "offset", "sensor_offset")},
        "Ts": model.dt,
        "InputDelay": model.delay,
        "StateName": model.state_names,
        "InputName": model.input_names,
        "OutputName": model.sensor_names,
        "Q": fit.process_covariance,
        "R": np.diag(fit.sensor_variance),
        "status": str(fit.status),
    }
    with suppress(InputError):
        variables["K"] = kalman_gain(fit)
    with suppress(InputError):
        rates = continuous(fit)
        variables["continuous"] = {name: M for name, M in vars(rates).items() if name != "stderr"}
    if fit.estimates.names:
        columns = zip(STATISTICS, fit.estimates.table.T, strict=True)
        variables["parameters"] = {"name": tuple(fit.estimates.names), **dict(columns)}
    with atomic_write(path) as temporary:
        temporary.write_bytes(_HEADER + b"".join(map(_array, variables.values(), variables)))


def _array(value: Any, name: str = "") -> bytes:
    """Text, a tuple as a column of cells, a mapping as a struct, or real numbers.

    SciPy's savemat writes text as UTF-8 but counts its letters, and Octave reads that many bytes.
    """
    shape: tuple[int, ...]
    if isinstance(value, str):
        text = printable(value)
        # UTF-16 is MATLAB's own, but readers differ on how to count a letter of two units.
        code, codec = (
            (_UTF16, "utf-16-le") if max(text, default="") <= "\uffff" else (_UTF32, "utf-32-le")
        )
        kind, shape, body = _CHARS, (1, len(text)), _element(code, text.encode(codec))
    elif isinstance(value, tuple):
        kind, shape, body = _CELLS, (len(value), 1), b"".join(map(_array, value))
    elif isinstance(value, Mapping):
        fields = b"".join(field.encode().ljust(_FIELD, b"\0") for field in value)
        width = struct.pack("<HHi", _INT32, 4, _FIELD)  # always a small element
        kind, shape = _STRUCT, (1, 1)
        body = width + _element(_INT8, fields) + b"".join(map(_array, value.values()))
    else:
        numbers = np.asarray(value, "<f8")
        kind, shape = _DOUBLES, (*numbers.shape, 1, 1)[:2]
        body = _element(_DOUBLE, numbers.tobytes("F"))
    flags = _element(_UINT32, struct.pack("<II", kind, 0))
    size = _element(_INT32, struct.pack("<ii", *shape))
    return _element(_MATRIX, flags + size + _element(_INT8, name.encode()) + body)


def _element(code: int, data: bytes) -> bytes:
    return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)
