import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sysid.qcqp import QCQP
from sysid.qcqp.tightening import with_implied_bounds

seeds = st.integers(0, 10_000)
shapes = st.sampled_from([(1,), (4,), (3, 1), (3, 2)])
I = np.eye(2)


def test_a_product_bounds_one_factor_by_the_other():
    problem = QCQP(equalities=[([[0, 1], [0, 0]], None, -6)], lower=[2, -np.inf], upper=[3, np.inf])
    narrowed = with_implied_bounds(problem)
    assert (narrowed.lower[1], narrowed.upper[1]) == pytest.approx((2, 3))


def test_implied_bounds_of_a_simplex_and_an_ellipse():
    simplex = with_implied_bounds(QCQP(equalities=[(None, [0.5, 1], -1)], lower=0))
    assert simplex.upper == pytest.approx([1, 0.5])
    ellipse = with_implied_bounds(QCQP(inequalities=[(np.diag([1, 4]), [-1, 0], -3)]))
    assert np.append(ellipse.lower, ellipse.upper) == pytest.approx([-1, -1, 3, 1])
    assert (with_implied_bounds(QCQP(inequalities=[(-I, None, 1)])).upper == np.inf).all()


@given(seeds, shapes)
def test_implied_bounds_keep_every_feasible_point(seed, shape):
    rng = np.random.default_rng(seed)
    Y = rng.standard_normal(shape)

    def through_Y():
        A, B = np.diag(rng.choice([0, 0, 1, 3, -1], shape[0])), rng.integers(-1, 2, shape)
        A[0, -1] += rng.choice([0, 2, -2])
        return A, B, -np.vdot(Y, A @ Y + 2 * B)

    problem = QCQP(
        equalities=[through_Y()],
        inequalities=[through_Y(), through_Y()],
        lower=np.where(rng.random(shape) < 0.7, Y - rng.choice([0, 0.1, 100], shape), -np.inf),
        upper=np.where(rng.random(shape) < 0.5, Y + rng.choice([0, 0.1, 100], shape), np.inf),
    )
    assert with_implied_bounds(problem).violation(Y) <= 1e-9
