import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sysid
from sysid import InputError

nan = np.nan


def stamped(times):
    """A file whose state counts its rows."""
    return "t;x\n" + "".join(f"{time};{row}\n" for row, time in enumerate(times))


def counted(times, **options):
    frame = pd.DataFrame({"t": times, "x": np.arange(len(times))})
    return sysid.read_log(frame, states="x", time="t", **options)


@pytest.mark.parametrize(
    ("times", "dt"),
    [
        (["0.1", "0.2", "0.3", "0.4"], 0.1),
        (["1700000000.01", "1700000000.02", "1700000000.03", "1700000000.04"], 0.01),
        (["2024-02-29T23:59:59.999Z", "2024-03-01T00:00:00Z", "2024-03-01 00:00:00.001Z"], 0.001),
        (["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00", "2024-03-30T22:30-0330"], 3600),
        (["31/01/2024 23:30", "01/02/2024", "01/02/2024 00:30"], 1800),
        (["1/31/24 11:30 PM", "2/1/24 12:00 AM", "2/1/24 12:30 AM"], 1800),
        (["01/02/2024 10:00", "01/02/2024 10:05", "01/02/2024 10:10"], 300),
        (["24-03-14", "24-03-15", "24-03-16"], 86400),
        (["30-Apr-2024 12:00:00", "01-May-2024 00:00:00", "01-May-2024 12:00:00"], 43200),
        (["Thu Mar 14 23:59:59 2024", "Fri Mar 15 00:00:00 2024", "Fri Mar 15 00:00:01 2024"], 1),
        (["14.03.2024 10:00:00,5", "14.03.2024 10:00:01,0", "14.03.2024 10:00:01,5"], 0.5),
        (["23:59:40", "23:59:50", "00:00:00", "00:00:10"], 10),
        (["23:00:00", "24:00:00", "25:00:00"], 3600),
        (["00:59.5", "01:00.0", "01:00.5"], 0.5),
        (["20240131", "20240201", "20240202"], 86400),
        (["0 days 23:00:00", "1 days 00:00:00", "1 days 01:00:00"], 3600),
    ],
)
@pytest.mark.parametrize("newest_first", [False, True])
def test_ways_to_write_time(read, times, dt, newest_first):
    log = read(stamped(times[::-1] if newest_first else times))
    assert log.dt == dt
    assert log.states[:, 0].tolist() == sorted(range(len(times)), reverse=newest_first)


def test_a_format_of_ones_own(read):
    assert read(stamped(["235950", "000000", "000010"]), time="t", dates="%H%M%S").dt == 10


@pytest.mark.parametrize("time", [None, "Date", "Clock", "Clock,Date"])
def test_date_and_clock_in_two_columns(read, time):
    content = "Date,Clock,x\n30.04.2024,12:00,1\n01.05.2024,00:00,2\n02.05.2024,00:00,3\n"
    log = read(content, time=time)
    assert log.dt == 43200
    assert_array_equal(log.states[:, 0], [1, 2, nan, 3])


def test_asks_where_day_and_month_cannot_be_told_apart(read):
    content = stamped(["01/03/2023", "01/04/2023", "01/05/2023"])
    with pytest.raises(InputError, match=r"line 2.*--dates day-first.*--dates month-first"):
        read(content)
    assert read(content, dates="month-first").dt == 86400
    assert read(content, dates="day-first").dt == pytest.approx(30.5 * 86400, rel=0.005)


@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Europe/Berlin", "2024-03-31"),
        ("Europe/Berlin", "2024-10-27"),
        ("Europe/London", "2023-10-29"),
        ("America/Chicago", "2024-03-10"),
        ("America/Chicago", "2024-11-03"),
    ],
)
@pytest.mark.parametrize("step", [600, 3600])
@pytest.mark.parametrize("told", [False, True])
def test_daylight_saving(read, zone, day, step, told):
    stamps = pd.date_range(day, periods=40, freq=f"{step}s", tz=zone)
    log = read(stamped(stamps.strftime("%Y-%m-%d %H:%M")), timezone=zone if told else None)
    assert (log.dt, log.states[:, 0].tolist()) == (step, list(range(40)))
    assert told or "daylight saving" in " ".join(log.notes)


def test_an_hour_lost_on_another_day_stays_lost():
    stamps = pd.date_range("2024-03-24", periods=40, freq="10min")
    assert len(counted(stamps[stamps.hour != 2]).states) == 40


def test_a_logger_that_ignores_daylight_saving_is_left_alone():
    stamps = pd.date_range("2024-03-31", periods=40, freq="10min")
    assert len(counted(stamps).states) == 40
    with pytest.raises(InputError, match="never showed"):
        counted(stamps, timezone="Europe/Berlin")


@given(seed=st.integers(0, 999), jitter=st.floats(0, 0.15), absent=st.sampled_from([0, 0.1, 0.5]))
def test_jitter_and_drift_do_not_add_up(seed, jitter, absent):
    rng = np.random.default_rng(seed)
    times = np.cumsum(0.5 * (1 + rng.uniform(-jitter, jitter, 400) / (1 + 4 * absent)))
    kept = np.flatnonzero(rng.random(400) >= absent)
    log = counted(times[kept])
    assert_array_equal(np.flatnonzero(np.isfinite(log.states)), kept - kept[0])
    assert log.dt == pytest.approx(0.5, rel=0.02)


def test_a_slow_clock_makes_no_gaps_on_a_given_grid():
    log = counted(1.02 * np.arange(500), dt=1)
    assert log.states[:, 0].tolist() == list(range(500))
    assert "own step is 1.02" in " ".join(log.notes)


@pytest.mark.parametrize("late", [0.3, 0.6, 0.8, -0.7])
def test_one_late_stamp_keeps_its_step(late):
    times = np.arange(60.0)
    times[20] += late
    log = counted(times)
    assert (log.dt, log.states[:, 0].tolist()) == (1, list(range(60)))


@pytest.mark.parametrize(
    "intervals",
    [
        np.random.default_rng(0).exponential(size=50),
        np.random.default_rng(0).uniform(0.5, 3, size=50),
        [1] * 50 + [1.3] * 50,
        [1] * 50 + [0.5, 0.5] + [1] * 50,
    ],
)
def test_irregular_samples_keep_their_times(intervals):
    log = counted(np.cumsum(intervals))
    assert_array_equal(log.times, np.cumsum(intervals))
    assert any("not evenly spaced" in note and "--dt" in note for note in log.notes)


def test_irregular_samples_go_to_the_nearest_step_and_the_largest_shift_is_noted():
    log = counted([0, 1.3, 2.9, 3.2, 6.6, 9], dt=1)
    assert_array_equal(log.states[:, 0], [0, 1, nan, 2, nan, nan, nan, 4, nan, 5])
    assert "largest shift was 0.4 (40% of a step), at the table row 5" in " ".join(log.notes)


def test_a_coarser_grid_samples_states_and_averages_inputs():
    u = np.random.default_rng(0).normal(size=13)
    table = {"t": np.arange(13), "x": np.arange(13), "u": u, "c": np.full(13, 0.1)}
    log = sysid.read_log(table, states="x", inputs=["u", "c"], time="t", dt=4)
    assert log.states[:, 0].tolist() == [0, 4, 8, 12]
    assert_allclose(log.inputs[:3, 0], u[:12].reshape(3, 4).mean(axis=1))
    assert set(log.inputs[:, 1]) == {0.1}


@pytest.mark.parametrize("header", ["t,x\n", "Time (s),x\n", ",x\n", ""])
def test_absent_rows_show_even_if_time_is_not_named(read, header):
    content = header + "0,1\n2,2\n4,3\n8,4\n10,5\n"
    assert_array_equal(read(content, states=2).states[:, 0], [1, 2, 3, nan, 4, 5])
    assert len(read(content, states=2, time="none").states) == 5


def test_a_frames_index_shows_dropped_rows_but_does_not_undo_a_reversal():
    frame = pd.DataFrame({"x": np.arange(6.0)})
    assert_array_equal(sysid.read_log(frame.drop(2), states="x").states.T, [[0, 1, nan, 3, 4, 5]])
    assert_array_equal(sysid.read_log(frame[::-1], states="x").states.T, [[5, 4, 3, 2, 1, 0]])


def test_stamps_that_cannot_be_read_are_not_passed_over(read):
    with pytest.raises(InputError, match=r"line 2.*--dates"):
        read(stamped(["3. März 2024 10:00", "3. März 2024 10:01"]))


def test_a_rising_temperature_is_not_taken_for_time(read):
    assert read("x,T\n1,20\n2,22\n3,24\n4,28\n5,30\n").dt == 1


@pytest.mark.parametrize("name", ["T", "Ts", "T (°C)", "t (°C)", "t_out", "T_s", "T room"])
def test_a_leading_temperature_is_not_taken_for_time(read, name):
    log = read(f"{name},x\n20,1\n20.5,2\n21,3\n22,4\n22.5,5\n")
    assert (log.dt, log.states[:, 0].tolist()) == (1, [1, 2, 3, 4, 5])
    assert "If it is the time, name it in time (--time)" in " ".join(log.notes)


@pytest.mark.parametrize(
    ("header", "start"),
    [
        ("T,x", 0),
        ("t_rel,x", 0),
        ("TS,x", 1_700_000_000),
        ("T (s),x", 20),
        ("T,x\nmin,K", 20),
        ("t_ms,x", 20),
        ("t,x", 20),
    ],
)
def test_a_short_name_is_time_on_evidence(read, header, start):
    log = read(header + "".join(f"\n{start + 2 * step},{step}" for step in (0, 1, 2, 4, 5)))
    assert log.dt == 2
    assert_array_equal(log.states[:, 0], [0, 1, 2, nan, 4, 5])


@pytest.mark.parametrize("start", ["11:57", "09:58", "23:58"])
@pytest.mark.parametrize("step", [1, 20, 60, 900])
@pytest.mark.parametrize("as_numbers", [False, True])
def test_clock_times_without_colons(read, start, step, as_numbers):
    stamps = pd.date_range(f"2024-03-15 {start}", periods=200, freq=f"{step}s").strftime("%H%M%S")
    log = counted(stamps.astype(int)) if as_numbers else read(stamped(stamps))
    assert (log.dt, log.states[:, 0].tolist()) == (step, list(range(200)))
    assert "HHMMSS" in " ".join(log.notes)


@pytest.mark.parametrize("step", [1, 20, 50, 100, 10_000])
def test_plain_numbers_are_not_taken_for_a_clock(step):
    log = counted(110_000 + step * np.array([0, 1, 2, 4, 5, 6]))
    assert log.dt == step
    assert_array_equal(log.states[:, 0], [0, 1, 2, nan, 3, 4, 5])


def test_asks_what_a_clock_of_four_digits_counts(read):
    content = stamped([15, 30, 45, 100, 115, 130])
    with pytest.raises(InputError, match=r"--dates %H%M.*--dates %M%S.*--time"):
        read(content)
    for dates, dt in (("%H%M", 900), ("%M%S", 15)):
        log = read(content, dates=dates)
        assert (log.dt, log.states[:, 0].tolist()) == (dt, list(range(6)))
    with pytest.warns(UserWarning, match="plain numbers"):
        assert len(read(content, time="t", dt=5).states) == 24


@pytest.mark.parametrize("time", [None, "t"])
@pytest.mark.parametrize("step", [1, 0.5, 100])
def test_dt_is_the_grid_whether_time_is_found_or_named(read, time, step):
    log = read(stamped(step * np.arange(7)), time=time, dt=2 * step)
    assert (log.dt, log.states[:, 0].tolist()) == (2 * step, [0, 2, 4, 6])


@pytest.mark.parametrize(("name", "step"), [("t", 2), ("Time (s)", 1), ("hours", 1)])
def test_a_finer_grid_on_a_found_column_is_pointed_out(read, name, step):
    content = f"{name},x,u\n0,1,0\n{step},2,1\n{2 * step},3,0\n"
    with pytest.warns(UserWarning, match="--time none"):
        assert_array_equal(read(content, dt=step / 2).states[:, 0], [1, nan, 2, nan, 3])
    with pytest.raises(InputError, match=f"larger dt.*rows are {step} apart"):
        read(content, inputs="u", dt=step / 2)


@pytest.mark.parametrize(("name", "dt"), [("t", 0.1), ("k", 0.1), ("sample", 60), ("", 2)])
def test_dt_is_the_step_of_a_row_counter(read, name, dt):
    log = read(f"{name},x\n0,1\n1,2\n2,3\n4,4\n5,5\n", dt=dt)
    assert log.dt == dt
    assert_array_equal(log.states[:, 0], [1, 2, 3, nan, 4, 5])
    assert "seems to count rows" in " ".join(log.notes)


def test_dt_does_not_thin_a_frame_by_its_own_index():
    log = sysid.read_log(pd.DataFrame({"x": np.arange(9.0)}), states="x", dt=2)
    assert (log.dt, log.states[:, 0].tolist()) == (2, list(range(9)))


def test_duplicates_that_agree_become_one_row(read):
    log = read("t,x,y\n0,1,\n0,,2\n1,3,4\n1,3,4\n2,5,6\n", states="x,y", time="t")
    assert log.states.tolist() == [[1, 2], [3, 4], [5, 6]]


def test_rows_out_of_place_are_sorted():
    assert counted([0, 1, 3, 2, 4, 5]).states[:, 0].tolist() == [0, 1, 3, 2, 4, 5]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 1, 1, 2], r"line 3 and log.csv line 4 have the same time \(1\).*'x': 1 and 2"),
        ([0, 1, 2, 3, 0, 1, 2], "conflicting.*--run"),
        ([0, 1, 2, 3, 0.1, 1.1, 2.1], "goes back by 2.9 at log.csv line 6.*--run"),
        ([0, 1, 1e12, 3, 4], r"time at log.csv line 4 is 1e\+12 away"),
        ([0, 1, "", 3], "line 4, column 1 .* has no time"),
        ([0, 1, "soon", 3], "line 4, column 1 .*'soon'"),
        (["10:00", "10:01", "10:61"], "line 4.*not a time"),
        (["2024-02-28", "2024-02-29", "2024-02-30"], "line 4.*not a date"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], "line 4.*not a date"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], "line 3.*no time zone"),
    ],
)
def test_faulty_times_are_named(read, times, message):
    with pytest.raises(InputError, match=message):
        read(stamped(times), time="t")


@pytest.mark.parametrize(("fraction", "last"), [(0.0004, []), (0.3, []), (0.5, [30]), (0.7, [30])])
def test_a_closing_row_does_not_spoil_the_step(fraction, last):
    run = np.append(np.arange(30), 29 + fraction)
    table = {"t": np.append(run, 5000 + run), "x": np.tile(np.arange(31), 2)}
    with warnings.catch_warnings(action="error"):
        logs = sysid.read_logs(table, states="x")
    assert [(log.dt, log.states[:, 0].tolist()) for log in logs] == 2 * [(1, [*range(30), *last])]
