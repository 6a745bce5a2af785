"""What the user knows about A and B before seeing the log."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sysid.common.checks import Array, real_array
from sysid.common.errors import InputError

Bounds = tuple[ArrayLike | None, ArrayLike | None]


@dataclass(frozen=True, eq=False, init=False)
class Structure:
    """Prior knowledge, in the log's units.

    `A` and `B` hold the known entries, with NaN where an entry is free. `A_bounds` and `B_bounds`
    are (lower, upper), each a number, a matrix or None; NaN or infinity leaves an entry unbounded.
    `stable` keeps every pole inside the unit circle. Hidden states follow the measured ones,
    and are free if a matrix leaves them out.
    """

    A: Array | None
    B: Array | None
    A_bounds: tuple[Array, Array]
    B_bounds: tuple[Array, Array]
    stable: bool

    def __init__(
        self,
        *,
        A: ArrayLike | None = None,
        B: ArrayLike | None = None,
        A_bounds: Bounds = (None, None),
        B_bounds: Bounds = (None, None),
        stable: bool = False,
    ) -> None:
        self.__dict__.update(
            A=_known("A", A),
            B=_known("B", B),
            A_bounds=_bounds("A_bounds", A_bounds),
            B_bounds=_bounds("B_bounds", B_bounds),
            stable=bool(stable),
        )


def entry_limits(
    structure: Structure, states: Sequence[str], inputs: Sequence[str], hidden: int
) -> tuple[Array, Array]:
    """Lower and upper limits on [A B]. They are equal where an entry is known."""
    A_low, A_high = _limits("A", structure.A, structure.A_bounds, states, states, (hidden, hidden))
    B_low, B_high = _limits("B", structure.B, structure.B_bounds, states, inputs, (hidden, 0))
    return np.hstack([A_low, B_low]), np.hstack([A_high, B_high])


def states_entries(structure: Structure) -> bool:
    """Whether it knows or bounds any."""
    given = structure.A, structure.B, *structure.A_bounds, *structure.B_bounds
    return any(part is not None and np.isfinite(part).any() for part in given)


def _known(name: str, values: ArrayLike | None) -> Array | None:
    if values is None:
        return None
    known = real_array(f"Structure's {name}", values)
    if known.ndim != 2 or np.isinf(known).any():
        raise InputError(f"Structure's {name} must be a matrix of numbers, with NaN where free.")
    return known


def _bounds(name: str, bounds: Bounds) -> tuple[Array, Array]:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError(f"{name} must be a pair (lower, upper); use None for no bound.")
    lower, upper = (real_array(name, np.nan if side is None else side) for side in bounds)
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def _limits(
    name: str,
    known: Array | None,
    bounds: tuple[Array, Array],
    rows: Sequence[str],
    columns: Sequence[str],
    hidden: tuple[int, int],
) -> tuple[Array, Array]:
    shape = (len(rows), len(columns))

    def expanded(label: str, matrix: Array, free: float) -> Array:
        for left_out in range(1, hidden[0] + 1):
            more = left_out, min(left_out, hidden[1])
            if matrix.shape == (shape[0] - more[0], shape[1] - more[1]):
                return np.pad(matrix, [(0, extra) for extra in more], constant_values=free)
        if matrix.shape not in ((), shape):
            raise InputError(
                f"Structure's {label} has shape {matrix.shape}, but {name} has shape {shape}: give "
                "one row for each state."
            )
        return np.broadcast_to(matrix, shape)

    value = expanded(name, np.array(np.nan) if known is None else known, np.nan)
    lower = expanded(f"{name}_bounds", bounds[0], -np.inf)
    upper = expanded(f"{name}_bounds", bounds[1], np.inf)
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    for i, j in np.argwhere(empty | (value < lower) | (value > upper)):
        claim = "cannot lie" if empty[i, j] else f"is given as {value[i, j]:g}, which is not"
        raise InputError(
            f"The constraints contradict each other: {name}[{rows[i]}, {columns[j]}] {claim} "
            f"between its lower bound {lower[i, j]:g} and its upper bound {upper[i, j]:g}. "
            "Change one of them."
        )
    free = np.isnan(value)
    return np.where(free, lower, value), np.where(free, upper, value)
