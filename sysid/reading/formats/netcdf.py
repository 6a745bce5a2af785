"""NetCDF files and xarray objects, with the CF conventions that xarray leaves to its caller."""

import warnings
from contextlib import suppress
from functools import partial
from numbers import Integral, Real
from typing import IO, Any

import numpy as np
import pandas as pd

from sysid.common.checks import Mask
from sysid.common.errors import InputError
from sysid.data.clock import SECONDS, unit_named
from sysid.data.names import without_unit
from sysid.reading.formats.arrays import ArrayTable, asked_for, note_unfit
from sysid.reading.formats.damage import readable
from sysid.reading.lookup import is_time_name
from sysid.reading.notes import Notes
from sysid.reading.options import Options
from sysid.reading.table import Table

# What a cell holds if nothing was written to it. Bytes have no such value.
_FLOAT_FILL = 9.969209968386869e36
_INTEGER_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
}
_DURATIONS = ("days", "hours", "minutes", "seconds", "milliseconds", "microseconds", "nanoseconds")


def netcdf_tables(
    file: IO[bytes] | str, source: str, options: Options, notes: Notes
) -> list[Table]:
    """A table for each group that holds a variable which is asked for."""
    import xarray as xr

    classic = False
    if not isinstance(file, str):
        classic = file.read(3) == b"CDF"
        file.seek(0)
    raw: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
    with readable(source, "NetCDF"):
        if classic:
            groups = {"/": xr.open_dataset(file, engine="scipy", **raw)}
        else:
            groups = xr.open_groups(file, engine="h5netcdf", phony_dims="sort", **raw)
        if kind := groups["/"].attrs.get("sysid_kind"):
            raise InputError(f"{source} is a saved {kind}, not a log.")
        wanted = {without_unit(name) for name in options.channel_names}
        filled = [path for path, group in groups.items() if group.data_vars] or ["/"]
        chosen = [p for p in filled if wanted & {without_unit(str(name)) for name in groups[p]}]
        tables: list[Table] = []
        for path in chosen or filled[:1]:
            group = groups[path]
            shared = {name: c for name, c in groups["/"].coords.items() if name not in group.coords}
            group = group.assign_coords({n: c for n, c in shared.items() if n in group.dims})
            name = source + path.rstrip("/")
            tables.append(dataset_table(group, name, options, notes).guarded("NetCDF"))
        return tables


def dataset_table(dataset: Any, source: str, options: Options, notes: Notes) -> ArrayTable:
    """The variables along the time dimension. A second dimension spreads into columns."""
    variables = {str(name): dataset[name] for name in dataset.data_vars}
    sizes = {dim: size for v in asked_for(variables, options) for dim, size in v.sizes.items()}
    if not sizes:
        raise InputError(f"{source} has no variable with a dimension. Give it one along time.")
    timed = [d for d in sizes if str(d) in ("time", "t", *options.time) or _is_dated(dataset[d])]
    along = timed[0] if timed else max(sizes, key=sizes.__getitem__)
    table = ArrayTable(source, [], sizes[along])

    def append(name: str, variable: Any, *, is_time: bool) -> None:
        unit = str(variable.attrs.get("units", ""))
        load = partial(_samples, variable)
        if " since " in unit or (is_time and unit in _DURATIONS):
            load = partial(_times, variable)
        table.units[len(table.names)] = unit
        table.append(name, load)

    unfit = []
    for name, variable in variables.items():
        variable = variable.squeeze([d for d, n in variable.sizes.items() if n == 1 and d != along])
        if along not in variable.dims or variable.ndim > 2:
            unfit.append(name)
        elif variable.ndim == 1:
            is_time = name in options.time or is_time_name(name)
            append(name, variable.variable, is_time=is_time and name not in options.channel_names)
        else:
            matrix = variable.transpose(along, ...)
            labels = matrix[matrix.dims[1]].values
            names = list(map(str, labels)) if labels.dtype.kind in "OUT" else None
            loaders = [partial(_samples, matrix.variable, column=at) for at in range(len(labels))]
            table.append_matrix(name, loaders, names)
    for name, coordinate in dataset.coords.items():
        if coordinate.dims == (along,):
            table.index = len(table.names) if name == along else table.index
            append(str(name), coordinate.variable, is_time=name not in options.channel_names)
    note_unfit(unfit, table, notes)
    return table


def _is_dated(coordinate: Any) -> bool:
    return coordinate.dtype.kind in "mM" or " since " in str(coordinate.attrs.get("units"))


def _samples(variable: Any, rows: slice, column: int | None = None) -> Any:
    """NaN for what was never written or lies outside the valid range."""
    part = variable[rows] if column is None else variable[rows, column]
    if part.dtype == object and part.size and hasattr(part.values[0], "calendar"):  # cftime's dates
        return pd.to_timedelta(part.values - part.values[0])
    if not isinstance(part.dtype, np.dtype) or part.dtype == object:
        return pd.Series(part.to_index())  # NumPy would lose a time zone.
    values = part.values
    if values.dtype.kind in "iuf" and (invalid := _invalid(values, variable)).any():
        return np.where(invalid, np.nan, values)
    return values


def _invalid(values: Any, variable: Any) -> Mask:
    """Fill values and ranges are those of the numbers as stored, which xarray has unpacked."""
    encoding, attrs = variable.encoding, variable.attrs
    kind = np.dtype(encoding.get("dtype", values.dtype))
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    scaled = scale != 1 or offset != 0
    stored = (values.astype(float) - offset) / scale if scaled else values
    packed = scaled and kind.kind in "iu"
    stored = np.rint(stored) if packed else stored
    invalid = np.zeros(len(values), dtype=bool)
    if kind.kind == "f":
        invalid |= np.isclose(stored, _FLOAT_FILL, rtol=1e-6)
    elif "dtype" in encoding and "_FillValue" not in encoding and kind.str[1:] in _INTEGER_FILLS:
        invalid |= stored == _INTEGER_FILLS[kind.str[1:]]
    bounds = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
    for bound, beyond in zip(
        np.ravel(np.array(bounds, object)), (np.less, np.greater), strict=False
    ):
        if isinstance(bound, int | np.integer) and (unsigned := encoding.get("_Unsigned")):
            meant = f"{'u' if unsigned == 'true' else 'i'}{kind.itemsize}"
            bound = np.array(bound).astype(meant).item()  # It is stored as the samples are.
        if isinstance(bound, Real):
            # Some writers give the range of packed integers in unpacked units, as floats.
            judged = values if packed and not isinstance(bound, Integral) else stored
            invalid |= beyond(judged, np.asarray(bound, kind if kind == "f4" else None))
    return invalid


def _times(variable: Any, rows: slice) -> Any:
    """Dates in the standard calendar. In any other, the time elapsed, which a model needs."""
    import xarray as xr

    values, attrs = _samples(variable, rows), variable.attrs
    unit = unit_named(attrs["units"].split()[0])
    if unit is None or values.dtype.kind not in "iuf":
        return values
    if " since " in attrs["units"]:
        coded = {key: attrs[key] for key in ("units", "calendar") if key in attrs}
        with (
            suppress(ValueError, OverflowError, ImportError),
            warnings.catch_warnings(action="ignore"),
        ):
            dates = xr.decode_cf(xr.Dataset({"dates": ("row", values, coded)}))["dates"].values
            if dates.dtype.kind == "M":
                return dates
    if unit == "ns":
        return values.astype("timedelta64[ns]")
    return np.rint(values * (SECONDS[unit] * 1e6)).astype("timedelta64[us]")
