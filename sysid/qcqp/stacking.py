"""Checking the callers' triples (A, B, c), and stacking them into one sparse row each."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from sysid.common.checks import Array, Mask, finite_array, whole_number
from sysid.common.errors import InputError

Function = tuple[Any, Any, float | None]


def stack(
    objective: Function | None,
    equalities: Iterable[Function],
    inequalities: Iterable[Function],
    shape: int | tuple[int, ...] | None,
) -> tuple[tuple[int, ...], sparse.coo_array, sparse.coo_array, Array, Mask]:
    """The positional arguments of `QCQP._from_stacked`."""
    named = {"the objective": (None, None, None) if objective is None else objective}
    for kind, group in (("equalities", equalities), ("inequalities", inequalities)):
        if not isinstance(group, Iterable):
            raise InputError(f"{kind} must be a list of triples (A, B, c), not {group!r}.")
        named |= {f"{kind}[{k}]": function for k, function in enumerate(group)}
    As, Bs, cs = zip(*(_triple(name, function) for name, function in named.items()), strict=True)

    shape = _variable_shape(shape, As, Bs)
    n, size = shape[0], int(np.prod(shape))
    for name, A, B in zip(named, As, Bs, strict=True):
        if A is not None and A.shape != (n, n):
            raise InputError(f"A of {name} must have shape {(n, n)}, not {A.shape}.")
        if B is not None and B.shape != shape and not (size == n and B.shape in ((n,), (n, 1))):
            raise InputError(f"B of {name} must have the shape of Y, {shape}, not {B.shape}.")
    equality = np.array([name.startswith("equalities") for name in named])[1:]
    return shape, _rows(As, n * n), _rows(Bs, size), np.array(cs), equality


def _triple(name: str, function: Any) -> tuple[Any, Any, float]:
    if not isinstance(function, tuple | list) or len(function) != 3:
        raise InputError(
            f"{name} must be a triple (A, B, c), with None for a part that is zero. "
            "Constraints go in a list of triples, even if there is only one."
        )
    A, B, c = function
    constant = finite_array(f"c of {name}", 0.0 if c is None else c)
    if constant.size != 1:
        raise InputError(f"c of {name} must be one number, not of shape {constant.shape}.")
    return _matrix(f"A of {name}", A), _matrix(f"B of {name}", B), constant.item()


def _matrix(name: str, values: Any) -> sparse.coo_array | None:
    if values is None:
        return None
    array = values if sparse.issparse(values) else finite_array(name, values)
    if array.ndim not in (1, 2) or 0 in array.shape:
        raise InputError(f"{name} must be a vector, a matrix or None, not of shape {array.shape}.")
    entries = sparse.coo_array(array)
    return sparse.coo_array((finite_array(name, entries.data), entries.coords), entries.shape)


def _variable_shape(shape: Any, As: Iterable[Any], Bs: Iterable[Any]) -> tuple[int, ...]:
    if shape is None:
        known = [B.shape for B in Bs if B is not None] + [A.shape[:1] for A in As if A is not None]
        if not known:
            raise InputError("No function has an A or a B, so give the shape of Y.")
        return known[0]
    sizes = tuple(shape) if isinstance(shape, Iterable) else (shape,)
    if len(sizes) not in (1, 2):
        raise InputError(f"shape must be n or (n, m), not {shape!r}.")
    return tuple(whole_number("Each size in shape", size, least=1) for size in sizes)


def _rows(matrices: tuple[Any, ...], width: int) -> sparse.coo_array:
    rows, columns, data = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)]
    for k, matrix in enumerate(matrices):
        if matrix is not None:
            rows.append(np.full(matrix.nnz, k))
            columns.append(np.ravel_multi_index(matrix.coords, matrix.shape))
            data.append(matrix.data)
    where = np.concatenate(rows), np.concatenate(columns)
    return sparse.coo_array((np.concatenate(data), where), (len(matrices), width))
