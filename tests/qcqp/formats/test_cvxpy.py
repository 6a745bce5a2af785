"""CVXPY's own evaluation and its solutions of convex problems are the references."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from sysid import InputError
from sysid.qcqp import Status, from_cvxpy, sequential, solve

M = np.arange(1.0, 10).reshape(3, 3) ** 1.5 % 5 - 2
EXPRESSIONS = {
    "scalars": lambda x, X, S, t: t * (x[0] + 2) - t**2 / 4 + 1,
    "inner": lambda x, X, S, t: x @ (M @ x) + (x + 1) @ (M @ x - t),
    "entrywise": lambda x, X, S, t: cp.multiply(X, X[::-1] + 1),
    "broadcast": lambda x, X, S, t: cp.multiply(t, X) + cp.multiply(X[:1], X),
    "matrices": lambda x, X, S, t: X @ S @ M - 2 * X,
    "matrix and vector": lambda x, X, S, t: cp.hstack([X @ x, x @ X.T]),
    "outer": lambda x, X, S, t: cp.outer(x, X[0]),
    "trace": lambda x, X, S, t: cp.trace(X.T @ X @ M) + cp.trace(S @ S),
    "quad_form": lambda x, X, S, t: cp.quad_form(x - 1, M + M.T),
    "sparse": lambda x, X, S, t: cp.quad_form(x, sparse.eye_array(3, format="csc")),
    "sum_squares": lambda x, X, S, t: cp.sum_squares(X @ M - 1) - cp.quad_over_lin(x, 4),
    "squares": lambda x, X, S, t: cp.cumsum(cp.square(M @ x + t)) + x**1,
    "running sums": lambda x, X, S, t: cp.cumsum(X, axis=1) + cp.cumsum(X, axis=0) * t,
    "squared norms": lambda x, X, S, t: cp.norm(x - t) ** 2 + cp.square(cp.norm(X, axis=1)),
    "parameter": lambda x, X, S, t: cp.exp(cp.Parameter(value=2.0)) * t * t,
    "constant": lambda x, X, S, t: cp.Constant(3.0),
}


@pytest.mark.parametrize("build", EXPRESSIONS.values(), ids=EXPRESSIONS)
def test_functions_have_cvxpys_values(build):
    rng = np.random.default_rng(0)
    variables = x, X, S, t = (
        cp.Variable(3),
        cp.Variable((2, 3)),
        cp.Variable((3, 3), symmetric=True),
        cp.Variable(),
    )
    x.value, X.value, S.value, t.value = rng.normal(size=3), rng.normal(size=(2, 3)), M + M.T, 0.7
    e = build(*variables)
    problem = from_cvxpy(cp.Problem(cp.Maximize(cp.sum(e) + t), [e == 1, e >= 2]))
    assert problem.objective(problem.start) == pytest.approx(np.sum(e.value) + 0.7)
    expected = np.append(np.ravel(e.value) - 1, 2 - np.ravel(e.value))
    assert problem.constraints(problem.start) == pytest.approx(expected)


@pytest.mark.parametrize("sense", [1, -1])
def test_values_and_duals_of_a_convex_problem_are_cvxpys(sense):
    X, y = cp.Variable((2, 3)), cp.Variable(3, bounds=[-0.1, 5])
    constraints = [
        X >= -0.3,
        2 * X[0, 2] <= 0.1,
        X[0, 2] <= 7,
        -3 * X[1, 1] == 1 / 2,
        X[0] + X[1] == y,
        cp.sum_squares(y) <= 0.5,
    ]
    cost = cp.sum_squares(X - M[:2] * [1, -1, -1]) + cp.sum(y)
    stated = cp.Problem(cp.Minimize(cost) if sense == 1 else cp.Maximize(-cost), constraints)
    problem = from_cvxpy(stated)
    optimum = stated.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    expected = [X.value, y.value, *(np.array(each.dual_value) for each in constraints)]

    result = solve(problem)
    problem.unpack(result)
    assert (result.status, result.objective) == (Status.OPTIMAL, pytest.approx(optimum))
    found = [X.value, y.value, *(each.dual_value for each in constraints)]
    for ours, theirs in zip(found, expected, strict=True):
        assert np.ravel(ours) == pytest.approx(np.ravel(theirs), abs=1e-4)
    assert len(problem.constraints(result.Y)) == 4  # the rest became bounds


@pytest.mark.parametrize("method", [solve, sequential])
def test_a_bilinear_problem(method):
    x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    budget = x + 2 * y <= 4
    problem = from_cvxpy(cp.Problem(cp.Maximize(x * y), [budget]))
    problem.unpack(method(problem))
    assert (x.value, y.value, budget.dual_value) == pytest.approx((2, 1, 1), abs=0.05)


def test_booleans():
    z = cp.Variable(3, boolean=True)
    problem = from_cvxpy(cp.Problem(cp.Maximize(z[0] * z[1] + 3 * z[2] - z[0] / 2), [z[2] <= 0.5]))
    problem.unpack(solve(problem))
    assert z.value.tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    ("shape", "attributes", "expected"),
    [
        (3, {"boolean": []}, [0.5, 0.5, 0.5]),
        (3, {"integer": []}, [0.5, 0.5, 0.5]),
        (3, {"boolean": ((0, 2),)}, [0, 0.5, 0]),
        ((), {"boolean": True}, [0]),
        ((2, 2), {"boolean": ((0,), (1,))}, [0.5, 0, 0.5, 0.5]),
    ],
)
def test_only_the_entries_named_are_boolean(shape, attributes, expected):
    z = cp.Variable(shape, **attributes)
    problem = from_cvxpy(cp.Problem(cp.Maximize(cp.sum(z)), [z <= 0.5]))
    assert solve(problem, starts=1).Y.tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("shape", "boolean"),
    [
        ((2, 3), [(0, 0), (1, 2)]),
        ((2, 3), [(0, 1), (1, 0), (1, 1)]),
        ((2, 3), np.nonzero([[0, 1, 0], [1, 0, 1]])),
        ((2, 3), True),
        (3, [(0,), (2,)]),
        (3, [(0, 2)]),
    ],
)
def test_booleans_are_those_of_cvxpys_own_solve(shape, boolean):
    """What a list means depends on its version. One that it refuses, we refuse."""
    z = cp.Variable(shape, boolean=boolean)
    stated = cp.Problem(cp.Maximize(cp.sum(z)), [z >= 0, z <= 0.5])
    try:
        stated.solve(solver=cp.SCIPY)
    except ValueError:
        with pytest.raises(InputError, match="names no entries"):
            from_cvxpy(stated)
        return
    expected, z.value = z.value, None
    problem = from_cvxpy(stated)
    problem.unpack(solve(problem, starts=1))
    assert z.value == pytest.approx(expected)


@pytest.mark.parametrize(
    ("sense", "limits", "status", "value"),
    [
        (cp.Maximize, lambda x: [x >= -1, x <= 2], cp.OPTIMAL, 7),
        (cp.Maximize, lambda x: [], cp.UNBOUNDED, np.inf),
        (cp.Maximize, lambda x: [x * x <= -1], cp.INFEASIBLE, -np.inf),
        (cp.Minimize, lambda x: [x * x <= -1], cp.INFEASIBLE, np.inf),
    ],
)
def test_the_problem_gets_its_value_and_status(sense, limits, status, value):
    x = cp.Variable()
    stated = cp.Problem(sense(x * x + 3), limits(x))
    problem = from_cvxpy(stated)
    problem.unpack(result := solve(problem, starts=2))
    assert (stated.status, stated.value) == (status, pytest.approx(value))
    assert x.value == result.Y[0]


def test_contradictory_limits_are_infeasible_and_no_error():
    x = cp.Variable()
    problem = from_cvxpy(cp.Problem(cp.Minimize(x * x), [x >= 2, x <= 1]))
    assert solve(problem).status == Status.INFEASIBLE


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda x: cp.exp(x) <= 1, r"constraints\[0\], exp\(x\) uses exp"),
        (lambda x: cp.norm(x) <= 1, "uses Pnorm"),
        (lambda x: cp.abs(x) <= 1, "uses abs"),
        (lambda x: x**3 <= 1, "(?i)uses power"),
        (lambda x: x[0] * x[1] * x[0] <= 1, "degree above two"),
        (lambda x: cp.sum_squares(x**2) <= 1, "degree above two"),
        (lambda x: x[0] / x[1] <= 1, "divides by a variable"),
        (lambda x: cp.quad_over_lin(x[0], x[1]) <= 1, "uses quad_over_lin"),
        (lambda x: cp.SOC(x[0], x), "SOC constraint"),
        (lambda x: cp.diag(x) >> 0, "PSD constraint"),
        (lambda x: x <= cp.Parameter(name="p"), "parameter p has no value"),
        (lambda x: x == cp.Variable(name="k", integer=True), "k has the attribute integer"),
        (lambda x: x == cp.Variable(name="w", complex=True), "w has the attribute complex"),
        (lambda x: x == cp.Variable((2, 2), boolean=[(0, 1, 1)])[0], "indices along each axis"),
        (lambda x: 1j * x == 0, "complex"),
    ],
)
def test_anything_else_is_named(build, cause):
    x = cp.Variable(2, name="x")
    with pytest.raises(InputError, match=cause):
        from_cvxpy(cp.Problem(cp.Minimize(cp.sum(x)), [build(x)]))


def test_wrong_arguments():
    with pytest.raises(InputError, match=r"needs a cvxpy\.Problem"):
        from_cvxpy("x")
    with pytest.raises(InputError, match="no variables"):
        from_cvxpy(cp.Problem(cp.Minimize(0)))
    with pytest.raises(InputError, match="needs the Result"):
        from_cvxpy(cp.Problem(cp.Minimize(cp.Variable()))).unpack([1.0])
