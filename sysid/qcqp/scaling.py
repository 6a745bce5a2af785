"""The sizes of things, and changes of units that leave a problem the same."""

from dataclasses import dataclass
from typing import Any, Self, TypeVar, cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from sysid.common.checks import Array
from sysid.qcqp.derivatives import jacobian
from sysid.qcqp.problem import QCQP

Size = TypeVar("Size", float, Array)

_LOOSE = 30.0  # a box this much too wide may only stand for "large"
_PINNED = 1e-9  # of its distance from zero: a box this narrow fixes its row, and is no unit
_RIDGE = 1e-4  # the pull of a unit towards its default, beside a pull of 1 from each term
_CG_STEPS = 200  # a unit need only be right to a factor of a few
_LOG_LIMIT = 100.0  # keeps the square of a unit far from overflow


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


def balanced_units(problem: QCQP) -> Array:
    """A size for each row of Y at which the terms of each function are most alike.

    This is Curtis and Reid's scaling: least squares on the logarithms of the terms, with an unknown
    for each function and each row. Whatever it leaves open takes the size of its bounds, or 1.
    """
    n, m = problem._lower.shape
    quadratic, linear = problem._quadratic.tocoo(), problem._linear.tocoo()
    constant = 1 + np.flatnonzero(problem._constant[1:])
    row = sparse.eye_array(n, format="csr")
    i, j = problem._pairs[:, quadratic.col]
    powers = [row[i] + row[j], row[linear.col // m], sparse.csr_array((len(constant), n))]
    function = sparse.eye_array(len(problem._constant), format="csr")[
        np.concatenate([quadratic.row, linear.row, constant])
    ]
    design = sparse.hstack([sparse.vstack(powers), function], format="csr")
    sizes = abs(np.concatenate([quadratic.data, linear.data, problem._constant[constant]]))
    limits = abs(np.hstack([problem._lower, problem._upper]))
    limits = np.where(np.isfinite(limits), limits, 0).max(axis=1)
    ridge = np.repeat([_RIDGE, _RIDGE**2], [n, function.shape[1]])
    normal = design.T @ design + sparse.diags_array(ridge)
    target = -design.T @ np.log(np.where(sizes > 0, sizes, 1))
    target[:n] += _RIDGE * np.log(np.where(limits > 0, limits, 1))
    logs, _ = cg(normal, target, M=sparse.diags_array(1 / normal.diagonal()), maxiter=_CG_STEPS)
    return np.exp(logs[:n].clip(-_LOG_LIMIT, _LOG_LIMIT))


@dataclass(frozen=True, eq=False)
class Scaled:
    """`problem` is the original in Ŷ, where Y = shift + units·Ŷ and q_k = sizes_k·q̂_k."""

    problem: QCQP
    shift: Array
    units: Array  # their product over a pair of rows must be the same in every column
    sizes: Array

    @classmethod
    def of(cls, problem: QCQP, shift: Array, units: Array) -> Self:
        """Each function is divided by its largest coefficient, rounded so as to lose no digit."""
        units = np.broadcast_to(units, shift.shape)
        quadratic = problem._quadratic @ sparse.diags_array(units[problem._pairs, 0].prod(axis=0))
        linear = jacobian(problem, shift) @ sparse.diags_array(units.ravel())
        moved = problem._with(
            _quadratic=quadratic,
            _linear=linear,
            _constant=problem._values(shift),
            _lower=(problem._lower - shift) / units,
            _upper=(problem._upper - shift) / units,
            _start=None,
            _units=None,
        )
        sizes = _power_of_two(largest_in_rows(sparse.hstack([quadratic, linear])))
        return cls(
            moved._combined(sparse.diags_array(1 / sizes), moved._equality), shift, units, sizes
        )

    @classmethod
    def to_known_units(cls, problem: QCQP) -> Self:
        """In the units that the problem carries, or else just as it is."""
        if problem._units is not None:
            return cls.to_order_one(problem)
        zeros = np.zeros(problem._lower.shape)
        return cls(problem, zeros, zeros + 1, np.ones(len(problem._constant)))

    @classmethod
    def to_order_one(cls, problem: QCQP, *, loose: float = _LOOSE) -> Self:
        """A row is measured by its box, unless that is `loose` times wider than its terms ask."""
        if problem._units is not None and problem._start is not None:
            return cls.of(problem, problem._start, problem._units)
        shift = np.where(problem._binary[:, None], 0.0, nearest_origin(problem))
        widths = (problem._upper - problem._lower).max(axis=1)
        balanced = widths if np.allclose(widths, 1) else balanced_units(problem)
        telling = (widths > _PINNED * abs(shift).max(axis=1)) & (widths < loose * balanced)
        units = np.where(problem._binary, 1, np.where(telling, widths, balanced))
        return cls.of(problem, shift, _power_of_two(units)[:, None])

    def scale(self, Y: Array) -> Array:
        return (Y - self.shift) / self.units

    def unscale(self, Y: Array) -> Array:
        return self.shift + self.units * Y

    def unscale_multipliers(self, tau: Array) -> Array:
        return tau * self.sizes[0] / self.sizes[1:]


def _power_of_two(sizes: Array) -> Array:
    return np.exp2(np.round(np.log2(sizes)))
