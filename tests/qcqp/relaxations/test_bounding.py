import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sysid.qcqp import QCQP, bound, solve

RELAXATIONS = ("socp", "parabolic", "pairwise", "sdp")
I = np.eye(2)


@pytest.mark.parametrize("name", ["0018", "0343", "1157", "1507", "1922"])
def test_table_1(instance, name):
    problem, paper = instance(name)
    for relaxation in ("socp", "parabolic"):
        found = bound(problem, relaxation=relaxation)
        assert found.value == pytest.approx(paper[f"{relaxation}_bound"], rel=1e-4)
        assert found.status == ("unbounded" if name == "0018" else "solved")


@settings(max_examples=12)
@given(st.integers(0, 10_000), st.sampled_from([(4,), (3, 2)]))
def test_bounds_are_valid_and_ordered(random_problem, seed, shape):
    problem, _ = random_problem(seed, shape=shape)
    socp, parabolic, pairwise, sdp = (bound(problem, relaxation=r).value for r in RELAXATIONS)
    assert max(socp, parabolic) <= pairwise + 1e-4
    assert pairwise <= sdp + 1e-4
    assert sdp <= solve(problem, starts=4).objective + 1e-6


@pytest.mark.parametrize("backend", ["clarabel", "scs"])
@pytest.mark.parametrize(
    ("radius", "weight", "box"),
    [(1, 1, np.inf), (1e3, 1e-9, np.inf), (1e-3, 1e9, np.inf), (1, 1, 1e6)],
)
def test_the_sdp_finds_the_least_eigenvalue_in_any_units(rayleigh, backend, radius, weight, box):
    A, least = rayleigh
    sphere = [(np.eye(5), None, -(radius**2))]
    problem = QCQP((-weight * A, None, 0), equalities=sphere, lower=-box, upper=box, maximise=True)
    found = bound(problem, relaxation="sdp", backend=backend)
    assert 1 - 1e-12 <= found.value / (-least * weight * radius**2) <= 1 + 1e-4


@pytest.mark.parametrize("backend", ["clarabel", "scs"])
@pytest.mark.parametrize("seed", range(4))
def test_a_rough_solution_cannot_overstate_the_bound(random_problem, backend, seed):
    problem, _ = random_problem(seed, shape=(6,))
    exact = bound(problem, relaxation="sdp").value
    for accuracy in (0.3, 1e-2):
        rough = bound(problem, relaxation="sdp", backend=backend, accuracy=accuracy).value
        assert -np.inf < rough <= exact + 1e-6


@pytest.mark.parametrize("relaxation", RELAXATIONS)
@pytest.mark.parametrize("maximise", [False, True])
def test_unbounded_and_infeasible(relaxation, maximise):
    def outcome(*objective, **constraints):
        found = bound(QCQP(objective, maximise=maximise, **constraints), relaxation=relaxation)
        return found.status, -found.value if maximise else found.value

    saddle = [[0, 1], [1, 0]]
    assert outcome(saddle, None, 0) == ("unbounded", -np.inf)
    assert outcome(saddle, None, 0, equalities=[(I, None, 1)]) == ("infeasible", np.inf)
    # Infeasible, although the objective has a ray of descent.
    assert outcome(saddle, None, 0, inequalities=[(None, [1, 1], 1)], lower=0)[0] == "infeasible"
    # Unbounded along x² ≤ y, with no ray for the solver to find.
    assert outcome(None, [1, 0], 0, inequalities=[(np.diag([1, 0]), [0, -1], 0)])[1] == -np.inf


def test_a_distant_feasible_set_is_not_called_infeasible():
    problem = QCQP((I, None, 0), inequalities=[(None, [-0.5, 0], 1e6)])
    assert bound(problem).value == pytest.approx(1e12, rel=1e-6)


def test_the_sdp_of_independent_problems_is_the_sum_of_theirs():
    """Interleaved spheres of three sizes, on each of which the SDP is exact."""
    rng, group = np.random.default_rng(0), np.array([0, 1, 2, 0, 1, 3, 2, 0])
    A = rng.standard_normal((8, 8)) * (group[:, None] == group)
    spheres = [(np.diag(group == k) * 1.0, None, -1) for k in range(4)]
    least = sum(np.linalg.eigvalsh((A + A.T)[group == k][:, group == k] / 2)[0] for k in range(4))
    found = bound(QCQP((A, None, 0), equalities=spheres), relaxation="sdp")
    assert found.value == pytest.approx(least, rel=1e-6)
