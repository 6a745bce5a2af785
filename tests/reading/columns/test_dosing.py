"""Tables whose rows are either doses or samples."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sysid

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


DOSED = {"states": "DV", "inputs": "AMT"}


def samples(times, end=""):
    return "".join(f"{t},.,{20 - t / 10}{end}\n" for t in times)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(
            st.integers(0, 40), st.integers(0, 4), st.integers(1, 9), st.sampled_from([0, 8, 30])
        ),
        min_size=1,
        max_size=3,
    )
)
def test_repeats_and_infusions_give_the_whole_dose_on_time(doses):
    rows = [(t / 10, 60, np.nan, addl, ii / 10, rate) for t, addl, ii, rate in doses]
    rows += [(t / 10, 0, t, 0, 0, 0) for t in (0, 3, 7, 21, 55, 200)]
    frame = pd.DataFrame(
        sorted(rows, key=lambda row: row[0]), columns=["TIME", "AMT", "DV", "ADDL", "II", "RATE"]
    )
    log = sysid.read_log(frame, states="DV", inputs="AMT,RATE", exact_times=True)
    expected = np.zeros(len(log.times))
    for t, addl, ii, rate in doses:
        for start in (t + ii * np.arange(addl + 1)) / 10:
            since = (log.times - start).round(9)
            expected += np.clip(rate * since, 0, 60) if rate else 60 * (since >= 0)
    infused = np.append(0, np.cumsum(log.inputs[:-1, 1] * np.diff(log.times)))
    assert_allclose(np.cumsum(log.inputs[:, 0]) + infused, expected, atol=1e-9)
    assert log.states[~np.isnan(log.states)].tolist() == [0, 3, 7, 21, 55, 200]
    assert np.diff(log.times).min() > 0.01


def test_repeats_stay_in_their_run_and_leave_no_hole(write):
    subject = "{0},0,100,.,{1},9,2\n{0},1,0,8,{1},0,0\n{0},3,0,6,{1},0,0\n{0},4,0,5,{1},0,0\n"
    path = write("ID,TIME,AMT,DV,WT,ADDL,II\n" + subject.format(1, 70) + subject.format(2, 80))
    logs = sysid.read_logs(path, states="DV", inputs="AMT,WT", run="ID")
    for log, weight in zip(logs, (70, 80), strict=True):
        assert log.inputs.T.tolist() == [[100, 0, 100, 0, 100], [weight] * 5]


@pytest.mark.parametrize(("item", "cell"), [("RATE", 40), ("DUR", 2.5), ("TINF", 2.5)])
@pytest.mark.parametrize("fill", [None, "zero"])
def test_an_infusion_is_a_rate_that_keeps_its_dose_on_a_grid(silently, item, cell, fill):
    text = f"TIME,AMT,DV,{item}\n0,100,.,{cell}\n" + samples(range(1, 6), ",0")
    log = silently(text, **DOSED, dt=1, fill_inputs=fill)
    assert log.inputs[:, 0].tolist() == [40, 40, 20, 0, 0, 0]


def test_holding_other_inputs_does_not_repeat_a_dose(silently):
    log = silently("TIME,AMT,DV\n0,100,.\n" + samples([1, 2, 3]), **DOSED, hold_inputs=True)
    assert log.inputs[:, 0].tolist() == [100, 0, 0, 0]


@pytest.mark.parametrize(
    ("item", "cell", "message"),
    [("SS", 1, "steady state"), ("EVID", 4, "resets"), ("RATE", -2, "negative"), ("ADDL", 2, "II")],
)
def test_what_is_not_applied_is_refused(read, item, cell, message):
    with pytest.raises(sysid.InputError, match=f"line 3 .*{message}"):
        read(f"TIME,AMT,DV,{item}\n0,0,1,0\n1,80,.,{cell}\n2,0,3,0\n", **DOSED)


def test_a_flood_of_repeats_is_refused(read):
    with pytest.raises(sysid.InputError, match="limit is"):
        read("TIME,AMT,DV,ADDL,II\n0,1,.,1e15,1e-9\n" + samples([1, 2], ",0,0"), **DOSED)


@pytest.mark.parametrize("as_frame", [False, True])
def test_censored_samples_are_bounds(write, as_frame):
    path = write("TIME,AMOUNT,OBS,CENS,LIMIT\n0,9,.,0,.\n1,.,50,-1,.\n2,.,4,0,0\n3,.,0.5,1,0\n")
    source = pd.read_csv(path, na_values=".") if as_frame else path
    log = sysid.read_log(source, states="OBS", inputs="AMOUNT")
    assert_array_equal(log.states[:, 0], [nan, 50, 4, 0.5])
    assert log.beyond[:, 0].tolist() == [0, 1, 0, -1]


def test_the_other_end_of_an_interval_is_warned_of(read):
    with pytest.warns(UserWarning, match="LIMIT.*line 3"):
        read("TIME,DV,CENS,LIMIT\n0,4,0,.\n1,1,1,0.5\n", states="DV")


def test_rows_that_are_commented_out_are_skipped(silently):
    text = "C,TIME,AMT,DV\n.,0,9,.\nC,1,50,.\n.,1,0,8\nC,2,0,65\n.,3,0,5\n.,4,0,4\n"
    log = silently(text, **DOSED)
    assert_array_equal(
        np.hstack([log.states, log.inputs]).T, [[nan, 8, nan, 5, 4], [9, 0, 0, 0, 0]]
    )


KINDS = "TIME,AMT,DV,{}\n0,9,.,.\n1,.,8,1\n1,.,80,2\n2,.,7,1\n3,.,60,2\n"


@pytest.mark.parametrize(
    ("item", "options", "names"),
    [
        ("DVID", {"states": "DV"}, ("DV1", "DV2")),
        ("DVID", {"states": 3, "exact_times": True}, ("DV1", "DV2")),
        ("CMT", {"states": "DV1,DV2"}, ("DV1", "DV2")),
        ("KIND", {"states": "1,2", "long_form": "KIND,DV"}, ("1", "2")),
    ],
)
def test_kinds_of_sample_are_channels_beside_the_doses(silently, item, options, names):
    log = silently(KINDS.format(item), inputs="AMT", **options)
    assert_array_equal(log.states.T, [[nan, 8, 7, nan], [nan, 80, nan, 60]])
    assert (log.state_names, log.inputs[:, 0].tolist()) == (names, [9, 0, 0, 0])


def test_each_compartment_that_is_dosed_is_an_input(silently):
    text = "TIME,AMT,DV,CMT,RATE\n0,9,.,1,0\n1,0,4,2,0\n2,6,.,2,3\n3,0,5,2,0\n4,0,6,2,0\n"
    log = silently(text, **DOSED)
    assert (log.state_names, log.input_names) == (("DV",), ("AMT1", "AMT2"))
    assert log.inputs.T.tolist() == [[9, 0, 0, 0, 0], [0, 0, 3, 3, 0]]


def test_zeros_on_the_rows_of_doses_are_warned_of(read, silently):
    content = "t,u,x\n0,9,0\n1,0,4\n2,0,3\n3,9,0\n4,0,6\n"
    with pytest.warns(UserWarning, match="--missing 0.*--fill-inputs u=zero"):
        read(content, inputs="u")
    named = content.replace("u,x", "AMT,DV")
    log = silently(named, states="DV", inputs="AMT")
    assert_array_equal(
        np.hstack([log.states, log.inputs]).T, [[nan, 4, 3, nan, 6], [9, 0, 0, 9, 0]]
    )
    assert silently(content.replace("3,9,0", "3,9,2"), inputs="u").states[0] == 0


@pytest.mark.parametrize(
    ("doses", "given"),
    [
        ("TIME,AMT (mg),ADDL,II (h)\n1,90,2,2\n2,50,0,0\n", [0, 90, 50, 90, 0, 90, 0, 0]),
        ("TIME,AMT,RATE\n1,100,25\n2,10,10\n", [0, 25, 35, 25, 25, 0, 0, 0]),
    ],
)
def test_doses_in_a_file_of_their_own_go_on_after_its_last_row(write, doses, given):
    levels = write("TIME,CONC\n" + "".join(f"{t},{t % 3}\n" for t in range(8)), "levels.csv")
    log = sysid.read_log([write(doses), levels], states="CONC", inputs="AMT")
    assert log.inputs[:, 0].tolist() == given


def test_the_times_of_a_dosing_table_are_no_jitter(silently):
    log = silently("TIME,AMT,DV\n0,9,.\n" + samples([1.1, 2, 2.9, 4]), **DOSED)
    assert log.times.tolist() == [0, 1.1, 2, 2.9, 4]


def test_a_disturbance_variable_is_no_dependent_variable(silently):
    log = silently("t,DV,Amount,x\n0,1,5,2\n1,0,6,3\n2,3,7,1\n", inputs="DV,Amount")
    assert log.inputs[:, 0].tolist() == [1, 0, 3]
