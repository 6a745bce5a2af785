import numpy as np
import pandas as pd
import pytest

from sysid.qcqp import QCQP, read_qplib


@pytest.fixture(scope="session")
def random_problem():
    """Makes a non-convex problem with a planted feasible point, where one inequality binds."""

    def make(seed, *, shape=(4,), equalities=1, inequalities=2, box=2.0):
        rng = np.random.default_rng(seed)
        Y = rng.uniform(-1, 1, shape)

        def function(value):
            A, B = rng.standard_normal((shape[0], shape[0])), rng.standard_normal(shape)
            return A, B, value - np.vdot(Y, A @ Y + 2 * B)

        problem = QCQP(
            function(1.0),
            equalities=[function(0.0) for _ in range(equalities)],
            inequalities=[function(-k) for k in range(inequalities)],
            lower=-box,
            upper=box,
        )
        return problem, Y

    return make


@pytest.fixture(scope="session")
def rayleigh():
    """A matrix, and the least value of xᵀAx on the unit sphere."""
    A = np.random.default_rng(1).standard_normal((5, 5))
    return (A + A.T) / 2, np.linalg.eigvalsh((A + A.T) / 2)[0]


@pytest.fixture(scope="session")
def instance(shared_data):
    """Gives one of the paper's problems and its row of Tables 1 and 2."""
    folder = shared_data / "qplib"
    published = pd.read_csv(folder / "published.csv", dtype={"instance": str}, index_col=0)
    return lambda name: (read_qplib(folder / f"QPLIB_{name}.qplib"), published.loc[name])


@pytest.fixture(scope="session")
def qplib_text():
    """Maximise x₁x₂ + ½x₃² + x₃ + 7 with x₃ binary; the optimum is 9.5 at (1, 1, 1)."""
    return """\
! every kind of record
EXAMPLE the rest is a comment
QMQ
Maximize
3
3

2 # objective
2 1 2.0
3 3 1.0
0.0
1
3 1.0
7
2 # quadratic constraints
1 1 1 2.0
1 2 2 2D0
4 # linear constraints
2 1 1
2 2 -1
3 1 1
3 3 1
1e20
-1e20
2
2 0
3 0.5
2
2
2 0
3 3
% bounds
0
0
1e30
1
3 1
0
1
3 1
0.25
0
0
0
0
0
1
1 width
1
2 balance
"""
