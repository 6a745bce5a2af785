import math
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from sysid.qcqp import QCQP, solve
from sysid.qcqp.derivatives import jacobian, pencil
from sysid.qcqp.local.callbacks import Callbacks
from sysid.qcqp.local.interior import InteriorPoint

# A callback that fails is logged as an error.
NOISY = """
import contextlib, os
from sysid import qcqp
from sysid.qcqp.local.callbacks import Callbacks

Callbacks.hessian = None
with contextlib.suppress(TypeError):
    qcqp.solve(qcqp.QCQP(([[1]], [1], 0)), starts=1)
assert "RUST_LOG" not in os.environ
"""


@pytest.mark.parametrize("shape", [(5,), (3, 2)])
def test_the_callbacks_give_the_problems_own_derivatives(random_problem, shape):
    problem, rng = random_problem(0, shape=shape)[0]._flat, np.random.default_rng(0)
    given, n = Callbacks(problem), problem.shape[0]
    x, weights = rng.standard_normal(n), rng.standard_normal(4)
    assert given.objective(x) == pytest.approx(problem.objective(x) - problem.objective(0 * x))
    assert given.constraints(x) == pytest.approx(problem.constraints(x))
    slopes = sparse.coo_array((given.jacobian(x), given.jacobianstructure()), (3, n)).toarray()
    assert np.vstack([given.gradient(x), slopes]) == pytest.approx(jacobian(problem, x).toarray())
    curvatures = given.hessian(x, weights[1:], weights[0])
    hessian = sparse.coo_array((curvatures, given.hessianstructure()), (n, n)).toarray()
    assert hessian == pytest.approx(np.tril(2 * pencil(problem, weights).toarray()))


def test_a_refused_option_is_not_taken_for_a_failed_descent():
    solver, one = InteriorPoint(QCQP((np.eye(2), None, 0))), np.ones((2, 1))
    with pytest.raises(RuntimeError, match="refuses"):
        solver.minimise(one, -one, one, math.inf, {"bound_mult_init_method": "mu-based"})


def test_the_solver_prints_nothing_and_reads_no_stray_options(tmp_path):
    for name in ("ipopt.opt", "pounce.opt"):
        (tmp_path / name).write_text("print_level 5\nprint_user_options yes\n")
    environment = {name: value for name, value in os.environ.items() if name != "RUST_LOG"}
    ran = subprocess.run(
        [sys.executable, "-c", NOISY], cwd=tmp_path, env=environment, capture_output=True
    )
    assert (ran.returncode, ran.stdout, ran.stderr) == (0, b"", b"")


def test_the_barrier_leaves_no_gap_at_an_inequality():
    budget = (None, [0.5, 0.5], -3)
    problem = QCQP(([[0, -1], [0, 0]], None, 0), inequalities=[budget], lower=0, upper=2)
    assert solve(problem, starts=1).objective == pytest.approx(-2.25, abs=1e-12, rel=0)
