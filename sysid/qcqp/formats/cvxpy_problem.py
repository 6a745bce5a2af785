"""A CVXPY problem as a QCQP, and the answer back in its variables."""

from collections.abc import Sized
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.reductions.matrix_stuffing import extract_mip_idx
from cvxpy.reductions.solution import Solution
from scipy import sparse

from sysid.common.checks import Array, Mask
from sysid.common.errors import InputError
from sysid.qcqp.formats.cvxpy_terms import Terms, quote
from sysid.qcqp.problem import QCQP, Indices
from sysid.qcqp.result import Result, Status

# The sign that turns a constraint's expression into q, and whether q = 0 or q ≤ 0.
_CONSTRAINTS = {
    cp.constraints.Equality: (1, True),
    cp.constraints.Zero: (1, True),
    cp.constraints.Inequality: (1, False),
    cp.constraints.NonPos: (1, False),
    cp.constraints.NonNeg: (-1, False),
}
_ATTRIBUTES = {"nonneg", "nonpos", "bounds", "boolean", "symmetric"}
# CVXPY's status, and the minimum where it is not the objective at Y. Only a proof is accurate.
_ENDINGS = {
    Status.OPTIMAL: (cp.OPTIMAL, None),
    Status.CONVERGED: (cp.OPTIMAL_INACCURATE, None),
    Status.FEASIBLE: (cp.USER_LIMIT, None),
    Status.NOT_FOUND: (cp.INFEASIBLE_INACCURATE, np.inf),
    Status.INFEASIBLE: (cp.INFEASIBLE, np.inf),
    Status.UNBOUNDED: (cp.UNBOUNDED, -np.inf),
}


class _Source(NamedTuple):
    """Where the entries of Y and the multipliers belong."""

    problem: cp.Problem
    entries: dict[int, Indices]
    # CVXPY's dual values, end to end, are duals @ (τ, those of the lower bounds, of the upper).
    duals: sparse.csr_array


class CvxpyQCQP(QCQP):
    """What `from_cvxpy` returns. Y has the entries of each variable in turn, in C order."""

    _source: _Source

    def unpack(self, result: Result) -> None:
        """Set the problem's `value` and `status`, and every `value` and `dual_value` in it.

        The status is "optimal_inaccurate" for `converged`, "user_limit" for `feasible` and
        "infeasible_inaccurate" for `not_found`.
        """
        if not isinstance(result, Result) or result.Y.shape != self.shape:
            raise InputError("unpack needs the Result of solve or sequential on this problem.")
        problem, entries, duals = self._source
        status, minimum = _ENDINGS[result.status]
        value = result.objective if minimum is None else self._sign * minimum
        point = {variable: result.Y[at] for variable, at in entries.items()}
        problem.unpack(Solution(status, value, point, {}, {}))
        for variable in problem.variables():  # CVXPY clears them if there is no optimum
            variable.save_value(point[variable.id])
        values = None
        if result.multipliers is not None and result.bound_multipliers is not None:
            pushes = result.bound_multipliers
            values = duals @ np.concatenate(
                [result.multipliers, pushes.clip(max=0), pushes.clip(min=0)]
            )
        ends = np.cumsum([0, *(each.size for each in problem.constraints)])
        for constraint, start in zip(problem.constraints, ends, strict=False):
            dual = (
                None
                if values is None
                else values[start : start + constraint.size].reshape(constraint.shape)
            )
            constraint.dual_variables[0].save_value(dual)


def from_cvxpy(problem: cp.Problem) -> CvxpyQCQP:
    """A CVXPY problem whose objective and constraints are at most quadratic, convex or not.

    Parameters count at their present values, and the variables' values, if all have one, are the
    start. A constraint on one entry becomes its bound. `unpack` puts a result back.
    Y holds the entries of each variable in turn, in C order.
    """
    if not isinstance(problem, cp.Problem):
        raise InputError(f"from_cvxpy needs a cvxpy.Problem, not {type(problem).__name__}.")
    if not problem.variables():
        raise InputError("The CVXPY problem has no variables.")
    entries, size = {}, 0
    for variable in problem.variables():
        entries[variable.id] = size + _numbering(variable)
        size = int(entries[variable.id].max()) + 1
    lower, upper, binary, start = _attributes(problem.variables(), entries, size)

    named, equality = [("the objective", problem.objective.expr)], [np.zeros(0, dtype=bool)]
    for k, constraint in enumerate(problem.constraints):
        if type(constraint) not in _CONSTRAINTS:
            raise InputError(
                f"constraints[{k}] is a {type(constraint).__name__} constraint, "
                f"{quote(constraint)}. Only ==, <= and >= can be used."
            )
        sign, is_equality = _CONSTRAINTS[type(constraint)]
        named.append((f"constraints[{k}]", sign * constraint.expr))
        equality.append(np.full(constraint.size, is_equality))
    A, B, c = Terms(entries, size).stacked(named)
    whole = QCQP._from_stacked(
        (size,),
        A,
        B,
        c,
        np.concatenate(equality),
        lower=lower,
        upper=upper,
        binary=binary,
        maximise=isinstance(problem.objective, cp.Maximize),
    )
    bounded, duals = _with_lone_entries_as_bounds(whole)
    converted = object.__new__(CvxpyQCQP)
    converted.__dict__.update(
        bounded._guided(start, None).__dict__, _source=_Source(problem, entries, duals)
    )
    return converted


def _numbering(variable: cp.Variable) -> Indices:
    """The two halves of a symmetric matrix are the same entries."""
    numbers = np.arange(variable.size).reshape(variable.shape)
    if variable.attributes["symmetric"]:
        numbers = np.unique(np.minimum(numbers, numbers.mT), return_inverse=True)[1]
    return numbers.reshape(variable.shape)


def _attributes(
    variables: list[cp.Variable], entries: dict[int, Indices], size: int
) -> tuple[Array, Array, Mask, Array | None]:
    """The bounds, the binaries and the start."""
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    binary, start = np.zeros(size, dtype=bool), np.zeros(size)
    for variable in variables:
        at = entries[variable.id]
        given: dict[str, Any] = {
            name: value
            for name, value in variable.attributes.items()
            if (len(value) if isinstance(value, Sized) else value)
        }
        for name in sorted(given.keys() - _ATTRIBUTES):
            raise InputError(
                f"The variable {variable.name()} has the attribute {name}. "
                f"Only {', '.join(sorted(_ATTRIBUTES))} can be used."
            )
        low, high = given.get("bounds", (None, None))
        np.maximum.at(
            lower, at, np.maximum(_limit(low, -np.inf), 0 if "nonneg" in given else -np.inf)
        )
        np.minimum.at(
            upper, at, np.minimum(_limit(high, np.inf), 0 if "nonpos" in given else np.inf)
        )
        if "boolean" in given:
            binary[at.flat[_booleans(variable)]] = True
        start[at] = np.nan if variable.value is None else variable.value
    return lower, upper, binary, start if np.isfinite(start).all() else None


def _booleans(variable: cp.Variable) -> Indices:
    """Where they are in the flattened variable.

    CVXPY itself is asked, since it reads a list as the indices along each axis before 1.10, and
    as one tuple for each entry since.
    """
    shape = variable.shape or (1,)
    try:
        in_column_order = np.ravel(extract_mip_idx([variable])[0])
    except (TypeError, ValueError):
        raise InputError(
            f"boolean={variable.attributes['boolean']!r} names no entries of {variable.name()}, "
            f"of shape {variable.shape}. Give a tuple of the indices along each axis, as "
            "np.nonzero does."
        ) from None
    places = np.unravel_index(in_column_order, shape, order="F")
    return np.asarray(np.ravel_multi_index(places, shape))


def _limit(bound: Any, none: float) -> Any:
    if isinstance(bound, cp.Expression):
        if bound.value is None:
            raise InputError(f"The bound {quote(bound)} has no value. Set it first.")
        return bound.value
    return none if bound is None else bound


def _with_lone_entries_as_bounds(problem: QCQP) -> tuple[QCQP, sparse.csr_array]:
    """Move each b·y + c ≤ 0 or = 0 into the bounds, where (48) can use it. Also gives `duals`."""
    n, own = problem.shape[0], len(problem._equality) - problem._binary.sum()
    lone = (np.diff(problem._linear.indptr) == 1) & (np.diff(problem._quadratic.indptr) == 0)
    k = np.flatnonzero(lone[1:])
    j, b = problem._linear[k + 1].indices, problem._linear[k + 1].data
    limit = -problem._constant[k + 1] / b
    floors, caps = (b < 0) | problem._equality[k], (b > 0) | problem._equality[k]
    lower, upper = problem.lower.copy(), problem.upper.copy()
    np.maximum.at(lower, j[floors], limit[floors])
    np.minimum.at(upper, j[caps], limit[caps])
    # Limits that contradict each other stay constraints, so that the answer is "infeasible".
    left = (lower > upper) | problem._binary
    lower, upper = np.where(left, problem.lower, lower), np.where(left, problem.upper, upper)
    kept = np.setdiff1d(np.arange(len(problem._equality)), k[~left[j]])

    every = sparse.eye_array(len(problem._constant), format="csr")
    duals = [every[1 : own + 1][:, kept + 1]]
    for side, bound in ((floors, lower), (caps, upper)):
        tight = np.flatnonzero(side & ~left[j] & (limit == bound[j]))
        first = tight[np.unique(j[tight], return_index=True)[1]]
        duals.append(sparse.csr_array((1 / b[first], (k[first], j[first])), (own, n)))
    bounded = problem._combined(every[np.append(0, kept + 1)], problem._equality[kept])
    return bounded._with(_lower=lower[:, None], _upper=upper[:, None]), sparse.hstack(
        duals, format="csr"
    )
