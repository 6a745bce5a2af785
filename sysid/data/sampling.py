"""What a log may say of how each sample was taken, checked against its shape."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sysid.common.checks import Array, Mask, real_array
from sysid.common.errors import InputError

Limits = Mapping[str, tuple[float | None, float | None]]
Sides = NDArray[np.int8]


def checked_times(times: ArrayLike, rows: int) -> Array:
    stamps = real_array("times", times)
    if stamps.shape != (rows,):
        raise InputError(f"times must hold one number for each of {rows} rows, not {stamps.shape}.")
    if (bad := ~np.isfinite(stamps) | ~(np.diff(stamps, prepend=-np.inf) > 0)).any():
        raise InputError(
            f"times must be finite and rising, but row index {bad.argmax()} has "
            f"{stamps[bad.argmax()]:g}. Sort the rows, and merge those that share a time."
        )
    return stamps


def checked_accuracy(accuracy: ArrayLike, samples: Array) -> Array:
    sizes = _shaped("accuracy", real_array("accuracy", accuracy), samples, "states")
    if (bad := (samples == samples) & ((sizes <= 0) | np.isinf(sizes))).any():
        row, column = np.argwhere(bad)[0]
        raise InputError(
            f"accuracy must be a positive standard deviation, but row index {row} has "
            f"{sizes[row, column]:g}. Use NaN where it is not known."
        )
    return sizes


def checked_limits(limits: Any, names: Sequence[str]) -> Limits:
    example = f"{{{names[0]!r}: (1.0, None)}}"
    if not isinstance(limits, Mapping):
        raise InputError(f"limits must be a dict such as {example}, not {limits!r}.")
    checked = {}
    for name, pair in limits.items():
        if name not in names:
            raise InputError(f"limits names {name!r}, which is not among the states {list(names)}.")
        ends = list(pair) if isinstance(pair, tuple | list) else []
        stated = [end for end in ends if end is not None]
        numbers = all(isinstance(end, Real) and not np.isnan(float(end)) for end in stated)
        if len(ends) != 2 or not numbers or (len(stated) == 2 and not ends[0] < ends[1]):
            raise InputError(
                f"The limits of {name!r} must be a pair (lower, upper) in rising order, with None "
                f"for no limit, as in {example}, not {pair!r}."
            )
        low, high = (None if end is None or np.isinf(end) else float(end) for end in ends)
        checked[name] = low, high
    return checked


def checked_sides(beyond: ArrayLike, samples: Array) -> Sides:
    sides = _shaped("beyond", real_array("beyond", beyond), samples, "states")
    if not np.isin(sides, (-1, 0, 1)).all():
        raise InputError("beyond must hold -1 for 'at most', 1 for 'at least' and otherwise 0.")
    return sides.astype(np.int8)


def checked_cells(unlogged: ArrayLike, inputs: Array) -> Mask:
    return _shaped("unlogged", real_array("unlogged", unlogged), inputs, "inputs") != 0


def _shaped(name: str, values: Array, like: Array, what: str) -> Array:
    values = values[:, None] if values.ndim == 1 else values
    if values.shape != like.shape:
        raise InputError(f"{name} must be shaped like {what}, {like.shape}, not {values.shape}.")
    return values
