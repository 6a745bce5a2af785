import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from sysid import InputError, qcqp
from sysid.qcqp import QCQP
from sysid.qcqp.derivatives import gradient, jacobian
from sysid.qcqp.scaling import Scaled

seeds = st.integers(0, 10_000)
shapes = st.sampled_from([(1,), (4,), (3, 1), (3, 2)])
I = np.eye(2)


@given(seeds, shapes, st.sampled_from([np.array, sparse.coo_array]), st.booleans())
def test_functions_follow_the_definition(seed, shape, form, maximise):
    rng = np.random.default_rng(seed)
    A, (B, Y) = rng.standard_normal(shape[:1] * 2), rng.standard_normal((2, *shape))
    q, value = (form(A), form(B), 3.0), np.vdot(Y, A @ Y) + 2 * np.vdot(B, Y) + 3
    problem = QCQP(q, equalities=[q], inequalities=[(None, None, -1)], maximise=maximise)
    assert problem.shape == shape
    assert problem.objective(Y) == pytest.approx(value)
    assert problem.constraints(Y) == pytest.approx([value, -1])
    assert problem.violation(Y) == pytest.approx(abs(value))


def test_violation_covers_bounds_and_binaries():
    problem = QCQP(shape=2, lower=[-1, -5], upper=[2, 5], binary=[False, True])
    assert problem.violation([0, 1]) == 0
    assert problem.violation([-4, 0]) == 3
    assert problem.violation([2.5, 0]) == 0.5
    assert problem.violation([0, 0.5]) == 0.25


def test_callers_arrays_are_neither_changed_nor_shared():
    A, lower = sparse.csr_array(I), np.full(2, -3.0)
    problem = QCQP((A, None, 0), lower=lower, binary=True, maximise=True)
    assert (A.toarray() == I).all()
    assert (lower == -3).all()
    A.data[:] = 9
    assert problem.objective([1, 1]) == 2


def test_a_huge_sparse_problem_takes_no_quadratic_memory():
    n = 200_000
    assert QCQP((sparse.eye_array(n), None, 0)).objective(np.ones(n)) == n


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "give the shape"),
        ({"objective": I}, "triple"),
        ({"objective": (np.ones((2, 3)), None, 0)}, "A of the objective"),
        ({"objective": (I, np.ones(3), 0)}, "must have shape"),
        ({"objective": (I * np.nan, None, 0)}, "NaN"),
        ({"objective": (sparse.csr_array(I * 1j), None, 0)}, "complex"),
        ({"objective": (I, None, [1, 2])}, "one number"),
        ({"equalities": (I, None, 0)}, "list of triples"),
        ({"inequalities": [(I, [1, 1], 0), (I, np.ones((2, 2)), 0)]}, r"B of inequalities\[1\]"),
        ({"shape": 2, "lower": [0, 2], "upper": 1}, "lower is above upper at index 1"),
        ({"shape": 2, "lower": np.inf}, "lower holds"),
        ({"shape": 2, "upper": [1, 2, 3]}, "upper must be"),
        ({"shape": 2, "binary": [0, 1]}, "True or False"),
        ({"shape": (2, 2), "binary": True}, "vector"),
        ({"shape": 2, "start": [1]}, "start must have shape"),
        ({"shape": 2, "weights": [1, -1]}, "weights"),
        ({"shape": 0}, "whole number"),
        ({"shape": 2, "maximise": "no"}, "True or False"),
    ],
)
def test_bad_problems_name_the_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        QCQP(**arguments)


@pytest.mark.parametrize(
    ("function", "options", "cause"),
    [
        (qcqp.bound, {"relaxation": "lp"}, "relaxation must be"),
        (qcqp.bound, {"backend": "mosek"}, "backend must be"),
        (qcqp.sequential, {"eta": 0}, "eta"),
        (qcqp.sequential, {"momentum": 1}, "momentum"),
        (qcqp.sequential, {"weights": [1, -1]}, "weights"),
        (qcqp.sequential, {"start": [1, 2, 3]}, "start must have shape"),
        (qcqp.solve, {"time_limit": -1}, "time_limit"),
        (qcqp.solve, {"seed": -1}, "seed"),
        (qcqp.solve, {"tolerance": np.nan}, "tolerance"),
        (qcqp.certify, {"Y": [0, 0], "eta": 1}, "centre"),
        (qcqp.regularity, {"Y": [0, np.nan]}, "NaN"),
    ],
)
def test_bad_options_name_the_cause(function, options, cause):
    with pytest.raises(InputError, match=cause):
        function(QCQP((I, None, 0)), **options)
    with pytest.raises(InputError, match="must be a QCQP"):
        function("file.qplib", **options)


@given(seeds, shapes)
def test_derivatives_match_central_differences(random_problem, seed, shape):
    problem, Y = random_problem(seed, shape=shape)
    Y, tau = Y.reshape(len(Y), -1), np.arange(4.0)
    steps = np.eye(Y.size).reshape(-1, *Y.shape)  # of any length, for a quadratic
    exact = np.transpose([problem._values(Y + h) - problem._values(Y - h) for h in steps]) / 2
    assert jacobian(problem, Y).toarray() == pytest.approx(exact)
    assert gradient(problem, Y, tau).ravel() == pytest.approx(tau @ exact)


@given(seeds, shapes)
def test_scaling_keeps_the_objective(seed, shape):
    rng = np.random.default_rng(seed)
    B, lower, Y = rng.standard_normal((3, *shape)) * 50
    q = rng.standard_normal(shape[:1] * 2), B, 1.0
    problem = QCQP(q, lower=lower, upper=lower + rng.uniform(1, 99, shape))
    scaled, Y = Scaled.to_order_one(problem), Y.reshape(len(Y), -1)
    assert scaled.sizes[0] * scaled.problem.objective(scaled.scale(Y)) == pytest.approx(
        problem.objective(Y)
    )
    assert scaled.unscale(scaled.problem._upper) == pytest.approx(problem._upper)


def test_a_problem_carries_its_start_and_weights():
    problem = QCQP((np.diag([1, 0]), [0, 1], 0), lower=-9, start=[2, 2], weights=[0, 1])
    assert (problem.start.tolist(), problem.weights.tolist()) == ([2, 2], [0, 1])
    assert pytest.approx([0, 1], abs=1e-3) == qcqp.sequential(problem, eta=1, max_rounds=1).Y
    replaced = qcqp.sequential(problem, eta=1, max_rounds=1, weights=[1, 0], start=[4, 0])
    assert pytest.approx([2, -9], abs=1e-3) == replaced.Y
