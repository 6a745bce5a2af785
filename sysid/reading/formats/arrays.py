"""Tables whose columns already have types: pandas and xarray objects, and named arrays."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sysid.common.errors import InputError
from sysid.reading.lookup import without_unit
from sysid.reading.notes import Notes, listed
from sysid.reading.options import Options
from sysid.reading.table import HEAD_ROWS, Cells, Chunk, Table

Loader = Callable[[slice], Any]  # gives those rows of one column

_MOST_COLUMNS = 100_000


@dataclass(eq=False)
class ArrayTable(Table):
    """Loads a column only when it is asked for, so that limits are checked first."""

    loaders: list[Loader] = field(default_factory=list)

    def head(self, column: int) -> Cells:
        return _series(self.loaders[column](slice(HEAD_ROWS)))

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        cells: list[Cells] = [_series(self.loaders[at](slice(None))) for at in columns]
        yield np.arange(1, len(cells[0]) + 1), cells

    def append(self, name: str, loader: Loader) -> None:
        self.names.append(name)
        self.loaders.append(loader)

    def append_matrix(self, name: str, matrix: Any, labels: Sequence[str] | None = None) -> None:
        """The columns of x are x1, x2, … unless they have labels; x stands for them all."""
        width = matrix.shape[1]
        if width > _MOST_COLUMNS:
            raise InputError(f"{self.source} has {width:,} columns. Time must run along axis 0.")
        self.groups[name] = list(range(len(self.names), len(self.names) + width))
        for at in range(width):
            numbered = f"{name}{at + 1}" if name and width > 1 else name
            self.append(labels[at] if labels else numbered, partial(_column_of, matrix, at))


def frame_table(frame: pd.DataFrame, source: str) -> Table:
    """An index that is more than a row count comes last, so that columns keep their numbers."""
    table = ArrayTable(source, [], len(frame))
    for at, label in enumerate(frame.columns):
        name = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        table.append(name.strip(), frame.iloc[:, at].iloc.__getitem__)
    if frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame))):
        for level, name in enumerate(frame.index.names):
            table.index = len(table.names)
            table.append(str(name or "index"), frame.index.get_level_values(level).__getitem__)
    return table


def dataset_table(dataset: Any, source: str, options: Options, notes: Notes) -> ArrayTable:
    """The variables along the time dimension. A second dimension spreads into columns."""
    variables = {str(name): dataset[name] for name in dataset.data_vars}
    sizes = {dim: size for v in _asked_for(variables, options) for dim, size in v.sizes.items()}
    if not sizes:
        raise InputError(f"{source} has no variable with a dimension. Give it one along time.")
    timed = [d for d in sizes if str(d) in ("time", "t", *options.time) or _is_dated(dataset[d])]
    along = timed[0] if timed else max(sizes, key=sizes.__getitem__)
    table = ArrayTable(source, [], sizes[along])
    unfit = []
    for name, variable in variables.items():
        variable = variable.squeeze([d for d, n in variable.sizes.items() if n == 1 and d != along])
        if along not in variable.dims or variable.ndim > 2:
            unfit.append(name)
        elif variable.ndim == 1:
            table.append(name, variable.variable.__getitem__)
        else:
            matrix = variable.transpose(along, ...)
            labels = matrix[matrix.dims[1]].values
            named = labels.dtype.kind in "OUT"
            table.append_matrix(name, matrix.variable, list(map(str, labels)) if named else None)
    for name, coordinate in dataset.coords.items():
        if coordinate.dims == (along,):
            table.index = len(table.names) if name == along else table.index
            table.append(str(name), coordinate.variable.__getitem__)
    _note_unfit(unfit, table, notes)
    return table


def named_arrays_table(
    arrays: Mapping[Any, Any], source: str, options: Options, notes: Notes
) -> Table:
    """Vectors and matrices of one length. Time is the longer axis, as MATLAB users expect."""
    try:
        squeezed = {str(name): _squeezed(array) for name, array in arrays.items()}
    except ValueError as error:
        raise InputError(f"{source} must hold rectangular arrays: {error}") from None
    series = {name: array for name, array in squeezed.items() if array.ndim in (1, 2)}
    if not series:
        raise InputError(f"{source} holds no vector or matrix of samples.")
    shapes = [array.shape for array in _asked_for(series, options)]
    lengths = set.intersection(*map(set, shapes)) or {max(shape) for shape in shapes}
    table = ArrayTable(source, [], max(lengths))
    unfit = []
    for name, array in squeezed.items():
        if name in series and table.rows in array.shape:
            upright = array if len(array) == table.rows else array.T
            table.append_matrix(name, upright.reshape(table.rows, -1 if table.rows else 1))
        elif name.lower() in ("dt", "ts") and _is_step(array):
            table.dt = float(array)
        else:
            unfit.append(name)
    _note_unfit(unfit, table, notes)
    if short := [name for name in unfit if name in options.names]:
        raise InputError(
            f"In {source}, {short[0]!r} has shape {squeezed[short[0]].shape}, but other arrays "
            f"have {table.rows} rows. Give every channel one value for each step."
        )
    return table


def _asked_for(variables: Mapping[str, Any], options: Options) -> list[Any]:
    wanted = set(map(without_unit, options.names))
    chosen = [variable for name, variable in variables.items() if without_unit(name) in wanted]
    return chosen or list(variables.values())


def _note_unfit(names: list[str], table: Table, notes: Notes) -> None:
    if names:
        notes.add(f"Not series of {table.rows:,} steps in {table.source}: {listed(names, 8)}.")


def _squeezed(array: Any) -> Any:
    return np.squeeze(np.asanyarray(array))


def _is_step(array: Any) -> bool:
    return array.ndim == 0 and array.dtype.kind in "iuf" and 0 < array < np.inf


def _is_dated(coordinate: Any) -> bool:
    return coordinate.dtype.kind in "mM"


def _column_of(matrix: Any, column: int, rows: slice) -> Any:
    return matrix[rows, column]


def _series(values: Any) -> pd.Series:
    if isinstance(values, pd.PeriodIndex):
        values = values.to_timestamp()
    if not isinstance(values, pd.Series | pd.Index | np.ma.MaskedArray):
        values = np.asarray(values)
        if values.dtype.kind in "SV":
            values = np.array([str(v, "latin-1") if isinstance(v, bytes) else "…" for v in values])
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    return pd.Series(values).reset_index(drop=True)
