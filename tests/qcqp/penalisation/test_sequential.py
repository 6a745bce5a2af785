from itertools import islice

import cvxpy as cp
import numpy as np
import pytest

from sysid.qcqp import QCQP, Status, sequential
from sysid.qcqp.penalisation.loop import Round, rounds
from sysid.qcqp.penalisation.penalised import INFEASIBLE, UNBOUNDED, PenalisedRelaxation


@pytest.fixture
def sphere(rayleigh):
    return QCQP((rayleigh[0], None, 0), equalities=[(np.eye(5), None, -1)])


@pytest.mark.parametrize("backend", ["clarabel", "scs"])
def test_a_round_is_problem_2_as_printed(backend):
    rng = np.random.default_rng(0)
    As, Bs, weights = rng.standard_normal((3, 3, 3)), rng.standard_normal((3, 3, 2)), [1, 2, 3]
    As[:, 0, 2] = As[:, 2, 0] = 0  # so that this pair is not lifted
    q0, q1, q2 = zip(As, Bs, (1, -1, -2), strict=True)
    solver = PenalisedRelaxation(
        QCQP(q0, equalities=[q1], inequalities=[q2]), weights=weights, backend=backend
    )
    Y, X, W = cp.Variable((3, 2)), cp.Variable((3, 3), symmetric=True), np.diag(weights)
    q = [cp.trace(A @ X) + 2 * cp.trace(B.T @ Y) + c for A, B, c in (q0, q1, q2)]
    parabolas = [
        X[i, i] + X[j, j] + 2 * sign * X[i, j] >= cp.sum_squares(Y[i] + sign * Y[j])
        for i in range(3)
        for j in range(i + 1)
        for sign in ((-1, 1) if j < i else (1,))
    ]
    for eta, centre in zip((3, 7), rng.standard_normal((2, 3, 2)), strict=True):
        penalty = cp.trace(W @ (X - 2 * centre @ Y.T + centre @ centre.T))
        printed = cp.Problem(cp.Minimize(q[0] + eta * penalty), [q[1] == 0, q[2] <= 0, *parabolas])
        solver.eta = eta
        solved = solver.solve(centre)
        assert solved.objective == pytest.approx(printed.solve(cp.CLARABEL), rel=1e-5)
        assert np.allclose(solved.Y, Y.value, atol=1e-3)
        assert solved.gap == pytest.approx(np.trace(X.value - Y.value @ Y.value.T), abs=1e-3)


@pytest.mark.parametrize(("weights", "expected"), [(None, [1, -9]), ([0, 1], [0, 1])])
def test_weights_decide_which_rows_are_held(weights, expected):
    problem = QCQP((np.diag([1, 0]), [0, 1], 0), lower=-9)
    solved = PenalisedRelaxation(problem, weights=weights).solve(np.full((2, 1), 2.0))
    assert solved.Y.ravel() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("backend", ["clarabel", "scs"])
def test_a_round_reports_failure(backend):
    def failure(problem, centre=0.0):
        return PenalisedRelaxation(problem, backend=backend).solve(np.array([[centre]])).failure

    assert failure(QCQP(equalities=[([[1]], None, 1)])) == INFEASIBLE
    assert failure(QCQP(([[-2]], None, 0))) == UNBOUNDED
    assert backend in failure(QCQP(([[1]], None, 0)), centre=np.nan)


@pytest.mark.parametrize(
    ("momentum", "centres"), [(0, [0, 1, 2]), (0.5, [0, 1, 2.5]), (-0.5, [0, 0.5, 1])]
)
def test_the_loop_places_its_centres(momentum, centres):
    class StepRight:
        def solve(self, centre):
            return Round(centre + 1, 0.0, 0.0)

    solved = islice(rounds(StepRight(), np.zeros(1), momentum=momentum), 3)
    assert [each.Y.item() - 1 for each in solved] == centres


@pytest.mark.parametrize("name", ["1157", "1922"])
def test_table_2(instance, name):
    problem, paper = instance(name)
    result = sequential(problem, eta=paper.eta)
    history = result.history.to_dataframe()
    assert result.status == Status.CONVERGED
    assert result.objective == pytest.approx(paper.upper_bound, abs=0.005)
    assert history.index[history.gap < 1e-6][0] == paper.i_feas
    assert (history.eta == paper.eta).all()


@pytest.mark.parametrize(("name", "rounds_"), [("0343", 8), ("1143", 22)])
def test_degenerate_rounds_are_solved(instance, name, rounds_):
    problem, paper = instance(name)
    result = sequential(problem, eta=paper.eta, max_rounds=rounds_)
    assert "max_rounds" in result.message
    assert result.history.gap.max() < 1e-6


def test_the_search_finds_the_least_eta_that_is_tight(random_problem):
    problem, Y = random_problem(3, box=np.inf)
    eta = sequential(problem, start=Y, max_rounds=1).history.eta.item()
    ladder = [alpha * 10.0**beta for beta in range(-3, 4) for alpha in (1, 2, 5)]

    def tight(eta):
        trial = islice(rounds(PenalisedRelaxation(problem, eta=eta), Y[:, None]), 10)
        return any(solved.gap < 1e-6 for solved in trial)

    assert eta == pytest.approx(next(filter(tight, ladder)))


@pytest.mark.parametrize("relaxation", ["parabolic", "pairwise", "sdp"])
@pytest.mark.parametrize("momentum", [0, 0.5, -0.5])
def test_rounds_leave_the_centre_of_symmetry(sphere, rayleigh, relaxation, momentum):
    result = sequential(sphere, relaxation=relaxation, momentum=momentum, stop=1e-7)
    assert result.status in (Status.CONVERGED, Status.OPTIMAL)
    assert result.objective == pytest.approx(rayleigh[1], rel=1e-4)
    assert sphere.violation(result.Y) == result.violation <= 1e-6


def test_extrapolation_saves_rounds(sphere):
    plain, fast = (sequential(sphere, eta=50, start=np.eye(5)[0], momentum=m) for m in (0, 0.6))
    assert fast.history.sizes["round"] < 0.7 * plain.history.sizes["round"]
    assert fast.objective <= plain.objective


def test_eta_rises_when_the_rounds_settle_on_an_infeasible_point(sphere):
    result = sequential(sphere, eta=1e-3, start=np.ones(5))
    assert result.status == Status.CONVERGED
    assert result.history.violation[0] > 0.9
    assert result.history.eta[0] == 1e-3 < result.history.eta[-1]


def test_eta_rises_when_a_round_is_unbounded():
    problem = QCQP(([[0, 1], [1, 0]], None, 0), equalities=[(None, [0.5, 0.5], -1)], lower=0)
    result = sequential(problem, eta=0.01, start=[0.6, 0.4])
    assert pytest.approx([1, 0], abs=1e-5) == result.Y


def test_endings_are_told_apart(sphere):
    assert sequential(sphere, eta=50, max_rounds=2).status == Status.FEASIBLE
    assert "time limit" in sequential(sphere, eta=50, time_limit=1e-9).message
    assert sequential(QCQP(equalities=[([[1]], None, 1)])).status == Status.INFEASIBLE
    half = QCQP(([[1]], None, 0), equalities=[(None, [1], -1)], binary=True)
    assert sequential(half).status == Status.NOT_FOUND


def test_the_relaxation_is_compiled_once(sphere, monkeypatch):
    calls, compile_ = [], cp.Problem.get_problem_data
    monkeypatch.setattr(
        cp.Problem, "get_problem_data", lambda *a, **k: calls.append(1) or compile_(*a, **k)
    )
    assert sequential(sphere).history.sizes["round"] > 3
    assert len(calls) == 2  # the bound, and the rounds
