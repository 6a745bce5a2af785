import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sysid

NAN = np.nan
EXACT = {"exact_times": True}


@settings(max_examples=25, deadline=None, derandomize=True)
@given(*[st.sets(st.integers(1, 10**6 - 1), max_size=8)] * 2)
def test_tags_meet_at_every_stamp_and_are_interpolated_by_time(sampled, set_at):
    x, u = (np.array(sorted({0, 10**6, *own})) / 7 for own in (sampled, set_at))
    tables = [{"time": x, "x": np.sin(x)}, {"time": u, "u": np.cos(u)}]
    log = sysid.read_log(tables, states="x", inputs="u", fill_inputs="estimate", **EXACT)
    assert_array_equal(log.times, np.union1d(x, u))
    assert_array_equal(log.states[:, 0], np.where(np.isin(log.times, x), np.sin(log.times), NAN))
    assert_allclose(log.inputs[:, 0], np.interp(log.times, u, np.cos(u)), atol=1e-8)
    assert_array_equal(False if log.unlogged is None else log.unlogged.T[0], ~np.isin(log.times, u))


@pytest.mark.parametrize(
    ("fill", "inputs"),
    [
        ("hold", [1, 1, 5, 7]),
        ("zero", [1, 0, 5, 7]),
        ("backward", [5, 5, 7, 7]),
        ("interpolate", [1, 2, 5, 7]),
    ],
)
def test_inputs_are_filled_at_the_stamps(silently, fill, inputs):
    log = silently("t,x,u\n2,1,1\n3,2,\n6,3,5\n900,4,7\n", inputs="u", fill_inputs=fill, **EXACT)
    assert (log.times.tolist(), log.inputs[:, 0].tolist()) == ([2, 3, 6, 900], inputs)
    assert (log.dt, log.start, log.unlogged) == (3, 2, None)


def test_dt_moves_nothing_and_runs_share_it(write):
    path = write("r,time (min),x\na,0,1\na,1,2\na,7,3\nb,0,4\nb,4,5\n")
    for dt, expected in ((None, 4), ("30s", 0.5)):
        logs = sysid.read_logs(path, states="x", run="r", dt=dt, **EXACT)
        assert [log.times.tolist() for log in logs] == [[0, 1, 7], [0, 4]]
        assert [log.dt for log in logs] == [expected] * 2


def test_dates_count_seconds_from_the_start(read):
    log = read("t,x\n2024-03-14 09:00:00,1\n2024-03-14 09:00:00.5,2\n2024-03-15 09:00,3\n", **EXACT)
    assert (log.times.tolist(), str(log.start)) == ([0, 0.5, 86400], "2024-03-14 09:00:00")


def test_stamps_that_differ_by_rounding_are_one():
    tables = [{"time": 0.1 * np.arange(4), "x": [1, 3, 2, 4]}, {"time": [0, 0.3], "y": [5, 6]}]
    assert_array_equal(sysid.read_log(tables, states="x,y", **EXACT).states[:, 1], [5, NAN, NAN, 6])


@pytest.mark.parametrize(
    ("fill", "first", "guessed"), [("zero", 0, False), ("hold", 5, True), ("backward", 5, False)]
)
def test_an_empty_first_row_is_kept(silently, fill, first, guessed):
    text = "t,x,u\n0,,\n0.3,1,5\n1.3,3,6\n2.3,2,6\n3.3,4,6\n"
    log = silently(text, inputs="u", fill_inputs=fill, **EXACT)
    assert (log.times[0], log.inputs[0, 0]) == (0, first)
    assert log.unlogged[:, 0].tolist() == [1, 0, 0, 0, 0] if guessed else log.unlogged is None


def test_a_dose_and_a_sample_share_a_row(silently):
    log = silently("TIME,AMT,x,MDV\n0,9,0,1\n0,0,2,0\n1.5,0,3,0\n", inputs="AMT", **EXACT)
    assert np.hstack([log.states, log.inputs]).tolist() == [[2, 9], [3, 0]]


def test_after_a_switch_the_later_row_holds(read):
    with pytest.warns(UserWarning, match="two values|several samples"):
        log = read("t,x,u\n0,1,0\n1,2,0\n1,8,5\n2.5,9,5\n", inputs="u", **EXACT)
    assert np.hstack([log.states, log.inputs]).tolist() == [[1, 0], [8, 5], [9, 5]]


def test_runs_one_after_another_are_not_averaged(read):
    with pytest.raises(sysid.InputError, match="--run"):
        read("t,x\n0,1\n1,2\n2,3\n0,4\n1,5\n2,6\n", **EXACT)


def test_an_even_log_gets_no_advice(read):
    assert not any("exact" in note for note in read("t,x\n0,1\n1,3\n2,2\n4,4\n").notes)


def test_holes_to_be_estimated_are_marked_even_at_the_ends():
    u = np.arange(60.0)
    u[:2] = u[20:45] = NAN
    table = {"x": np.sin(np.arange(60)), "u": u, "v": u[::-1]}
    with pytest.warns(UserWarning, match="'v' has a long gap") as caught:
        log = sysid.read_log(table, states="x", inputs="u,v", fill_inputs="u=estimate,v=hold")
    assert len(caught) == 1
    assert_array_equal(log.inputs[:, 0], np.arange(60).clip(2))
    assert_array_equal(log.unlogged.T, [np.isnan(u), [False] * 60])


@pytest.mark.parametrize(
    ("name", "time", "options"),
    [
        ("field/leaf-raw.csv", "time_s", {"states": ["V"], "inputs": "I"}),
        ("nonlinear/gasoil.csv", "time", {"states": ["y1", "y2"]}),
        ("nonlinear/pinene.csv", "time", {"states": ["y1", "y5"]}),
        ("nonlinear/theophylline.csv", "Time", {"states": ["conc"], "run": "Subject"}),
    ],
)
def test_published_logs_keep_their_rows(shared_data, name, time, options):
    logs = sysid.read_logs(shared_data / name, **options, **EXACT)
    table = pd.read_csv(shared_data / name, float_precision="round_trip")
    assert_array_equal(np.concatenate([log.times for log in logs]), table[time])
    assert_array_equal(np.vstack([log.states for log in logs]), table[options["states"]])


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(25, 60))
def test_a_log_that_fits_no_grid_reads_as_with_exact_times(seed, rows):
    rng = np.random.default_rng(seed)
    table = {"time": np.cumsum(rng.exponential(size=rows)), "x": rng.normal(size=rows)}
    table |= {"u": rng.normal(size=rows)}
    with warnings.catch_warnings(action="ignore"):
        log = sysid.read_log(table, states="x", inputs="u")
        asked = sysid.read_log(table, states="x", inputs="u", **EXACT)
    for name in ("times", "states", "inputs", "dt"):
        assert_array_equal(getattr(log, name), getattr(asked, name))
    (note,) = set(log.notes) - set(asked.notes)
    assert "exact time" in note


@pytest.mark.parametrize("seed", range(5))
def test_mere_jitter_stays_on_its_grid(seed):
    times = np.arange(50) + np.random.default_rng(seed).uniform(-0.1, 0.1, 50)
    assert sysid.read_log({"time": times, "x": np.sin(times)}, states="x").times is None


def test_holes_that_only_the_grid_would_make_are_no_error(silently):
    log = silently("t,x,u\n0,1,5\n1,3,6\n2,2,5\n4,4,7\n8,1,5\n12,2,6\n24,3,5\n", inputs="u")
    assert log.times.tolist() == [0, 1, 2, 4, 8, 12, 24]


def test_an_absent_row_of_an_even_log_is_still_a_hole(read):
    with pytest.raises(sysid.InputError, match="Say what a hole means"):
        read("t,x,u\n0,1,5\n1,3,6\n2,2,5\n4,4,7\n5,1,5\n", inputs="u")


@pytest.mark.parametrize("every", [1, 3])
@pytest.mark.parametrize("change", [0, 0.5])
def test_rows_a_moment_apart_do_not_set_the_step(every, change):
    ticks = 5.0 * np.arange(20)
    times = np.sort(np.append(ticks, ticks[::every] + 1e-4))
    x = np.sin(times.round()) + change * (times % 5 > 0)
    log = sysid.read_log({"time": times, "x": x, "u": x}, states="x", inputs="u", hold_inputs=True)
    if change:
        assert_array_equal([log.times, log.states[:, 0]], [times, x])
    else:
        assert (log.dt, log.times, log.states[:, 0].tolist()) == (5, None, [*np.sin(ticks)])
