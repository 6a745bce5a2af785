"""Holes in inputs, rows that are no samples, and samples that are left out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import sysid
from sysid import InputError

HOLED = "t,x,u,v\n0,1,4,1\n1,2,,\n2,3,,2\n3,4,1,\n4,5,2,3\n5,6,2,3\n"


@pytest.mark.parametrize(
    ("options", "u", "v"),
    [
        ({"fill_inputs": "zero"}, [4, 0, 0, 1, 2, 2], [1, 0, 2, 0, 3, 3]),
        ({"fill_inputs": "interpolate"}, [4, 3, 2, 1, 2, 2], [1, 1.5, 2, 2.5, 3, 3]),
        (
            {"fill_inputs": {"u": "zero"}, "hold_inputs": True},
            [4, 0, 0, 1, 2, 2],
            [1, 1, 2, 2, 3, 3],
        ),
        ({"fill_inputs": ["u=zero", "hold"]}, [4, 0, 0, 1, 2, 2], [1, 1, 2, 2, 3, 3]),
        ({"fill_inputs": "3=zero,v=hold"}, [4, 0, 0, 1, 2, 2], [1, 1, 2, 2, 3, 3]),
    ],
)
def test_ways_to_fill_a_hole(silently, options, u, v):
    assert silently(HOLED, inputs="u,v", **options).inputs.T.tolist() == [u, v]


@pytest.mark.parametrize(
    ("fill", "message"),
    [
        (None, "--hold-inputs.*--fill-inputs zero.*interpolate.*split"),
        ({"u": "zero"}, "'v' has no value"),
        ({"x": "zero"}, "not an input"),
        ("spline", "must be one of"),
    ],
)
def test_unfilled_holes_and_bad_fills_are_named(read, fill, message):
    with pytest.raises(InputError, match=message):
        read(HOLED, inputs="u,v", fill_inputs=fill)


@pytest.mark.filterwarnings("error")
def test_a_hole_may_end_a_run(write):
    logs = sysid.read_logs(write(HOLED), states="x", inputs="u", fill_inputs="split")
    assert [(log.start, log.states[:, 0].tolist()) for log in logs] == [(0, [1, 2]), (3, [4, 5, 6])]


def test_doses_in_a_file_of_their_own_keep_their_sum():
    doses = {"t": [1.9, 2.2, 2.3, 5, 5.1, 5.2, 5.3, 5.4], "u": [1, 2, 4, 1, 1, 1, 1, 1]}
    samples = {"t": [0, 1, 2, 3, 4, 5, 6], "x": np.arange(7)}
    log = sysid.read_log([doses, samples], states="x", inputs="u", fill_inputs="zero")
    assert log.inputs[:, 0].tolist() == [0, 0, 7, 0, 0, 5, 0]


def test_a_dose_on_a_coarser_grid_is_not_held():
    table = {"t": np.arange(9), "x": np.arange(9), "u": [8, *[np.nan] * 8]}
    log = sysid.read_log(table, states="x", inputs="u", dt=4, fill_inputs="zero")
    assert log.inputs[:, 0].tolist() == [2, 0, 0]


def test_a_slow_input_is_interpolated_at_its_own_times():
    weather, samples = {"t": [0, 4, 8], "u": [0, 8, 4]}, {"t": np.arange(9), "x": np.arange(9)}
    log = sysid.read_log([weather, samples], states="x", inputs="u", fill_inputs="interpolate")
    assert_allclose(log.inputs[:, 0], [0, 2, 4, 6, 8, 7, 6, 5, 4])


def test_events_between_the_steps_are_no_samples(silently):
    rows = [f"{10 * row},{row % 3}," for row in range(8)]
    rows[2:2] = ["15,,Button"]
    log = silently("t,x,event\n" + "\n".join(rows) + "\n")
    assert (log.dt, log.states[:, 0].tolist()) == (10, [row % 3 for row in range(8)])


def test_of_an_input_before_and_after_an_event_the_later_holds(read):
    with pytest.warns(UserWarning, match="later was kept"):
        log = read("t,x,u\n0,1,5\n1,2,5\n1,2,0\n2,3,0\n", inputs="u")
    assert log.inputs[:, 0].tolist() == [5, 0, 0]


def test_samples_lost_to_a_change_of_rate_are_warned_of(read, silently):
    times = [*range(0, 4000, 400), *range(4000, 4020)]
    content = "t,x\n" + "".join(f"{time},{time % 7}\n" for time in times)
    with pytest.warns(UserWarning, match=r"10 of the 30 samples.*--dt.*--max-gap"):
        read(content)
    assert np.isfinite(silently(content, max_gap=500).states).sum() == 30


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize("pole", [0.9, 0.99])
@pytest.mark.filterwarnings("error")
def test_only_a_slow_sensor_is_told_to_drop_its_repeats(pole, noise):
    rng = np.random.default_rng(0)
    x = lfilter([0, 2 * (1 - pole)], [1, -pole], np.repeat(rng.choice([-1, 1], 20), 150))
    x += noise * rng.normal(size=len(x))
    notes = " ".join(sysid.read_log({"x": np.round(2 * x) / 2}, states="x").notes)
    assert "coarse sensor" in notes
    assert "repeats (--" not in notes
    for slow in (x, np.round(2 * x) / 2):
        with pytest.warns(UserWarning, match="--drop-repeats"):
            sysid.read_log({"x": np.repeat(slow[::5], 5)}, states="x")


@pytest.mark.parametrize(
    ("content", "u"),
    [
        ("t,x,u\n0,1,9\n1,2,4\n2,3,5\n3,4,6\n", [4, 5, 6, 6]),
        ("t,x,u\n0,1,9\n1,2,4\n2,3,5\n5,4,6\n6,5,7\n", [4, 5, 6, 6, 6, 7, 7]),
        ("t,x,u\n0,1,\n1,2,\n2,3,5\n3,4,\n4,5,7\n5,6,\n", [5, 5, 7, 7, 7]),
    ],
)
def test_a_row_may_close_its_interval(silently, content, u):
    assert silently(content, inputs="u", fill_inputs="backward").inputs[:, 0].tolist() == u


@pytest.mark.parametrize("dt", [0.5, 2, 10])
def test_holding_backward_keeps_the_charge_on_any_grid(dt):
    t, current = np.array([0, 0.1, 0.3, 7, 7.4, 13, 19.9, 20]), np.array([0, 5, -3, 1, 8, -2, 4, 9])
    table = {"t": t, "x": t, "u": current}
    log = sysid.read_log(table, states="x", inputs="u", dt=dt, fill_inputs="backward")
    assert dt * log.inputs[:-1].sum() == pytest.approx(np.diff(t) @ current[1:])


def test_at_an_event_the_earlier_value_closes_the_interval(read):
    with pytest.warns(UserWarning, match="two values"):
        log = read("t,x,u\n0,1,5\n1,2,5\n1,2,0\n2,3,0\n", inputs="u", fill_inputs="backward")
    assert log.inputs[:, 0].tolist() == [5, 0, 0]


def logged_at(rows, fill):
    u = np.full(rows[-1] + 1, np.nan)
    u[rows] = np.sin(rows)
    return sysid.read_log(
        {"x": np.arange(len(u)), "u": u}, states="x", inputs="u", fill_inputs=fill
    )


@pytest.mark.parametrize("fill", ["hold", "backward", "zero", "interpolate"])
@pytest.mark.parametrize(("pace", "cure"), [(1, "--fill-inputs u=split"), (6, "u=estimate")])
def test_a_long_gap_that_is_filled_is_warned_of(fill, pace, cure):
    with pytest.warns(UserWarning, match=f"'u' has a long gap of {25 * pace} steps.*{cure}"):
        logged_at(pace * np.r_[0:30, 44:60, 84:99], fill)


@pytest.mark.parametrize(
    "intervals",
    [
        [1] * 20 + [4] + [1] * 20,
        [30] * 9,
        [1] * 90 + [60] * 5,
        np.random.default_rng(0).geometric(0.05, 300),
    ],
    ids=["short gap", "slow", "slowed down", "on change"],
)
@pytest.mark.filterwarnings("error")
def test_an_inputs_own_pace_is_no_gap(intervals):
    assert len(logged_at(np.cumsum([0, *intervals]), "hold").states) == sum(intervals) + 1
