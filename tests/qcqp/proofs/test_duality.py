import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize

from sysid.qcqp import QCQP, Status, from_cvxpy, solve
from sysid.qcqp.proofs.duality import proved_bound, proves_infeasible

seeds = st.integers(0, 10_000)


@settings(max_examples=40)
@given(seeds, st.sampled_from([(4,), (3, 2)]), st.sampled_from([2.0, np.inf]))
def test_any_multipliers_give_a_valid_bound(random_problem, seed, shape, box):
    problem, planted = random_problem(seed, shape=shape, box=box)
    rng = np.random.default_rng(seed)
    tau, centre = rng.standard_normal(3), 3 * rng.standard_normal(shape)
    value = proved_bound(problem, tau, centre)
    assert value <= problem.objective(planted)
    assert value > -np.inf or box == np.inf
    assert not proves_infeasible(problem, tau, centre)


@settings(max_examples=30)
@given(seeds, st.sampled_from([(30, 8), (8, 15)]), st.sampled_from([-np.inf, 0]), st.booleans())
def test_least_squares_ends_optimal(seed, shape, lower, collinear):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal(shape), rng.standard_normal(shape[0]) * 10 ** rng.uniform(-3, 3)
    if collinear:
        A[:, -1] = A[:, :2] @ [0.3, 0.9]
    best = optimize.nnls(A, b)[0] if lower == 0 else np.linalg.lstsq(A, b)[0]
    least = np.sum((A @ best - b) ** 2)
    A = A * 10 ** rng.uniform(-2, 2, shape[1])
    result = solve(QCQP((A.T @ A, -A.T @ b, b @ b), lower=lower))
    assert result.status == Status.OPTIMAL
    assert result.objective == pytest.approx(least, rel=1e-5, abs=1e-7 * (b @ b))


CONVEX = {
    "lasso": lambda r, x, s, t: (cp.sum_squares(r) + cp.sum(s), [x <= s[:6], -x <= s[:6], s >= 0]),
    "hinge": lambda r, x, s, t: (cp.sum_squares(x) + cp.sum(s), [s >= 0, r + t >= 1 - s, t <= 0]),
    "minimax": lambda r, x, s, t: (t, [r <= t, -r <= t]),
    "epigraph": lambda r, x, s, t: (t, [cp.sum_squares(r) <= t]),
    "ellipsoid": lambda r, x, s, t: (cp.sum(x), [cp.sum_squares(r) <= 40]),
    "residuals": lambda r, x, s, t: (cp.sum_squares(s), [s == r]),
    "singular in a box": lambda r, x, s, t: (cp.sum_squares(r[:3] - 9), [x >= 0, x <= 1]),
}


@pytest.mark.parametrize("build", CONVEX.values(), ids=CONVEX)
def test_a_convex_problem_is_proved_by_its_first_descent(build):
    rng, x = np.random.default_rng(0), cp.Variable(6)
    residuals = rng.standard_normal((15, 6)) @ x - rng.standard_normal(15)
    cost, constraints = build(residuals, x, cp.Variable(15), cp.Variable())
    stated = cp.Problem(cp.Minimize(cost), constraints)
    result = solve(from_cvxpy(stated))
    assert (result.status, result.history.sizes["round"]) == (Status.OPTIMAL, 1)
    assert result.bound == pytest.approx(stated.solve(cp.CLARABEL), rel=1e-5)


def test_a_singular_lagrangian_with_no_box():
    C, R = np.random.default_rng(0).standard_normal((2, 6, 6))
    result = solve(QCQP((C, None, 0), equalities=[(R @ R.T, None, -1)]))
    assert result.status == Status.OPTIMAL
    assert result.bound == pytest.approx(linalg.eigh((C + C.T) / 2, R @ R.T)[0][0], rel=1e-5)


def test_contradictory_equations_in_free_variables():
    rows = np.random.default_rng(0).standard_normal((8, 4))
    assert solve(QCQP(equalities=[(None, r[:3], r[3]) for r in rows])).status == Status.INFEASIBLE
