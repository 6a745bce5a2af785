"""Problem (1): a quadratic objective and quadratic constraints on a vector or a matrix."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from sysid.common.checks import Array, Mask, finite_array, real_array
from sysid.common.errors import InputError
from sysid.qcqp.stacking import Function, stack

Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False, init=False, repr=False)
class QCQP:
    """Minimise q₀(Y) subject to equalities q(Y) = 0, inequalities q(Y) ≤ 0 and bounds on Y.

    Each function is a triple (A, B, c), dense or sparse, for q(Y) = tr(YᵀAY) + 2 tr(BᵀY) + c.
    Mind the 2. None stands for zero. Y has the shape of B, (n,) or (n, m); give `shape` if no
    function has a B. `binary` is a mask of the entries of a vector that must be 0 or 1. `start`,
    and the penalty's `weights` on the rows of Y, are the defaults for `sequential` and `solve`.

    Constraints are numbered from 0: the equalities, the inequalities, then x² = x for each binary.
    """

    shape: tuple[int, ...]
    maximise: bool
    name: str
    # The stacked form. Row 0 is the function to minimise and row k + 1 is constraint k:
    #     q = _quadratic @ [Y_i · Y_j for (i, j) in _pairs] + _linear @ Y.ravel() + _constant.
    # Inside the package Y is always (n, m), as are the bounds.
    _pairs: Indices  # (2, pairs), with i ≤ j: the entries that some A_k has
    _quadratic: sparse.csr_array
    _linear: sparse.csr_array
    _constant: Array
    _equality: Mask
    _lower: Array
    _upper: Array
    _binary: Mask  # their x² = x are the last constraints
    _start: Array | None
    _weights: Array | None
    _units: Array | None  # of each entry of Y, if they are known; `_weights` are meant for these

    def __init__(
        self,
        objective: Function | None = None,
        *,
        equalities: Iterable[Function] = (),
        inequalities: Iterable[Function] = (),
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        binary: ArrayLike | None = None,
        shape: int | tuple[int, ...] | None = None,
        maximise: bool = False,
        name: str = "",
        start: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        if not isinstance(maximise, bool | np.bool_):
            raise InputError(f"maximise must be True or False, not {maximise!r}.")
        stacked = self._from_stacked(
            *stack(objective, equalities, inequalities, shape),
            lower=lower,
            upper=upper,
            binary=binary,
            maximise=maximise,
            name=name,
        )
        self.__dict__.update(stacked._guided(start, weights).__dict__)

    @classmethod
    def _from_stacked(
        cls,
        shape: tuple[int, ...],
        A: Any,
        B: Any,
        c: ArrayLike,
        equality: ArrayLike,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        binary: ArrayLike | None = None,
        maximise: bool = False,
        name: str = "",
    ) -> Self:
        """Build from all the functions at once, the objective first.

        Row k of the sparse A is A_k.ravel(), so (i, j) is column i·n + j; A_k need not be
        symmetric. Row k of the sparse B is B_k.ravel(). `equality` has an entry per constraint.
        """
        n, size = shape[0], int(np.prod(shape))
        A, B = sparse.coo_array(A), sparse.coo_array(B)
        constant = np.array(c, dtype=float)
        is_equality = np.broadcast_to(np.asarray(equality, dtype=bool), len(constant) - 1)
        low, high = _limits("lower", lower, shape, -np.inf), _limits("upper", upper, shape, np.inf)
        is_binary = _binary_mask(binary, shape)

        # A binary is an entry of [0, 1] with x² − x = 0.
        at = np.flatnonzero(is_binary)
        low[at], high[at] = np.maximum(low[at], 0), np.minimum(high[at], 1)
        new, ones = np.arange(len(at)), np.ones(len(at))
        A = sparse.vstack([A, sparse.coo_array((ones, (new, at * (n + 1))), (len(at), n * n))])
        B = sparse.vstack([B, sparse.coo_array((-ones / 2, (new, at)), (len(at), size))])
        constant = np.append(constant, np.zeros(len(at)))
        if (low > high).any():
            entry = np.unravel_index(np.argmax(low > high), shape)
            raise InputError(f"lower is above upper at index {', '.join(map(str, entry))}.")

        sign = np.ones(len(constant))
        sign[0] = -1 if maximise else 1
        pairs, quadratic = _by_pair(sparse.diags_array(sign), sparse.coo_array(A), n)
        linear = sparse.csr_array(sparse.diags_array(2 * sign) @ B)
        linear.eliminate_zeros()
        # SciPy would sort them in place later, and so change the last digit of every value.
        quadratic.sort_indices()
        linear.sort_indices()
        low.setflags(write=False)
        high.setflags(write=False)
        problem = object.__new__(cls)
        problem.__dict__.update(
            shape=tuple(shape),
            maximise=bool(maximise),
            name=str(name),
            _pairs=pairs,
            _quadratic=quadratic,
            _linear=linear,
            _constant=sign * constant,
            _equality=np.append(is_equality, np.ones(len(at), dtype=bool)),
            _lower=low,
            _upper=high,
            _binary=is_binary,
            _start=None,
            _weights=None,
            _units=None,
        )
        return problem

    @property
    def lower(self) -> Array:
        return self._lower.reshape(self.shape)

    @property
    def upper(self) -> Array:
        return self._upper.reshape(self.shape)

    @property
    def start(self) -> Array | None:
        return None if self._start is None else self._start.reshape(self.shape)

    @property
    def weights(self) -> Array | None:
        return self._weights

    def objective(self, Y: ArrayLike) -> float:
        """q₀(Y), in the problem's own sense."""
        return self._sign * float(self._values(self._point("Y", Y))[0])

    def constraints(self, Y: ArrayLike) -> Array:
        """q_k(Y) for every constraint."""
        return self._values(self._point("Y", Y))[1:]

    def violation(self, Y: ArrayLike) -> float:
        """The largest amount by which Y misses a constraint or a bound."""
        point = self._point("Y", Y)
        q = self._values(point)[1:]
        misses = (np.where(self._equality, abs(q), q), self._lower - point, point - self._upper)
        worst = np.max([miss.max(initial=0.0) for miss in misses])
        return np.inf if np.isnan(worst) else float(worst) + 0.0

    def __repr__(self) -> str:
        equalities = int(self._equality.sum())
        return (
            f"<QCQP{' ' + self.name if self.name else ''}: "
            f"{'maximise' if self.maximise else 'minimise'} over shape {self.shape}, "
            f"{equalities} equalities, {len(self._equality) - equalities} inequalities>"
        )

    @property
    def _sign(self) -> float:
        """Turns a value of the minimised function into the problem's own sense, and back."""
        return -1.0 if self.maximise else 1.0

    @cached_property
    def _quadratic_rows(self) -> Mask:
        """The rows of Y that are in some quadratic term."""
        return np.bincount(self._pairs.ravel(), minlength=self.shape[0]) > 0

    @property
    def _has_objective(self) -> bool:
        return bool(self._quadratic.indptr[1] or self._linear.indptr[1])

    @cached_property
    def _flat(self) -> "QCQP":
        """The same problem in the vector Y.ravel()."""
        m = self._lower.shape[1]
        if m == 1:
            return self
        return self._with(
            shape=(self._lower.size,),
            _pairs=(self._pairs[..., None] * m + np.arange(m)).reshape(2, -1),
            _quadratic=sparse.kron(self._quadratic, np.ones((1, m)), format="csr"),
            _lower=self._lower.reshape(-1, 1),
            _upper=self._upper.reshape(-1, 1),
            _binary=self._binary.repeat(m),
            _start=None,
            _weights=None,
            _units=None,
        )

    def _with(self, **changes: Any) -> "QCQP":
        """A copy with some fields replaced."""
        other = object.__new__(QCQP)
        other.__dict__.update({each.name: getattr(self, each.name) for each in fields(QCQP)})
        other.__dict__.update(changes)
        return other

    def _with_squares(self, rows: Mask) -> "QCQP":
        """The same problem, with (i, i) among the pairs for each of these rows."""
        i, j = self._pairs
        missing = np.setdiff1d(np.flatnonzero(rows), i[i == j])
        unused = sparse.csr_array((len(self._constant), len(missing)))
        return self._with(
            _pairs=np.hstack([self._pairs, [missing, missing]]),
            _quadratic=sparse.hstack([self._quadratic, unused], format="csr"),
        )

    def _combined(self, mixture: Any, equality: Mask) -> "QCQP":
        """The problem whose functions are these sparse combinations of this one's."""
        return self._with(
            _quadratic=sparse.csr_array(mixture @ self._quadratic),
            _linear=sparse.csr_array(mixture @ self._linear),
            _constant=mixture @ self._constant,
            _equality=equality,
        )

    def _constrained(self, quadratic: Any, linear: Any, constant: Array, equality: Any) -> "QCQP":
        """A copy with more constraints, given in the stacked form."""
        return self._with(
            _quadratic=sparse.vstack([self._quadratic, quadratic], format="csr"),
            _linear=sparse.vstack([self._linear, linear], format="csr"),
            _constant=np.append(self._constant, constant),
            _equality=np.append(self._equality, np.broadcast_to(equality, len(constant))),
        )

    def _guided(self, start: ArrayLike | None, weights: ArrayLike | None) -> "QCQP":
        """A copy with this start and these weights. None keeps the problem's own."""
        if weights is not None:
            weights = finite_array("weights", weights)
            if weights.shape != self.shape[:1] or (weights < 0).any():
                raise InputError(
                    f"weights must be {self.shape[0]} numbers, one a row of Y, and none negative."
                )
        return self._with(
            _start=self._start if start is None else self._point("start", start),
            _weights=self._weights if weights is None else weights,
            _units=self._units if weights is None else None,
        )

    def _point(self, name: str, Y: ArrayLike) -> Array:
        point = finite_array(name, Y)
        if point.shape not in (self.shape, self._lower.shape):
            raise InputError(f"{name} must have shape {self.shape}, not {point.shape}.")
        return point.reshape(self._lower.shape)

    def _values(self, Y: Array) -> Array:
        i, j = self._pairs
        products = np.einsum("pc,pc->p", Y[i], Y[j])
        return self._quadratic @ products + self._linear @ Y.ravel() + self._constant


def _by_pair(sign: Any, A: sparse.coo_array, n: int) -> tuple[Indices, sparse.csr_array]:
    """Fold each A_k onto its upper triangle, and keep the entries that some A_k still has."""
    i, j = np.divmod(A.col.astype(np.intp), n)
    keys, column = np.unique(np.minimum(i, j) * n + np.maximum(i, j), return_inverse=True)
    folded = sign @ sparse.csr_array((A.data, (A.row, column)), (A.shape[0], len(keys)))
    folded.eliminate_zeros()
    used = np.unique(folded.indices)
    return np.array(np.divmod(keys[used], n)), sparse.csr_array(folded[:, used])


def _limits(name: str, values: ArrayLike | None, shape: tuple[int, ...], none: float) -> Array:
    limits = real_array(name, none if values is None else values)
    if np.isnan(limits).any() or (limits == -none).any():
        raise InputError(f"{name} holds NaN or {-none}; write {none} where there is no bound.")
    if limits.shape not in ((), shape):
        raise InputError(f"{name} must be one number or have shape {shape}, not {limits.shape}.")
    return np.broadcast_to(limits, shape).reshape(shape[0], -1).copy()


def _binary_mask(binary: ArrayLike | None, shape: tuple[int, ...]) -> Mask:
    mask = np.asarray(False if binary is None else binary)
    if mask.dtype != bool or mask.shape not in ((), shape[:1]):
        raise InputError(f"binary must be True, or {shape[0]} values that are True or False.")
    if mask.any() and np.prod(shape) > shape[0]:
        raise InputError("Only a vector can have binary entries; write Y as a vector.")
    return np.broadcast_to(mask, shape[0]).copy()


def require_problem(problem: Any) -> None:
    if not isinstance(problem, QCQP):
        raise InputError(
            f"problem must be a QCQP, not {type(problem).__name__}. Build one from matrices, or "
            "read a file with read_qplib."
        )
