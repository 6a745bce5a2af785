"""Angles and counters that wrap around."""

import numpy as np
import pytest

import sysid
from sysid import InputError

TURNING = "t,x,u\n0,340,3\n1,350,1\n2,,\n3,10,7\n4,20,5\n5,355,3\n"


@pytest.mark.parametrize("unwrap", [{"x": 360, 3: 8}, "x=360,u=8", ["X=3.6e2", "3=8"]])
def test_states_and_inputs_are_unwrapped_across_gaps_before_filling(silently, unwrap):
    log = silently(TURNING, inputs="u", unwrap=unwrap, fill_inputs="interpolate")
    np.testing.assert_array_equal(log.states[:, 0], [340, 350, np.nan, 370, 380, 355])
    assert log.inputs[:, 0].tolist() == [3, 1, 0, -1, -3, -5]
    assert "Wraps of 'x' by 360 that were undone: 2 (first at log.csv line 5)." in log.notes


def test_an_input_is_unwrapped_before_it_is_averaged():
    table = {"t": np.arange(4), "x": np.arange(4), "u": [350, 10, 20, 30]}
    log = sysid.read_log(table, states="x", inputs="u", dt=2, unwrap={"u": 360})
    assert log.inputs[:2, 0].tolist() == [360, 385]


@pytest.mark.parametrize("split", [{"run": "batch"}, {"max_gap": 5}])
def test_each_run_starts_at_its_logged_value(split):
    table = {"t": [0, 1, 2, 10, 11], "x": [300, 350, 40, 30, 340], "batch": [1, 1, 1, 2, 2]}
    logs = sysid.read_logs(table, states="x", unwrap={"x": 360}, **split)
    assert [log.states[:, 0].tolist() for log in logs] == [[300, 350, 400], [30, -20]]


def test_a_gap_that_may_hide_a_turn_is_warned_of():
    t = np.r_[0:5, 14:20]
    with pytest.warns(UserWarning, match="more turns.*row 6"):
        sysid.read_log({"t": t, "x": 30 * t % 360}, states="x", unwrap={"x": 360})


@pytest.mark.parametrize(
    ("unwrap", "message"),
    [
        ("x", "--unwrap heading=360"),
        (360, "--unwrap heading=360"),
        ("x=full", "period of 'x'.*'full'"),
        ({"x": 0}, "period of 'x'.*positive"),
        ({"t": 360}, "'t', which is not a state or input"),
    ],
)
def test_a_bad_period_is_named(read, unwrap, message):
    with pytest.raises(InputError, match=message):
        read(TURNING, unwrap=unwrap)
