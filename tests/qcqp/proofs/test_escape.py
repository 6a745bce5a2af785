import numpy as np
import pytest

from sysid.qcqp import QCQP
from sysid.qcqp.proofs.escape import proves_unbounded


@pytest.mark.parametrize(("least", "unbounded"), [(0, True), (1e-9, False)])
def test_a_constraint_that_breaks_only_far_out_spoils_the_curve(least, unbounded):
    """Maximise y with xy ≤ 1 and x ≥ least. Both points are feasible either way."""
    constraints = [([[0, 1], [0, 0]], None, -1), (None, [-0.5, 0], least)]
    problem = QCQP((None, [0, 1], 0), inequalities=constraints, maximise=True)
    near, far = np.array([[1e-2], [1e2]]), np.array([[1e-4], [1e4]])
    assert proves_unbounded(problem, near, far, np.ones((2, 1)), 1e-6) == unbounded


@pytest.mark.parametrize(("curvature", "unbounded"), [(0, True), (1e-30, False)])
def test_an_objective_that_turns_only_far_out_spoils_the_ray(curvature, unbounded):
    problem, one = QCQP(([[curvature]], [-1], 0)), np.ones((1, 1))
    assert proves_unbounded(problem, 1e2 * one, 1e4 * one, one, 1e-6) == unbounded
