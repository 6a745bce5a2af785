"""The sizes of things, and changes of units that leave a problem the same."""

from dataclasses import dataclass
from typing import Any, Self, TypeVar, cast

import numpy as np
from scipy import sparse

from sysid.common.checks import Array
from sysid.qcqp.derivatives import Derivatives
from sysid.qcqp.problem import QCQP

Size = TypeVar("Size", float, Array)


def largest_in_rows(matrix: Any, *, empty: float = 1.0) -> Array:
    entries = sparse.coo_array(matrix)
    largest = np.zeros(entries.shape[0])
    np.maximum.at(largest, entries.row, abs(entries.data))
    return np.where(largest > 0, largest, empty)


def lengths(problem: QCQP) -> Array:
    """Sizes of Y that the data suggest: the bounds, and where a function's terms balance."""
    a = largest_in_rows(problem._quadratic, empty=0)
    b = largest_in_rows(problem._linear, empty=0)
    c = np.append(0, abs(problem._constant[1:]))
    with np.errstate(all="ignore"):
        balance = np.where(a > 0, np.maximum(b / a, np.sqrt(c / a)), c / b)
    found = np.append(balance, np.maximum(abs(problem._lower), abs(problem._upper)))
    found = np.append(found, abs(nearest_origin(problem)))
    found = found[np.isfinite(found) & (found > 0)]
    return found if len(found) else np.ones(1)


def unit_for(size: Size) -> Size:
    """The unit in which to measure things of this size. Anything near 1 is left alone."""
    fine = (size == 0) | ((size >= 0.1) & (size <= 10))
    return cast(Size, np.where(fine, 1.0, np.clip(size, 1e-100, 1e100))[()])


def typical_unit(problem: QCQP) -> float:
    return unit_for(float(np.median(lengths(problem))))


def objective_size(problem: QCQP) -> float:
    """The largest term of the objective at a point of typical size."""
    unit = typical_unit(problem)
    a, b = (abs(part[[0]].data).max(initial=0) for part in (problem._quadratic, problem._linear))
    return float(max(a * unit**2, b * unit))


def nearest_origin(problem: QCQP) -> Array:
    return np.clip(0.0, problem._lower, problem._upper)


def box_centre(problem: QCQP) -> Array:
    """The middle of each finite range, and otherwise the allowed value nearest to zero."""
    boxed = np.isfinite(problem._upper - problem._lower)
    with np.errstate(invalid="ignore"):
        return np.where(boxed, (problem._lower + problem._upper) / 2, nearest_origin(problem))


def normalised(problem: QCQP) -> tuple[QCQP, Array]:
    """The problem with each function divided by its largest coefficient, and the divisors."""
    sizes = largest_in_rows(sparse.hstack([problem._quadratic, problem._linear]))
    divide = sparse.diags_array(1 / sizes)
    return problem._with(
        _quadratic=sparse.csr_array(divide @ problem._quadratic),
        _linear=sparse.csr_array(divide @ problem._linear),
        _constant=problem._constant / sizes,
    ), sizes


@dataclass(frozen=True, eq=False)
class Scaled:
    """`problem` is the original in Ŷ, where Y = shift + widths·Ŷ and q₀ = factor·q̂₀."""

    problem: QCQP
    shift: Array
    widths: Array  # one a row, since a row's entries share A_k
    factor: float

    @classmethod
    def to_unit_box(cls, problem: QCQP) -> Self:
        shift = np.where(problem._binary[:, None], 0.0, nearest_origin(problem))
        widths = (problem._upper - problem._lower).max(axis=1)
        widths = np.where(np.isfinite(widths) & (widths > 0), widths, typical_unit(problem))
        widths = np.where(problem._binary, 1.0, widths)[:, None]

        derivatives, m = Derivatives(problem), shift.shape[1]
        columns = derivatives.row[:, None] * m + np.arange(m)
        where = np.repeat(derivatives.function, m), columns.ravel()
        slopes = sparse.csr_array(
            ((derivatives.hessians @ shift).ravel(), where), problem._linear.shape
        )
        scaled, sizes = normalised(
            problem._with(
                _quadratic=problem._quadratic
                @ sparse.diags_array(widths[problem._pairs, 0].prod(0)),
                _linear=(problem._linear + slopes) @ sparse.diags_array(np.repeat(widths, m)),
                _constant=problem._values(shift),
                _lower=(problem._lower - shift) / widths,
                _upper=(problem._upper - shift) / widths,
            )
        )
        return cls(scaled, shift, widths, float(sizes[0]))

    def scale(self, Y: Array) -> Array:
        return (Y - self.shift) / self.widths

    def unscale(self, Y: Array) -> Array:
        return self.shift + self.widths * Y
