"""Tables whose columns already have types: data frames and named arrays."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import is_numeric_dtype

from sysid.common.errors import InputError
from sysid.data.names import without_unit
from sysid.reading.formats.damage import readable
from sysid.reading.notes import Notes, listed
from sysid.reading.options import Options
from sysid.reading.table import HEAD_ROWS, Cells, Chunk, Integers, Table

Loader = Callable[[slice], Any]  # gives those rows of one column

_MOST_COLUMNS = 100_000


@dataclass(eq=False)
class ArrayTable(Table):
    """Loads a column only when it is asked for, so that limits are checked first."""

    loaders: list[Loader] = field(default_factory=list)
    _heads: dict[int, list[str]] = field(default_factory=dict)
    lines: Integers | None = None  # where rows are not numbered 1, 2, 3, …

    def head(self, column: int) -> list[str]:
        if column not in self._heads:
            cells = _series(self.loaders[column](slice(HEAD_ROWS)))
            pairs = zip(cells.tolist(), cells.isna().tolist(), strict=True)
            self._heads[column] = ["" if gap else str(cell).strip() for cell, gap in pairs]
        return self._heads[column]

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        cells: list[Cells] = [_series(self.loaders[at](slice(None))) for at in columns]
        yield np.arange(1, len(cells[0]) + 1) if self.lines is None else self.lines, cells

    def guarded(self, kind: str) -> "ArrayTable":
        """Damage in a lazily read file shows only when a column is loaded."""

        def load(loader: Loader, rows: slice) -> Any:
            with readable(self.source, kind):
                return loader(rows)

        self.loaders = [partial(load, loader) for loader in self.loaders]
        return self

    def append(self, name: str, loader: Loader) -> None:
        self.names.append(name)
        self.loaders.append(loader)

    def append_index(self, index: pd.Index) -> None:
        """One that is more than a row count comes last, so that columns keep their numbers."""
        if index.names != [None] or not index.equals(pd.RangeIndex(len(index))):
            for level, name in enumerate(index.names):
                self.index = len(self.names)
                self.append(str(name or "index"), index.get_level_values(level).__getitem__)

    def append_matrix(
        self, name: str, loaders: Sequence[Loader], labels: Sequence[str] | None = None
    ) -> None:
        """The columns of x are x1, x2, … unless they have labels; x stands for them all."""
        width = len(loaders)
        if width > _MOST_COLUMNS:
            raise InputError(f"{self.source} has {width:,} columns. Time must run along axis 0.")
        self.groups[name] = list(range(len(self.names), len(self.names) + width))
        for at, loader in enumerate(loaders):
            numbered = f"{name}{at + 1}" if name and width > 1 else name
            self.append(labels[at] if labels else numbered, loader)


def frame_table(frame: pd.DataFrame, source: str) -> ArrayTable:
    table = ArrayTable(source, [], len(frame))
    for at, label in enumerate(frame.columns):
        name = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        table.append(name.strip(), frame.iloc[:, at].iloc.__getitem__)
    table.append_index(frame.index)
    return table


def mapping_table(arrays: Mapping[Any, Any], source: str, options: Options, notes: Notes) -> Table:
    """A caller's dict. Its series are paired by their index, which then counts as a frame's."""
    chosen = asked_for({str(name): a for name, a in arrays.items() if not np.isscalar(a)}, options)
    indexes = [array.index for array in chosen if isinstance(array, pd.Series | pd.DataFrame)]
    if not indexes:
        return named_arrays_table(arrays, source, options, notes)
    index = indexes[0]
    if not all(map(index.equals, indexes)):
        kinds = {
            (is_numeric_dtype(i), i.dtype.kind == "M", getattr(i, "tz", None) is None)
            for i in indexes
        }
        if len(indexes) < len(chosen) or len(kinds) > 1 or not all(i.is_unique for i in indexes):
            raise InputError(
                f"The series in {source} have different indexes, and repeated labels, labels of "
                "different kinds or a plain array keep them from being paired. Give each its own "
                "times, and pass them as a list."
            )
        order = False if index.dtype.kind == "O" else None  # Words keep the order they came in.
        index = reduce(partial(pd.Index.union, sort=order), indexes)
    paired = {name: _on_index(array, index) for name, array in arrays.items()}
    table = named_arrays_table(paired, source, options, notes)
    if table.rows == len(index) and index.name not in table.names:
        table.append_index(index)
    return table


def _on_index(array: Any, index: pd.Index) -> Any:
    if not isinstance(array, pd.Series | pd.DataFrame) or array.index.equals(index):
        return array
    return array.reindex(index) if array.index.is_unique else np.empty(0)


def named_arrays_table(
    arrays: Mapping[Any, Any], source: str, options: Options, notes: Notes
) -> ArrayTable:
    """Vectors and matrices of one length. Time is the longer axis, as MATLAB users expect."""
    try:
        squeezed = {str(name): _squeezed(array) for name, array in arrays.items()}
    except ValueError as error:
        raise InputError(f"{source} must hold rectangular arrays: {error}") from None
    series = {name: array for name, array in squeezed.items() if array.ndim in (1, 2)}
    if not series:
        raise InputError(f"{source} holds no vector or matrix of samples.")
    shapes = [array.shape for array in asked_for(series, options)]
    lengths = set.intersection(*map(set, shapes)) or {max(shape) for shape in shapes}
    table = ArrayTable(source, [], max(lengths))
    unfit = []
    for name, array in squeezed.items():
        if name in series and table.rows in array.shape:
            upright = array if len(array) == table.rows else array.T
            columns = [upright] if array.ndim == 1 else upright.T
            table.append_matrix(name, [column.__getitem__ for column in columns])
        elif is_step(name, array):
            table.dt = float(np.squeeze(np.asarray(array)))
        else:
            unfit.append(name)
    note_unfit(unfit, table, notes)
    if short := [name for name in unfit if name in options.names]:
        raise InputError(
            f"In {source}, {short[0]!r} has shape {squeezed[short[0]].shape}, but other arrays "
            f"have {table.rows} rows. Give every channel one value for each step."
        )
    return table


def fields_of(name: str, array: Any, prefix: str = "") -> dict[str, Any]:
    return {prefix + field: array[field] for field in array.dtype.names or ()} or {name: array}


def asked_for(variables: Mapping[str, Any], options: Options) -> list[Any]:
    wanted = set(map(without_unit, options.names))
    spellings = {name: map(without_unit, (name, name.rpartition(".")[2])) for name in variables}
    chosen = [variables[name] for name in variables if not wanted.isdisjoint(spellings[name])]
    return chosen or list(variables.values())


def note_unfit(names: list[str], table: Table, notes: Notes) -> None:
    if names:
        notes.add(f"Not series of {table.rows:,} steps in {table.source}: {listed(names, 8)}.")


def _squeezed(array: Any) -> Any:
    """A pandas column keeps its type, which may hold a time zone."""
    return (
        array.array if isinstance(array, pd.Series | pd.Index) else np.squeeze(np.asanyarray(array))
    )


def is_step(name: str, array: Any) -> bool:
    if name.lower() not in ("dt", "ts") or np.size(array) != 1:
        return False
    value = np.squeeze(np.asarray(array))
    return value.dtype.kind in "iuf" and bool(0 < value < np.inf)


def _series(values: Any) -> pd.Series:
    """With times as NumPy's, whether they came as Arrow's or as periods."""
    if isinstance(values, np.ndarray) and not isinstance(values, np.ma.MaskedArray):
        if values.dtype.kind in "SV":
            values = np.array([str(v, "latin-1") if isinstance(v, bytes) else "…" for v in values])
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    series = pd.Series(values).reset_index(drop=True)
    if isinstance(series.dtype, pd.ArrowDtype):
        series = pa.array(series).to_pandas()
    return series.dt.to_timestamp() if isinstance(series.dtype, pd.PeriodDtype) else series
