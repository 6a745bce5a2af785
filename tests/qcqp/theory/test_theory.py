from itertools import islice

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from sysid.qcqp import QCQP, certify, kkt_residual, regularity, sequential
from sysid.qcqp.derivatives import pencil
from sysid.qcqp.penalisation.loop import rounds
from sysid.qcqp.penalisation.penalised import PenalisedRelaxation

seeds = st.integers(0, 10_000)
shapes = st.sampled_from([(4,), (3, 2)])
I = np.eye(2)
# Minimise 2x on the unit circle, with y ≤ ½.
CIRCLE = QCQP((None, [1, 0], 0), equalities=[(I, None, -1)], upper=[np.inf, 0.5])


def test_definitions_at_a_feasible_point():
    found = regularity(CIRCLE, [0, -1])
    assert (found.distance, found.singularity, found.rho1, found.rho2) == (0, 2, 1, 1)
    assert found.quasi_binding.tolist() == [0]
    assert found.eta == pytest.approx(2 * 3 * 2 / 2)  # (10a)
    assert regularity(CIRCLE, [np.sqrt(1 - 0.4**2), 0.4]).eta == pytest.approx(2 / 0.1)  # (10b)


def test_definitions_at_an_infeasible_point():
    near = regularity(CIRCLE, [1.1, 0])
    assert (near.distance, near.singularity) == pytest.approx((0.1, 2.2))
    assert near.eta == pytest.approx(2 * 3 * 2 / (2.2 - 0.4))  # (12a)
    far = regularity(CIRCLE, [2, 0])
    assert far.quasi_binding.tolist() == [0, 1]
    assert (far.glicq, far.eta) == (True, np.inf)  # (11) fails
    assert regularity(CIRCLE, [0, 0]).distance == pytest.approx(1)


def test_degenerate_points():
    assert not regularity(QCQP(equalities=[(I, None, -1)] * 2), [1, 0]).glicq
    assert regularity(QCQP(equalities=[(I, None, 1)]), [1, 0]).distance == np.inf
    assert regularity(QCQP((I, None, 0)), [1, 0]).eta == 2
    assert regularity(QCQP((-I, None, 0), binary=True), [1, 0]).glicq
    assert regularity(QCQP((-I, None, 0), binary=True), [0.9, 0]).distance == pytest.approx(0.1)


@settings(max_examples=25)
@given(seeds)
def test_pencil_norms_are_upper_bounds(random_problem, seed):
    problem, Y = random_problem(seed)
    found = regularity(problem, Y)
    for tau in np.random.default_rng(seed).standard_normal((20, 3)):
        matrix = pencil(problem, np.append(0, tau / np.linalg.norm(tau))).toarray()
        assert np.linalg.norm(matrix, 1) <= found.rho1
        assert np.linalg.norm(matrix, 2) <= found.rho2


@settings(max_examples=25)
@given(seeds, shapes)
def test_theorem_1_a_round_is_tight_and_no_worse(random_problem, seed, shape):
    problem, start = random_problem(seed, shape=shape)
    eta = 1.01 * regularity(problem, start).eta
    solved = PenalisedRelaxation(problem, eta=eta).solve(start)
    assert solved.gap < 1e-6
    assert problem.violation(solved.Y) < 1e-6
    assert problem.objective(solved.Y) <= problem.objective(start) + 1e-6
    assert certify(problem, solved.Y, eta=eta, centre=start).margin > 0


@settings(max_examples=25)
@given(seeds, shapes)
def test_theorem_2_a_round_from_nearby_is_feasible(random_problem, seed, shape):
    problem, feasible = random_problem(seed, shape=shape)
    start = feasible + 0.01 * np.random.default_rng(seed).standard_normal(shape)
    found = regularity(problem, start)
    assert 0 < found.distance <= np.linalg.norm(start - feasible)
    assume(found.eta < np.inf)
    solved = PenalisedRelaxation(problem, eta=1.01 * found.eta).solve(start)
    assert solved.gap < 1e-6
    assert problem.violation(solved.Y) < 1e-6


@settings(max_examples=8)
@given(seeds)
def test_theorem_3_the_objective_falls_to_a_kkt_point(seed):
    rng = np.random.default_rng(seed)
    A, b, start = rng.standard_normal((3, 3)), rng.standard_normal(3), np.eye(3)[0]
    A = (A + A.T) / 2
    problem = QCQP((A, b, 0), equalities=[(np.eye(3), None, -1)])
    # (13) on the unit sphere, where ρ₁ = 1, s = 2 and ‖∇q₀‖ ≤ 2‖A‖₂ + 2‖b‖.
    eta = np.linalg.norm(A, 1) + 4 * np.linalg.norm(A, 2) + 3 * np.linalg.norm(b)
    result = sequential(problem, eta=eta, start=start, stop=0, max_rounds=2000)
    assert result.history.gap.max() < 1e-6
    assert np.diff(result.history.objective, prepend=problem.objective(start)).max() < 1e-6
    assert kkt_residual(problem, result.Y) < 1e-2 < kkt_residual(problem, start)


def test_kkt_residual_knows_signs_and_slack():
    box = QCQP((None, [1.0], 0), lower=0, upper=1)
    assert kkt_residual(box, [0]) == pytest.approx(0)
    assert kkt_residual(box, [1]) == pytest.approx(np.sqrt(2))
    assert kkt_residual(box, [-3]) == 3
    assert kkt_residual(QCQP((None, [1.0], 0), upper=1, maximise=True), [1]) == pytest.approx(0)
    assert kkt_residual(CIRCLE, [1, 0]) == pytest.approx(0)


def test_lemma_5_without_a_penalty_tells_the_global_optimum_from_a_kkt_point():
    best, worst = certify(CIRCLE, [-1, 0]), certify(CIRCLE, [1, 0])
    assert (best.holds, worst.holds) == (True, False)
    assert (best.margin, worst.margin) == pytest.approx((1, -1))
    assert not certify(QCQP((I, None, 0)), [1, 0]).holds  # dominant, but not stationary


def test_lemma_5_holds_for_tight_rounds_only(rayleigh):
    problem = QCQP((rayleigh[0], None, 0), equalities=[(np.eye(5), None, -1)])
    centre = np.eye(5, 1)
    for eta, tight in ((20, True), (0.5, False)):
        (solved,) = islice(rounds(PenalisedRelaxation(problem, eta=eta), centre), 1)
        assert (solved.gap < 1e-7) == tight
        assert certify(problem, solved.Y, eta=eta, centre=centre).holds == tight
