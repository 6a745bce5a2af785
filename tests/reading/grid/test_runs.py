"""Runs, outages, held inputs, slow sensors and merging."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sysid
from sysid import InputError

nan = np.nan
ONLINE = "stamp;u\n" + "".join(f"24.11.2020 10:{m:02}:14;{m},5\n" for m in range(10, 45, 5))
LAB = "ts,x\n2020-11-24 10:01,9\n2020-11-24 10:16,1\n2020-11-24 10:33,2\n2020-11-24 11:30,9\n"


def states(logs):
    return [log.states[:, 0].tolist() for log in logs]


@pytest.mark.parametrize(
    "content",
    [
        "run,t,x\nA,0,1\nA,1,2\nA,2,3\nB,0,4\nB,1,5\n",
        "run,t,x\nA,0,1\nB,0,4\nA,1,2\nB,1,5\nA,2,3\n",
        "run,t,x\n#2,0,1\n#2,1,2\n#2,2,3\n#1,0,4\n#1,1,5\n",
        "run,t,x\nA,0,1\n,1,2\n,2,3\n\nB,0,4\n,1,5\n",
        "run,x\n7,1\n7,2\n7,3\n8,4\n8,5\n",
        "run,x\n7,1\n7,2\n7,3\n\n8,4\n8,5\n",
    ],
)
def test_a_run_column(write, content):
    assert states(sysid.read_logs(write(content), states="x", run="run")) == [[1, 2, 3], [4, 5]]


def test_without_time_a_label_that_returns_is_a_new_run(write):
    path = write("run,x\n" + "".join(f"{label},{x}\n" for x, label in enumerate("AAABBBAAA")))
    assert states(sysid.read_logs(path, states="x", run="run")) == [[0, 1, 2], [3, 4, 5], [6, 7, 8]]


def test_useless_runs_are_dropped_with_a_note(write):
    path = write("run,t,x\nA,0,1\nA,1,2\nB,0,3\nC,0,\nC,1,\n")
    (log,) = sysid.read_logs(path, states="x", run="run")
    assert "without a measured state: 2 (first at log.csv line 4)" in " ".join(log.notes)


def test_no_measurement_at_all_is_an_error(read):
    with pytest.raises(InputError, match="'x' is never measured"):
        read("t,x\n0,\n1,\n")


def test_files_with_the_same_columns_are_runs_with_one_dt(write):
    files = [write("t,x\n0,1\n1.01,2\n2,3\n", "a.csv"), write("X;t\n4;0\n5;0,99\n", "b.csv")]
    logs = sysid.read_logs(files, states="x", time="t")
    assert states(logs) == [[1, 2, 3], [4, 5]]
    assert (logs[0].dt, logs[0].state_names) == (logs[1].dt, logs[1].state_names)


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        ("t,x,v\n0,1,1\n1,2,1\n", {"states": "x", "inputs": "u"}, "b.csv lacks 'u'"),
        ("t,u,x\n0,1,1\n1,2,1\n", {"states": 2}, "Column 2 is 'x' in a.csv but 'u' in b.csv"),
        ("x\n1\n2\n", {"states": "x"}, "b.csv has no time column.*--dt"),
        ("y\n1\n2\n", {"states": "x,y"}, "merged on time, but b.csv has no time"),
        ("t,y\n10:00,1\n10:01,2\n", {"states": "x,y"}, "are numbers.*are clock times"),
        ("t,y\n50,1\n51,2\n", {"states": "x,y"}, "share no time"),
    ],
)
def test_files_that_do_not_fit_together(write, second, options, message):
    files = [write("t,x,u\n0,1,1\n1,2,0\n", "a.csv"), write(second, "b.csv")]
    with pytest.raises(InputError, match=message):
        sysid.read_logs(files, **options)


def test_what_holds_for_many_files_is_noted_once(write):
    files = [write("t,x\n0,1\n1,2\n", f"run{number}.csv") for number in range(30)]
    assert sysid.read_logs(files, states="x")[0].notes == (
        "Time in run0.csv was taken from column 1 ('t'). So too in 29 more files.",
    )


def test_a_long_outage_splits_the_log(write):
    path = write("t,x\n0,1\n1,2\n2,3\n5000.4,4\n5001.4,5\n")
    assert states(sysid.read_logs(path, states="x")) == [[1, 2, 3], [4, 5]]
    with pytest.raises(InputError, match=r"2 runs. Use read_logs.*--max-gap.*line 5"):
        sysid.read_log(path, states="x")
    assert len(sysid.read_log(path, states="x", max_gap=1e4).states) == 5002


@pytest.mark.parametrize(
    ("content", "where"),
    [
        ("t,x,u\n0,1,5\n1,2,\n2,3,\n3,4,6\n4,5,6\n", "at log.csv line 3"),
        ("t,x,u\n0,1,5\n3,4,6\n4,5,6\n", "at the gap before log.csv line 3"),
        ("x,u\n1,5\n,\n,\n4,6\n5,6\n", "at log.csv line 3"),
    ],
)
def test_holes_in_inputs_are_held_only_on_request(read, content, where):
    with pytest.raises(InputError, match=rf"'u' has no value {where}.*hold_inputs.*--hold-inputs"):
        read(content, inputs="u")
    log = read(content, inputs="u", hold_inputs=True)
    assert log.inputs[:, 0].tolist() == [5, 5, 5, 6, 6]
    assert "'u' was held: 2" in " ".join(log.notes)


def test_an_input_is_never_held_backwards(read):
    log = read("t,x,u\n0,1,\n1,2,7\n2,3,\n3,4,\n", inputs="u", hold_inputs=True)
    assert (log.states[:, 0].tolist(), log.inputs[:, 0].tolist()) == ([2, 3, 4], [7, 7, 7])


def test_the_last_row_needs_no_input(read):
    assert read("t,x,u\n0,1,5\n1,2,6\n2,3,\n", inputs="u").states[:, 0].tolist() == [1, 2, 3]


def test_a_slow_sensor_is_noticed_and_its_repeats_can_be_dropped(read):
    content = "x,y\n" + "".join(f"{row // 4},{row // 2}\n" for row in range(12))
    with pytest.warns(UserWarning, match=r"repeats its last value.*--drop-repeats") as caught:
        log = read(content)
    assert str(caught[0].message) in log.notes
    for chosen in (True, "x"):
        assert_array_equal(read(content, drop_repeats=chosen).states[:5, 0], [0, nan, nan, nan, 1])


def test_an_undeclared_sentinel_is_noticed(read):
    with pytest.warns(UserWarning, match=r"-999 in 1 of its rows.*--missing"):
        read("x\n20\n-999\n21\n")


@pytest.mark.parametrize("time", [None, 1, "ts,stamp"])
def test_lab_samples_merge_with_online_inputs(write, time):
    files = [write(LAB, "lab.csv"), write(ONLINE, "online.csv")]
    log = sysid.read_log(files, states="x", inputs="u", time=time)
    assert log.dt == 300
    assert_array_equal(log.states[:, 0], [nan, 1, nan, nan, nan, 2, nan])
    assert_array_equal(log.inputs[:, 0], np.arange(10.5, 45, 5))
    assert "largest shift was 134 s" in " ".join(log.notes)


def test_a_merge_follows_the_drifting_clock_of_the_faster_file():
    ticks = np.cumsum(np.linspace(0.97, 1.03, 400))
    fast, slow = {"t": ticks, "u": np.arange(400)}, {"t": ticks[::50] + 0.1, "x": np.arange(8)}
    log = sysid.read_log([fast, slow], states="x", inputs="u", time="t")
    assert np.flatnonzero(np.isfinite(log.states)).tolist() == list(range(0, 400, 50))


def test_inputs_logged_on_change_in_a_file_of_their_own():
    changes = {"t": [-500, 2.2, 3.8, 3.9], "u": [1, 2, 9, 3]}
    samples = {"t": np.arange(7), "x": np.arange(7)}
    log = sysid.read_log([changes, samples], states="x", inputs="u", time="t", hold_inputs=True)
    assert log.states[:, 0].tolist() == list(range(7))
    assert log.inputs[:, 0].tolist() == [1, 1, 2, 2, 3, 3, 3]


def test_files_that_continue_one_another_merge_with_a_third():
    monday, tuesday = {"t": [0, 1, 2], "u": [1, 2, 3]}, {"t": [3, 4], "u": [4, 5]}
    log = sysid.read_log([tuesday, {"t": [0, 4], "x": [7, 8]}, monday], states="x", inputs="u")
    assert log.inputs[:, 0].tolist() == [1, 2, 3, 4, 5]
    assert_array_equal(log.states[:, 0], [7, nan, nan, nan, 8])


def test_runs_merge_by_their_labels(write):
    inputs = write("run,t,u\nA,0,1\nA,1,2\nB,0,3\nB,1,4\n", "u.csv")
    samples = write("run,t,x\nB,0,7\nB,1,8\nA,0,5\nA,1,6\n", "x.csv")
    logs = sysid.read_logs([inputs, samples], states="x", inputs="u", time="t", run="run")
    assert states(logs) == [[5, 6], [7, 8]]
