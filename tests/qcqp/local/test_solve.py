import itertools
import time

import cvxpy as cp
import numpy as np
import pytest
import scs
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from sysid.qcqp import QCQP, Status, bound, kkt_residual, read_qplib, sequential, solve
from sysid.qcqp.local.descent import Descender

I = np.eye(2)
KNOWN = {
    "linear": (QCQP((None, [1, 2], 0), lower=1, upper=2), 6),
    "constant": (QCQP((None, None, 2), shape=2), 2),
    "fixed": (QCQP((-I, None, 0), lower=1, upper=1), -2),
    "zero": (QCQP((I, None, 0)), 0),
    "outside a ball": (QCQP((I, None, 0), inequalities=[(-I, None, 1)]), 1),
    "repeated equality": (QCQP((None, [1, 0], 0), equalities=[(I, None, -1)] * 3), -2),
    "matrix": (QCQP((np.diag([1, -2]), None, 0), equalities=[(I, None, -1)], shape=(2, 3)), -2),
    "maximum": (QCQP(([[0, 1], [0, 0]], None, 3), inequalities=[(I, None, -2)], maximise=True), 4),
    "simplex": (QCQP((-I, None, 0), equalities=[(None, [0.5, 0.5], -1)], lower=0), -1),
    "far away": (QCQP((I, None, 0), inequalities=[(None, [-0.5, 0], 1e6)]), 1e12),
}


@pytest.mark.parametrize(("problem", "optimum"), KNOWN.values(), ids=KNOWN)
def test_known_optima_are_found_and_proved(problem, optimum):
    result = solve(problem)
    assert result.status == Status.OPTIMAL
    assert (result.objective, result.bound) == pytest.approx((optimum, optimum), rel=1e-5, abs=1e-7)
    assert (result.objective, result.violation) == (
        problem.objective(result.Y),
        problem.violation(result.Y),
    )
    assert result.Y.shape == problem.shape


@pytest.mark.parametrize(
    ("radius", "weight", "box"), [(1e3, 1e-9, np.inf), (1e-2, 1e9, np.inf), (1, 1, 1e6)]
)
def test_units_do_not_matter(rayleigh, radius, weight, box):
    A, least = rayleigh
    sphere = [(np.eye(5) / radius**2, None, -1)]
    result = solve(QCQP((weight * A, None, 0), equalities=sphere, lower=-box, upper=box))
    assert result.status == Status.OPTIMAL
    assert result.objective / (weight * radius**2) == pytest.approx(least, rel=1e-5)


@settings(max_examples=10)
@given(st.integers(0, 10_000), st.sampled_from([(5,), (3, 2)]))
def test_a_planted_point_is_matched(random_problem, seed, shape):
    problem, planted = random_problem(seed, shape=shape)
    result = solve(problem, starts=12)
    assert result.violation <= 1e-6
    assert result.bound <= result.objective <= problem.objective(planted)
    assert kkt_residual(problem, result.Y) < 1e-2


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["free", "cardinality", "quadratic"])
def test_binary_problems_against_enumeration(seed, kind):
    rng = np.random.default_rng(seed)
    constraints = {
        "free": {},
        "cardinality": {"equalities": [(None, np.ones(8), -6)]},
        "quadratic": {"inequalities": [(rng.random((8, 8)), None, -6)]},
    }[kind]
    problem = QCQP(
        (rng.standard_normal((8, 8)), None, 0), binary=True, maximise=True, **constraints
    )
    points = (x for x in itertools.product((0, 1), repeat=8) if problem.violation(x) == 0)
    best, result = max(map(problem.objective, points)), solve(problem, starts=20)
    assert set(result.Y) <= {0, 1}
    assert result.objective == pytest.approx(best)
    assert result.bound >= best - 1e-9


def test_a_problem_too_large_for_dense_steps():
    n, rng = 600, np.random.default_rng(0)
    diagonal = rng.uniform(1, 2, n)
    diagonal[7] = 0
    problem = QCQP(
        (sparse.diags_array(diagonal), None, 1), equalities=[(sparse.eye_array(n), None, -1)]
    )
    result = solve(problem, starts=3)
    assert (result.objective, abs(result.Y[7])) == pytest.approx((1, 1), abs=1e-5)
    assert result.status in (Status.CONVERGED, Status.OPTIMAL)


@pytest.mark.parametrize(
    ("problem", "status"),
    [
        (QCQP((I, None, 0), equalities=[(I, None, 1)]), Status.INFEASIBLE),
        (QCQP(equalities=[(None, [1, 1], -1)], binary=True), Status.NOT_FOUND),
        (QCQP((-I, None, 0)), Status.UNBOUNDED),
        (QCQP((None, [1, 0], 0), inequalities=[(np.diag([1, 0]), [0, -1], 0)]), Status.UNBOUNDED),
    ],
)
def test_failures_say_what_they_are(problem, status):
    result = solve(problem, starts=8)
    assert result.status == status
    assert result.feasible == (result.violation <= 1e-6)


def test_an_unbounded_problem_with_equalities_still_gives_a_feasible_point():
    rng = np.random.default_rng(0)
    for A, C in rng.standard_normal((3, 2, 4, 4)):
        result = solve(QCQP((A, None, 0), equalities=[(C, np.ones(4), -1)]), starts=3)
        assert result.violation <= 1e-6


def test_more_equations_than_unknowns(random_problem):
    problem, planted = random_problem(0, shape=(6,), equalities=15, inequalities=0, box=np.inf)
    assert pytest.approx(planted, abs=1e-6) == solve(problem, starts=12).Y


def test_the_seed_decides_the_run(random_problem):
    problem, _ = random_problem(0, shape=(12,))
    first, again, other = (solve(problem, starts=9, seed=seed).history for seed in (1, 1, 2))
    assert first.objective.equals(again.objective)
    assert not first.objective.equals(other.objective)
    assert {"centre", "relaxation", "rounds", "sdp sample"} <= set(first.source.values)


def test_the_time_limit_is_reported(random_problem):
    problem, planted = random_problem(0, shape=(12,))
    result = solve(problem, start=planted, time_limit=1e-9)
    assert (result.status, result.history.sizes["round"]) == (Status.FEASIBLE, 1)
    assert "time limit" in result.message


SADDLES = {
    "summit": (QCQP((I, None, 0), lower=-1, upper=1, maximise=True), None, 2),
    "pass": (QCQP(([[0, 1], [0, 0]], None, 0), lower=-1, upper=1), None, -1),
    "shallow": (QCQP((np.diag([1, -1e-4]), None, 0), lower=-1, upper=1), None, -1e-4),
    "top of a circle": (QCQP((None, [1, 0], 0), equalities=[(I, None, -1)]), [1, 0], -2),
    "in a ball": (QCQP((-I, None, 0), inequalities=[(I, None, -4)], shape=(2, 3)), None, -4),
    "beside a binary": (QCQP((-I, None, 0), lower=-1, upper=1, binary=[True, False]), None, -2),
}


@pytest.mark.parametrize(("problem", "start", "optimum"), SADDLES.values(), ids=SADDLES)
def test_a_descent_does_not_end_on_a_saddle(problem, start, optimum):
    assert solve(problem, start=start, starts=1).objective == pytest.approx(optimum)


def test_the_summit_of_an_unbounded_problem_is_no_solution():
    assert solve(QCQP((-I, None, 0)), starts=1).status == Status.UNBOUNDED


@pytest.fixture
def takes_an_hour(monkeypatch):
    """Puts the clock forward whenever this method is called, and gives the list of its calls."""

    def slow_down(owner, name):
        calls, method, clock = [], getattr(owner, name), time.perf_counter
        monkeypatch.setattr(time, "perf_counter", lambda: clock() + 3600 * len(calls))
        monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(name) or method(*a, **k))
        return calls

    return slow_down


def test_a_point_that_there_was_no_time_to_test_has_not_converged(takes_an_hour):
    takes_an_hour(Descender, "nudge")
    assert solve(SADDLES["summit"][0], time_limit=600).status == Status.FEASIBLE


@pytest.mark.parametrize(("method", "options"), [(solve, {}), (sequential, {"backend": "scs"})])
def test_nothing_is_set_up_after_the_deadline(
    random_problem, takes_an_hour, monkeypatch, method, options
):
    compiled = takes_an_hour(cp.Problem, "get_problem_data")
    monkeypatch.setattr(scs, "SCS", lambda *_, **__: pytest.fail("SCS was set up too late"))
    result = method(random_problem(0, shape=(25,))[0], time_limit=600, **options)
    assert len(compiled) == 1
    assert "time limit" in result.message


def test_progress_goes_to_standard_error(capsys):
    solve(KNOWN["linear"][0], progress=True)
    printed = capsys.readouterr()
    assert (printed.out, "starts" in printed.err) == ("", True)


@pytest.mark.parametrize("name", ["0018", "1507"])
def test_qplib_instances(instance, name):
    problem, paper = instance(name)
    result = solve(problem, starts=20)
    assert result.violation <= 1e-6
    assert paper.parabolic_bound < result.bound < paper.best_known
    assert result.objective == pytest.approx(paper.best_known, rel=0.005)


@pytest.mark.parametrize("maximise", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_multipliers_satisfy_the_kkt_conditions(seed, maximise):
    rng = np.random.default_rng(seed)
    As, bs = rng.standard_normal((3, 5, 5)) * [[[30]], [[1]], [[0.01]]], rng.standard_normal((3, 5))
    q = [(A, b, c) for A, b, c in zip(As, bs, (0, -0.5, -1), strict=True)]
    binary = np.arange(5) == 0
    problem = QCQP(
        q[0],
        equalities=q[1:2],
        inequalities=q[2:],
        lower=-2,
        upper=3,
        binary=binary,
        maximise=maximise,
    )
    result = solve(problem, starts=3)
    Y, tau, pushes = result.Y, result.multipliers, result.bound_multipliers
    slopes = [(A + A.T) @ Y + 2 * b for A, b, _ in q] + [binary * (2 * Y - 1)]
    assert np.append(-1 if maximise else 1, tau) @ slopes + pushes == pytest.approx(0, abs=1e-6)
    assert tau[1] >= 0
    assert tau[1] * problem.constraints(Y)[1] == pytest.approx(0, abs=1e-6)
    assert np.where(pushes < 0, -2, 3)[pushes != 0] == pytest.approx(Y[pushes != 0])


def test_an_implied_bound_takes_no_share_of_a_multiplier():
    result = solve(QCQP((None, [-1, 0], 0), equalities=[(None, [0.5, 0.5], -1)], lower=0))
    assert [*result.multipliers, *result.bound_multipliers] == pytest.approx([2, 0, -2], abs=1e-6)


def test_no_multipliers_without_a_feasible_point():
    result = solve(QCQP(equalities=[(I, None, 1)]))
    assert (result.multipliers, result.bound_multipliers) == (None, None)


def test_the_bound_uses_products_of_bounds():
    """Most of x·y under x + y ≤ 1 in the unit square: xy ≤ x and xy ≤ y give ½."""
    problem = QCQP(
        ([[0, 1], [0, 0]], None, 0),
        inequalities=[(None, [0.5, 0.5], -1)],
        lower=0,
        upper=1,
        maximise=True,
    )
    assert solve(problem).bound == pytest.approx(0.5, abs=1e-6)
    least = QCQP(([[0, 1], [0, 0]], None, 0), lower=0, upper=1)
    assert bound(least, relaxation="sdp").value == pytest.approx(-1 / 8, abs=1e-6)
    assert solve(least).status == Status.OPTIMAL


@pytest.mark.parametrize("seed", range(3))
def test_a_network_is_located_from_its_distances(seed):
    """In three dimensions, with four anchors and the ten nearest neighbours of each point."""
    rng = np.random.default_rng(seed)
    points = np.vstack([np.eye(4, 3), rng.random((20, 3))]) * 40
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    nearest, e = distances.argsort(axis=1)[:, 1:11], np.eye(24)
    links = {tuple(sorted((i, j))) for i in range(24) for j in nearest[i]}
    equalities = [
        (np.outer(e[i] - e[j], e[i] - e[j]), None, -(distances[i, j] ** 2))
        for i, j in sorted(links)
    ]
    anchored = np.arange(24)[:, None] < 4
    lower, upper = (np.where(anchored, points, none) for none in (-np.inf, np.inf))
    result = solve(
        QCQP(equalities=equalities, lower=lower, upper=upper, shape=(24, 3)), time_limit=None
    )
    assert result.status == Status.OPTIMAL
    assert pytest.approx(points, abs=1e-4) == result.Y


@pytest.mark.parametrize("open_sites", [None, 3])
def test_continuous_entries_follow_the_flips(open_sites):
    """Sites cost f to open, and each customer splits its demand at a cost of Σ c·share²."""
    rng, sites, customers = np.random.default_rng(0), 7, 6
    f, c = rng.uniform(1, 6, sites), rng.uniform(1, 20, (sites, customers))
    e = np.eye(sites * (1 + customers)) / 2
    shares = e[sites:].reshape(sites, customers, -1)
    count = [(None, e[:sites].sum(axis=0), -open_sites)] if open_sites else []
    problem = QCQP(
        (np.diag(np.append(0 * f, c)), f @ e[:sites], 0),
        equalities=[(None, served, -1) for served in shares.sum(axis=0)] + count,
        inequalities=[(None, share - e[i], 0) for i in range(sites) for share in shares[i]],
        lower=0,
        binary=np.arange(len(e)) < sites,
    )
    choices = (np.array(z) for z in itertools.product((0, 1), repeat=sites) if any(z))
    best = min(f @ z + (1 / (z @ (1 / c))).sum() for z in choices if open_sites in (None, z.sum()))
    assert solve(problem, starts=2).objective == pytest.approx(best)


def test_the_search_ends_when_it_finds_nothing_new():
    saddle = QCQP(
        ([[0, 1], [0, 0]], None, 0), inequalities=[(None, [0.5, 0.5], -1)], lower=0, maximise=True
    )
    assert solve(saddle).history.sizes["round"] == 1 + 8
    assert solve(saddle, starts=20).history.sizes["round"] == 20


@pytest.mark.parametrize(
    ("name", "best", "starts"),
    [
        ("phase-10", 0, None),
        ("sensors-50", 0, None),
        ("pooling-adhya1", -549.803, None),
        ("power-flow-30", 8208.515, 1),
        ("QPLIB_3385", 586.68, 6),
    ],
)
def test_wider_instances(shared_data, name, best, starts):
    problem = read_qplib(shared_data / "qplib-wider" / f"{name}.qplib")
    result = solve(problem, starts=starts, time_limit=None)
    assert result.violation <= 1e-6
    assert result.bound <= result.objective == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("seed", [2, 4])
def test_more_equalities_than_variables_with_an_inequality_that_binds(random_problem, seed):
    problem, planted = random_problem(seed, equalities=6)
    result = solve(problem, starts=8)
    assert result.status in ("converged", "optimal")
    assert abs(result.Y - planted).max() < 1e-8
