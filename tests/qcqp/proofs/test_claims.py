"""No status, bound or certificate may contradict a point that is known to be feasible."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sysid.qcqp import QCQP, Status, bound, certify, sequential, solve

seeds = st.integers(0, 10_000)
inf = np.inf
XY = [[0, 1], [0, 0]]


def badly_scaled(seed):
    """Entries of sizes from 1e-4 to 1e4, terms 1e-8 times their neighbours, and few bounds."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 6)
    units = 10 ** rng.uniform(-4, 4, n)
    Y = units * rng.standard_normal(n)

    def function(value):
        A, B = (
            rng.standard_normal(shape) * rng.choice([0, 1e-8, 1], shape, p=[0.5, 0.15, 0.35])
            for shape in ((n, n), n)
        )
        A = (A @ A.T if rng.random() < 0.4 else A) / np.outer(units, units)
        A, B = (10 ** rng.uniform(-3, 3) * each for each in (A, B / units))
        return A, B, value - Y @ (A @ Y + 2 * B)

    def distances():
        return units * rng.choice([0, 1, 1e6, inf], n, p=[0.1, 0.3, 0.1, 0.5])

    problem = QCQP(
        function(0.0),
        equalities=[function(0.0) for _ in range(rng.integers(0, 2))],
        inequalities=[function(-rng.choice([1e-9, 1])) for _ in range(rng.integers(0, 4))],
        lower=Y - distances(),
        upper=Y + distances(),
    )
    return problem, Y


@pytest.mark.slow
@settings(max_examples=8)
@given(seeds)
def test_no_claim_contradicts_a_planted_point(seed):
    problem, planted = badly_scaled(seed)
    ceiling = problem.objective(planted) + 1e-7
    for relaxation in ("parabolic", "sdp"):
        assert bound(problem, relaxation=relaxation).value <= ceiling
    for result in (solve(problem, starts=3), sequential(problem, eta=1, max_rounds=3)):
        assert result.status != Status.INFEASIBLE
        assert result.bound <= ceiling
        assert result.feasible == (problem.violation(result.Y) <= 1e-6)
        if result.status == Status.OPTIMAL or certify(problem, result.Y).holds:
            assert result.objective <= ceiling + 1e-6
    assert solve(problem, start=planted, starts=1).objective <= ceiling


@settings(max_examples=8)
@given(seeds)
def test_a_faint_way_down_leaves_no_bound(seed):
    """A convex problem, but for a tiny slope or curvature along a direction that is not an axis."""
    rng = np.random.default_rng(seed)
    way = np.append(rng.integers(1, 4, 3), 1)
    flat = rng.integers(-3, 4, (3, 3))
    flat = np.column_stack([flat, -flat @ way[:3]])
    faint, curved = 10 ** rng.uniform(-9, -3), rng.random() < 0.5
    A = flat.T @ flat - curved * faint * np.outer(way, way)
    problem = QCQP((A, flat[0] - (not curved) * faint * way, 0), lower=rng.choice([-1, -inf], 4))
    result = solve(problem, starts=3)
    assert (result.bound, bound(problem, relaxation="sdp").value) == (-inf, -inf)
    assert not certify(problem, result.Y).holds


@pytest.mark.parametrize("n", [30, 45])
def test_a_doubling_chain_is_feasible(n):
    e = np.eye(n)
    steps = [(None, e[i] - e[i + 1] / 2, 0) for i in range(n - 1)]
    chain = QCQP((None, e[0] / 2, 0), inequalities=[(None, -e[0] / 2, 1), *steps])
    assert bound(chain).value <= 1
    for result in (solve(chain), sequential(chain, start=2.0 ** np.arange(n), max_rounds=2)):
        assert (result.status, result.objective) == (Status.OPTIMAL, pytest.approx(1))


def test_a_faint_term_on_a_long_range():
    yz = np.pad(XY, (1, 0))
    objective = np.diag([1, -1e-8, 0]), [-1, 0, 0], 0
    problem = QCQP(objective, inequalities=[(yz, None, -1)], lower=[-inf, 0, 1e-6])
    result = solve(problem)
    assert (result.status, result.objective) == (Status.OPTIMAL, pytest.approx(-10001))
    assert max(bound(problem).value, sequential(problem).bound) <= -10001


@pytest.mark.parametrize("least", [1e-7, 1e-12])
def test_a_distant_optimum_is_not_unbounded(least):
    limits = {"lower": [least, -inf], "upper": [1, inf]}
    result = solve(
        QCQP((None, [0, 0.5], 0), inequalities=[(XY, None, -1)], maximise=True, **limits)
    )
    assert (result.status, result.objective) == (Status.OPTIMAL, pytest.approx(1 / least))


def test_a_certificate_does_not_overlook_a_small_curvature():
    problem = QCQP((np.diag([1e4, -1e-4]), None, 0), lower=-1e4, upper=1e4)
    assert not certify(problem, [0, 0]).holds
    assert solve(problem).objective == pytest.approx(-1e4)


def test_a_certificate_does_not_overlook_a_small_slope():
    problem = QCQP((np.diag([1, 0]), [-1e3, 1e-6], 0), lower=-1e9, upper=1e9)
    assert not certify(problem, [1e3, 0]).holds
    assert certify(problem, [1e3, -1e9]).holds


@pytest.mark.parametrize("method", [solve, sequential])
def test_a_point_in_hand_outranks_a_proof_of_infeasibility(method):
    problem = QCQP((None, [1], 0), inequalities=[(None, [1e-4], 1e-4)], lower=0)
    assert method(problem).status == Status.INFEASIBLE
    result = method(problem, tolerance=1e-3)
    assert result.feasible
    assert result.bound < inf


UNBOUNDED = {
    "concave": QCQP((-np.eye(2), None, 0), equalities=[(None, [0.3, -0.7], -1)]),
    "linear": QCQP((None, [-1, -1], 0), inequalities=[(None, [0.3, -0.7], -1)], lower=0),
    "valley": QCQP(([[1, -1], [-1, 1]], [1e-6, 0], 0)),
    "on a parabola": QCQP((None, [-1, 0], 0), equalities=[(np.diag([1, 0]), [0, -1], 0)]),
    "on a hyperbola": QCQP((None, [-1, 0], 0), equalities=[(XY, None, -1)]),
    "matrix": QCQP((np.diag([1, -1]), None, 0), shape=(2, 3)),
    "with a binary": QCQP((XY, None, 0), binary=[True, False]),
}


@pytest.mark.parametrize("problem", UNBOUNDED.values(), ids=UNBOUNDED)
def test_unbounded_problems_are_proved_so(problem):
    result = solve(problem)
    assert (result.status, result.bound) == (Status.UNBOUNDED, -inf)
    assert result.violation <= 1e-6
