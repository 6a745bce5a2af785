"""The general solvers on the package's own problem, with their defaults."""

import numpy as np
import pytest

import sysid
from sysid import qcqp

METHODS = [qcqp.sequential, qcqp.solve]


def error(result, truth):
    n, m = truth.B.shape
    return sysid.model_error(sysid.Model(result.Y[:n], result.Y[-m:].T), truth)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "recipe",
    [
        {"every": 1},
        {"every": 4},
        {"every": 3, "seed": 1, "m": 1},
        {"ratio": 0.5, "pattern": "cells", "seed": 2},
    ],
    ids=str,
)
def test_the_truth_is_recovered(method, recipe):
    case = sysid.lqr_case(**{"n": 3, "m": 2, "steps": 41} | recipe)
    result = method(sysid.lift(case.log))
    assert result.status == qcqp.Status.OPTIMAL
    assert error(result, case.truth) < 1e-5


@pytest.mark.parametrize("method", METHODS)
def test_units_and_levels_do_not_matter(method):
    case, units = sysid.lqr_case(n=3, m=2, steps=41, seed=3), np.array([0.1, 3, 100])
    log = sysid.Log((case.log.states + 20) * units, 50 * case.log.inputs)
    result = method(sysid.lift(log, offset=True))
    assert result.Y[:3] * units / units[:, None] == pytest.approx(case.truth.A, abs=1e-5)


def test_the_lift_carries_the_papers_start_and_balanced_weights():
    problem = sysid.lift(sysid.lqr_case(n=3, m=2, steps=41).log)
    assert problem.start == pytest.approx(np.eye(35, 3))
    assert problem.weights.tolist() == [10] * 3 + [1] * 30 + [0] * 2


@pytest.mark.parametrize("method", METHODS)
def test_the_rounds_are_centred_on_a_given_start(method):
    """Two samples leave many models, so the answer shows where the rounds began."""
    log = sysid.Log([[1.0], [np.nan], [0.25]], np.zeros((3, 1)))
    for sign in (1, -1):
        result = method(sysid.lift(log), start=[[0.6 * sign], [0.4 * sign], [0]])
        assert result.Y[0, 0] == pytest.approx(0.5 * sign, abs=1e-5)
        assert result.history.source[0] in ("round", "rounds")
