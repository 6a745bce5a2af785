"""Tables whose rows are either doses or samples."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

nan = np.nan


@pytest.mark.parametrize("flag", ["EVID", "MDV", "mdv"])
@pytest.mark.parametrize("blank", ["0", "."])
@pytest.mark.parametrize("dose_first", [False, True])
def test_flagged_rows_hold_no_sample(silently, flag, blank, dose_first):
    shared = [f"3,{blank},2.5,0\n", f"3,50,{blank},1\n"][:: -1 if dose_first else 1]
    rows = [f"0,80,{blank},1\n1,{blank},4,0\n2,{blank},0,0\n", *shared, f"5,{blank},3,0\n"]
    log = silently(f"TIME,AMT,DV,{flag}\n" + "".join(rows), states="DV", inputs="AMT")
    assert_array_equal(log.states[:, 0], [nan, 4, 0, 2.5, nan, 3])
    assert log.inputs[:, 0].tolist() == [80, 0, 0, 50, 0, 0]


def test_a_dose_keeps_its_size_among_uneven_samples(silently):
    rows = "".join(f"{t},0,{9 - t},0\n" for t in (0.2, 0.3, 0.5, 1, 1.5, 2, 4))
    content = "TIME,AMT,DV,EVID\n0,80,0,1\n" + rows
    assert silently(content, states="DV", inputs="AMT", dt=1).inputs.sum() == 80


def test_a_lone_column_of_that_name_is_no_flag(silently):
    assert silently("t,x,MDV\n0,1,0\n1,2,1\n2,3,0\n").states[:, 0].tolist() == [1, 2, 3]


@pytest.mark.parametrize(("name", "flag"), [("ADDL", 2), ("SS", 1), ("EVID", 4)])
def test_doses_and_resets_that_are_only_implied_are_warned_of(read, name, flag):
    with pytest.warns(UserWarning, match=f"whose {name} implies.*line 2"):
        read(f"TIME,AMT,DV,{name}\n0,80,.,{flag}\n1,0,4,0\n2,0,3,0\n", states="DV", inputs="AMT")


def test_zeros_on_the_rows_of_doses_are_warned_of(read, silently):
    content = "t,u,x\n0,9,0\n1,0,4\n2,0,3\n3,9,0\n4,0,6\n"
    with pytest.warns(UserWarning, match="--missing 0.*--fill-inputs u=zero"):
        read(content, inputs="u")
    named = content.replace("u,x", "AMT,DV")
    log = silently(named, states="DV", inputs="AMT", missing=0)
    assert_array_equal(
        np.hstack([log.states, log.inputs]).T, [[nan, 4, 3, nan, 6], [9, 0, 0, 9, 0]]
    )
    assert silently(content.replace("3,9,0", "3,9,2"), inputs="u").states[0] == 0
