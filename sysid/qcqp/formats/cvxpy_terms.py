"""The coefficients of CVXPY expressions that are at most quadratic.

Each product of two affine expressions is replaced by a placeholder variable. Everything is then
affine, so CVXPY itself can find the coefficients, and the products are multiplied out afterwards.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.elementwise import power as power_module
from cvxpy.atoms.quad_form import QuadForm
from scipy import sparse

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.qcqp.problem import Indices

_POWER: Any = getattr(power_module, "Power", power_module.power)  # renamed in CVXPY 1.8
_QUOTED = 70  # characters of an expression in a message


class _Product(NamedTuple):
    """Term t is left[a_t]·right[b_t], and entry k of `value` adds the terms with into_t = k."""

    value: cp.Variable
    left: cp.Expression
    right: cp.Expression
    a: Indices
    b: Indices
    into: Indices


class Terms:
    """`entries` gives each variable, by id, the index in Y of each of its entries."""

    def __init__(self, entries: dict[int, Indices], size: int) -> None:
        self._y, self._entries = cp.Variable(size), entries
        self._products: list[_Product] = []
        self._seen: dict[int, tuple[cp.Expression, cp.Expression]] = {}

    def stacked(
        self, named: Sequence[tuple[str, cp.Expression]]
    ) -> tuple[sparse.coo_array, sparse.coo_array, Array]:
        """The A, B and c of `QCQP._from_stacked`: a row for each entry of each expression."""
        outer = []
        for name, expression in named:
            try:
                outer.append(self._affine(expression))
            except InputError as error:
                raise InputError(f"In {name}, {error}") from None
        n, factors = self._y.size, [side for each in self._products for side in each[1:3]]
        rows = self._coefficients([*outer, *factors])
        top = sparse.vstack(rows[: len(outer)], format="csr")
        sides = [each[:, : n + 1] for each in rows[len(outer) :]]
        expansions = map(_expanded, self._products, sides[::2], sides[1::2])

        # With z = (Y, 1), a monomial z_i·z_j has the key i·(n + 1) + j. The lone z_i come first.
        lone = np.arange(n + 1)
        entry, keys, values, count = [lone], [lone * (n + 1) + n], [np.ones(n + 1)], n + 1
        for product, (k, key, value) in zip(self._products, expansions, strict=True):
            entry, keys, values = [*entry, count + k], [*keys, key], [*values, value]
            count += product.value.size
        monomials, column = np.unique(np.concatenate(keys), return_inverse=True)
        where = np.concatenate(entry), column
        table = (
            top @ sparse.csr_array((np.concatenate(values), where), (count, len(monomials)))
        ).tocoo()
        i, j = np.divmod(monomials[table.col], n + 1)
        k, v, height = table.row, table.data, table.shape[0]
        quadratic, linear, constant = j < n, (i < n) & (j == n), i == n
        return (
            sparse.coo_array(
                (v[quadratic], (k[quadratic], (i * n + j)[quadratic])), (height, n * n)
            ),
            sparse.coo_array((v[linear] / 2, (k[linear], i[linear])), (height, n)),
            np.bincount(k[constant], v[constant], height).astype(float),
        )

    def _affine(self, expression: cp.Expression) -> cp.Expression:
        """The same expression in Y and the placeholders."""
        if id(expression) not in self._seen:
            # The expression is kept too, so that no other can take its id.
            self._seen[id(expression)] = expression, self._rewritten(expression)
        return self._seen[id(expression)][1]

    def _rewritten(self, e: Any) -> cp.Expression:
        if e.is_complex():
            raise InputError(f"{quote(e)} is complex. Write its real and imaginary parts apart.")
        if not e.variables():
            return _constant(e)
        if isinstance(e, cp.Variable):
            return cp.reshape(self._y[self._entries[e.id].ravel()], e.shape, order="C")
        varying = [bool(each.variables()) for each in e.args]
        if isinstance(e, MulExpression) and all(varying):
            return self._product(e, *e.args) if isinstance(e, multiply) else self._matmul(e)
        if isinstance(e, QuadForm) and not varying[1]:
            x = cp.vec(e.args[0], order="C")
            return cp.reshape(
                self._product(e, x, _constant(e.args[1]) @ x, summed=True), e.shape, order="C"
            )
        if isinstance(e, cp.quad_over_lin) and not varying[1]:
            return self._squares(e, e.args[0]) / _constant(e.args[1])
        if (power := _exponent(e)) == 1:
            return self._affine(e.args[0])
        if power == 2:
            base = e.args[0]
            if isinstance(base, cp.Pnorm) and base.p == 2:
                return self._squares(base, base.args[0])
            return self._product(e, base, base)
        if isinstance(e, DivExpression) and varying[1]:
            raise InputError(f"{quote(e)} divides by a variable. Multiply by it instead.")
        if isinstance(e, cp.cumsum):  # CVXPY would state it with variables of its own
            return _running_sums(self._affine(e.args[0]), e)
        if isinstance(e, AffAtom) and e.is_atom_affine():
            return e.copy([self._affine(each) for each in e.args])
        raise InputError(
            f"{quote(e)} uses {type(e).__name__.removesuffix('Approx')}, which is not quadratic. "
            "Only affine expressions and products of two can be used, such as x * y, x @ y, "
            "square, sum_squares and quad_form."
        )

    def _product(
        self,
        whole: cp.Expression,
        left: cp.Expression,
        right: cp.Expression,
        *,
        summed: bool = False,
    ) -> cp.Expression:
        a, b = np.broadcast_arrays(_numbered(left), _numbered(right))
        if summed:
            return self._placeholder(whole, left, right, a, b, 0 * a, ())
        return self._placeholder(whole, left, right, a, b, np.arange(a.size), a.shape)

    def _squares(self, whole: Any, x: cp.Expression) -> cp.Expression:
        """The sum of the squares of x, along the axis of `whole`."""
        axis = getattr(whole, "axis", None)
        if axis is None:
            return cp.reshape(self._product(whole, x, x, summed=True), whole.shape, order="C")
        return cp.sum(self._product(whole, x, x), axis=axis, keepdims=whole.keepdims)

    def _matmul(self, e: MulExpression) -> cp.Expression:
        left, right = e.args
        a, b = _numbered(left), _numbered(right)
        a, b = (a[None] if a.ndim == 1 else a), (b[:, None] if b.ndim == 1 else b)
        a, b = np.broadcast_arrays(a[..., :, None, :], b.mT[..., None, :, :])
        return self._placeholder(
            e, left, right, a, b, np.arange(e.size).repeat(a.shape[-1]), e.shape
        )

    def _placeholder(
        self,
        whole: cp.Expression,
        left: cp.Expression,
        right: cp.Expression,
        a: Indices,
        b: Indices,
        into: Indices,
        shape: tuple[int, ...],
    ) -> cp.Expression:
        left, right = self._affine(left), self._affine(right)
        if any(each is not self._y for each in left.variables() + right.variables()):
            raise InputError(
                f"{quote(whole)} has a degree above two. Give the inner product a variable of "
                "its own, tied to it by an equality."
            )
        value = cp.Variable(math.prod(shape))
        self._products.append(_Product(value, left, right, a.ravel(), b.ravel(), into.ravel()))
        return cp.reshape(value, shape, order="C")

    def _coefficients(self, expressions: Sequence[cp.Expression]) -> list[sparse.csr_array]:
        """Each affine expression as a matrix on (Y, 1, the placeholders)."""
        variables = [self._y, *(each.value for each in self._products)]
        # CVXPY would drop an expression with no variable, and number the variables as it met them.
        every = cp.Minimize(cp.sum(cp.hstack(variables)))
        rows = [cp.vec(each, order="C") + 0 * self._y[0] == 0 for each in expressions]
        data, _, _ = cp.Problem(every, rows).get_problem_data(
            cp.SCS, canon_backend=cp.SCIPY_CANON_BACKEND
        )
        first = data[cp.settings.PARAM_PROB].var_id_to_col
        columns = np.concatenate([first[each.id] + np.arange(each.size) for each in variables])
        ends = np.cumsum([0, *(each.size for each in expressions)])
        if data["A"].shape != (ends[-1], len(columns)):
            raise InputError(
                "CVXPY adds variables to state some affine atom. Write it as a matrix."
            )
        A, n = sparse.csc_array(data["A"])[:, columns], self._y.size
        table = sparse.hstack([A[:, :n], -data["b"][:, None], A[:, n:]], format="csr")
        return [table[start:end] for start, end in pairwise(ends)]


def _expanded(
    product: _Product, left: sparse.csr_array, right: sparse.csr_array
) -> tuple[Indices, Indices, Array]:
    """The entry, the monomial's key and the coefficient of each term of a product."""
    width, terms = left.shape[1], left[product.a].tocoo()
    slots, slot = np.unique(product.into[terms.row] * width + terms.col, return_inverse=True)
    gather = sparse.csr_array((terms.data, (slot, terms.row)), (len(slots), len(product.a)))
    found = sparse.coo_array(gather @ right[product.b])
    entry, i = np.divmod(slots[found.row], width)
    return entry, np.minimum(i, found.col) * width + np.maximum(i, found.col), found.data


def _running_sums(x: cp.Expression, e: Any) -> cp.Expression:
    shape, axis = ((x.size,), 0) if e.axis is None else (x.shape, e.axis % x.ndim)
    before, after = (
        sparse.eye_array(math.prod(part)) for part in (shape[:axis], shape[axis + 1 :])
    )
    sums = sparse.kron(sparse.kron(before, np.tri(shape[axis])), after, format="csc")
    return cp.reshape(cp.Constant(sums) @ cp.vec(x, order="C"), e.shape, order="C")


def _numbered(expression: cp.Expression) -> Indices:
    return np.arange(expression.size).reshape(expression.shape)


def _exponent(e: cp.Expression) -> float | None:
    """None unless the expression is a power."""
    return np.asarray(_constant(e.p).value).item() if isinstance(e, _POWER) else None


def _constant(e: cp.Expression) -> cp.Constant:
    for parameter in e.parameters():
        if parameter.value is None:
            raise InputError(f"the parameter {parameter.name()} has no value. Set it first.")
    value: Any = e.value
    if not np.isfinite(value.data if sparse.issparse(value) else value).all():
        raise InputError(
            f"{quote(e)} holds NaN or infinity. Give bounds=... to the variable instead."
        )
    return cp.Constant(value)


def quote(e: object) -> str:
    text = " ".join(str(e).split())
    return text if len(text) <= _QUOTED else f"{text[:_QUOTED]}..."
