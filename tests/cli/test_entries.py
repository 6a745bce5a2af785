import numpy as np
import pytest
from numpy import inf, nan
from numpy.testing import assert_array_equal

import sysid
from sysid.cli.entries import structure_of


def structure(known=(), bounds=()):
    names = {"states": ["Temp (°C)", "a,b[0]=c"], "inputs": ["2", "Q"]}
    return structure_of(known, bounds, stable=False, **names)


@pytest.mark.parametrize(
    ("rules", "matrix", "expected"),
    [
        (["A[Temp (°C),a,b[0]=c]=-1e-2"], "A", [[nan, -0.01], [nan, nan]]),
        ([" A [ a,b[0]=c , temp ] = 3 "], "A", [[nan, nan], [3, nan]]),
        (["A[2,1]=3"], "A", [[nan, nan], [3, nan]]),
        (["B[1,2]=3"], "B", [[3, nan], [nan, nan]]),  # a name wins over a position
        (["B[*,q]=0", "B[1,Q]=0"], "B", [[nan, 0], [nan, 0]]),
        (["B=0", "B[2,:]=free", "B[2,Q]=1"], "B", [[0, 0], [nan, 1]]),
    ],
)
def test_known_entries(rules, matrix, expected):
    assert_array_equal(getattr(structure(rules), matrix), expected)


def test_all_bounds_on_an_entry_hold():
    lower, upper = structure(bounds=["B=0:", "B[1,Q]=-5:2", "B[*,Q]=-inf:3"]).B_bounds
    assert_array_equal(lower, np.zeros((2, 2)))
    assert_array_equal(upper, [[inf, 2], [inf, 3]])


@pytest.mark.parametrize(
    ("known", "bounds", "message"),
    [
        (["A=0", "A[1,1]=1"], [], r"A\[Temp \(°C\), Temp \(°C\)\] is given as 0 and as 1"),
        (["A[1]=0"], [], "no single entry"),
        (["A[3,1]=0"], [], "no single entry"),
        (["A[1,Q]=0"], [], "no single entry"),
        *(([rule], [], "takes a rule") for rule in ("C=0", "A", "A=", "A=nan", "A=inf", "A=0,5")),
        *(([], [rule], "takes a rule") for rule in ("A=0", "A>=0", "A=0:1:2", "A=low:")),
    ],
)
def test_bad_rules_are_named(known, bounds, message):
    with pytest.raises(sysid.InputError, match=message):
        structure(known, bounds)
