"""A QCQP in CasADi's terms, for Ipopt as a peer."""

from typing import Any

import casadi
import numpy as np
from scipy import sparse

from sysid.common.checks import Array
from sysid.qcqp.problem import QCQP, Indices


def casadi_model(problem: QCQP) -> tuple[dict[str, Any], dict[str, Any]]:
    """The functions and their derivatives, each as one constant sparse matrix times a vector.

    Automatic differentiation would take a pass for every column of a dense Hessian.
    """
    n, count = problem.shape[0], len(problem._equality)
    x, nothing = casadi.MX.sym("x", n), casadi.MX.sym("p", 0)
    weight, tau = casadi.MX.sym("weight"), casadi.MX.sym("tau", count)
    i, j = problem._pairs
    one_x = casadi.vertcat(x, 1)
    products = x[i.tolist()] * x[j.tolist()] if len(i) else casadi.MX(0, 1)
    monomials = casadi.vertcat(products, one_x)
    table = sparse.hstack([problem._quadratic, problem._linear, problem._constant[:, None]], "csr")
    # The objective's constant would only hide its last digits.
    f = casadi.densify(_times(table[:1, :-1], monomials[:-1]))
    g = casadi.densify(_times(table[1:], monomials))

    def slopes(functions: slice) -> casadi.MX:
        """(6). Each entry is affine in x."""
        terms, linear = problem._quadratic[functions].tocoo(), problem._linear[functions].tocoo()
        rows = np.concatenate([terms.row, terms.row, linear.row])
        columns = np.concatenate([i[terms.col], j[terms.col], linear.col])
        factors = np.concatenate([j[terms.col], i[terms.col], np.full(linear.nnz, n)])
        values = np.concatenate([terms.data, terms.data, linear.data])
        return _filled(linear.shape, rows, columns, factors, values, one_x)

    terms = problem._quadratic.tocoo()
    curvatures = terms.data * np.where(i == j, 2, 1)[terms.col]
    hessian = _filled(
        (n, n), i[terms.col], j[terms.col], terms.row, curvatures, casadi.vertcat(weight, tau)
    )
    return {"x": x, "f": f, "g": g}, {
        "grad_f": casadi.Function("grad_f", [x, nothing], [f, casadi.densify(slopes(slice(1)).T)]),
        "jac_g": casadi.Function("jac_g", [x, nothing], [g, slopes(slice(1, None))]),
        "hess_lag": casadi.Function("hess_lag", [x, nothing, weight, tau], [hessian]),
    }


def _filled(
    shape: tuple[int, int],
    rows: Indices,
    columns: Indices,
    factors: Indices,
    values: Array,
    vector: casadi.MX,
) -> casadi.MX:
    """The sparse matrix that has the sum of values·vector[factors] at each (row, column)."""
    places, place = np.unique(columns.astype(np.intp) * shape[0] + rows, return_inverse=True)
    column, row = np.divmod(places, shape[0] or 1)
    pattern = casadi.Sparsity(
        *shape, np.searchsorted(column, np.arange(shape[1] + 1)).tolist(), row.tolist()
    )
    entries = sparse.coo_array((values, (place, factors)), (len(places), vector.numel()))
    return casadi.MX(pattern, casadi.densify(_times(entries, vector)))


def _times(matrix: sparse.sparray, vector: casadi.MX) -> casadi.MX:
    stored = sparse.csc_array(matrix)
    stored.sum_duplicates()
    height, width = stored.shape
    pattern = casadi.Sparsity(height, width, stored.indptr.tolist(), stored.indices.tolist())
    return casadi.mtimes(casadi.DM(pattern, casadi.DM(stored.data)), vector)
