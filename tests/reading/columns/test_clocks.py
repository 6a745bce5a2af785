"""Time columns that nobody named."""

from datetime import date

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sysid import InputError

nan = np.nan
STEPS = (0, 1, 2, 3, 6, 7)
WITH_GAP = [0, 1, 2, 3, nan, nan, 6, 7]


def gapped(name):
    return f"x,{name}\n" + "".join(f"{step},{300 + 5 * step}\n" for step in STEPS)


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("Laufzeit [min]", "min"),
        ("Tempo (s)", "s"),
        ("Время", None),
        ("时间(ms)", "ms"),
        ("uptime_us", "µs"),
        ("ElapsedHours", "h"),
        ("Aeg (s)", "s"),
        ("millis", "ms"),
        ("seconds_elapsed", "s"),
    ],
)
def test_a_word_or_a_unit_of_time_makes_a_clock(silently, name, unit):
    log = silently(gapped(name))
    assert_array_equal(log.states[:, 0], WITH_GAP)
    assert (log.dt, log.time_unit, log.start) == (5, unit, 300)


@pytest.mark.parametrize("name", ["Idő", "tick", "n", "P_min", "flow (l/s)"])
def test_any_other_column_that_rises_is_warned_of(read, silently, name):
    with pytest.warns(UserWarning, match="column 2 .* like a clock.*--time"):
        assert read(gapped(name)).dt == 1
    assert_array_equal(silently(gapped(name), time=2).states[:, 0], WITH_GAP)
    assert len(silently(gapped(name), time="none").states) == len(STEPS)


def test_stamps_in_an_unknown_language_are_warned_of(read):
    with pytest.warns(UserWarning, match="column 1 .* like a clock"):
        read("Päivä,x\n3. maaliskuuta 2024,5\n4. maaliskuuta 2024,3\n")


@pytest.mark.parametrize("cells", ["PT0S PT5S PT10S PT20S", "7 7 8 8 9 9 10 10", "9 8 7 5 4"])
def test_other_shapes_of_a_clock_are_warned_of(read, cells):
    with pytest.warns(UserWarning, match="like a clock"):
        read("Aeg,x\n" + "".join(f"{cell},{at % 2}\n" for at, cell in enumerate(cells.split())))


def test_year_month_day_and_hour_make_one_clock(silently):
    log = silently(
        "Year,Month,Day,Hour,x\n2024,2,29,22,1\n2024,2,29,24,2\n2024,3,1,1,3\n2024,3,1,2,4\n"
    )
    assert (log.dt, str(log.start)) == (3600, "2024-02-29 22:00:00")
    assert_array_equal(log.states[:, 0], [1, nan, 2, 3, 4])


def test_a_duration_that_goes_up_and_down_is_a_channel(silently):
    assert silently("Duration (s),x\n5,1\n3,2\n8,1\n2,2\n").dt == 1


@pytest.mark.parametrize(
    ("header", "row", "time"),
    [
        ("Time,x,Time,y", "{a},{x},{b},{y}", None),
        ("x,t_x,y,t_y", "{x},{a},{y},{b}", None),
        ("x Time,x Value,y Time,y Value", "10:00:0{a},{x},10:00:0{b},{y}", None),
        ("time_x,time_y,x,y", "{a},{b},{x},{y}", None),
        ("a,x,b,y", "{a},{x},{b},{y}", "a,b"),
    ],
)
def test_each_channel_keeps_its_own_times(silently, header, row, time):
    rows = [row.format(a=a, x=a * 7 % 5, b=a + 2, y=a * 3 % 5) for a in range(6)]
    names = [name for name in header.split(",") if name in ("x", "y") or "Value" in name]
    log = silently("\n".join([header, *rows, ""]), states=names, time=time)
    assert_array_equal(log.states.T, [[0, 2, 4, 1, 3, 0, nan, nan], [nan, nan, 0, 3, 1, 4, 2, 0]])


def test_a_slower_channel_leaves_its_columns_empty(silently):
    content = "t1,x,t2,y\n0,5,0,1\n1,4,3,2\n2,6,6,3\n3,5,,\n4,4,,\n5,6,,\n6,5,,\n"
    log = silently(content, states="x,y")
    assert_array_equal(log.states[:, 1], [1, nan, nan, 2, nan, nan, 3])


def test_an_own_time_that_is_overruled_is_warned_of(read):
    content = "Time,x,Time,y\n" + "".join(f"{a},{a % 2},{a + 2},{a % 3}\n" for a in range(6))
    with pytest.warns(UserWarning, match="'y'.* time of its own in column 3"):
        read(content, states="x,y", time=1)


@pytest.mark.parametrize(
    ("header", "row", "dt", "start"),
    [
        ("# STN,YYYYMMDD,  HH,x", "7,{day:%Y%m%d},{hour:4},{x}", 3600, "21:00:00"),
        ("Day,Hour Ending,x", "{day:%d/%m/%Y},{hour},{x}", 3600, "21:00:00"),
        ("Date,Hour,Minute,x", "2024-03-14,21,{x},{x}", 60, "21:00:00"),
        ("Date,Clock,x", "20240314,21:0{x},{x}", 60, "21:00:00"),
        ("Date,Time,ms,x", "2024/03/14,21:00:0{second},{ms},{x}", 0.25, "21:00:00"),
        ("when,x", "2024/03/14/21:00:0{x}.25,{x}", 1, "21:00:00.250000"),
    ],
)
@pytest.mark.parametrize("named", [False, True])
def test_a_clock_in_several_parts(silently, header, row, dt, start, named):
    def line(x):
        days, hour = divmod(20 + x, 24)
        day = date(2024, 3, 14 + days)
        return row.format(day=day, hour=hour + 1, second=x // 4, ms=x % 4 * 250, x=x)

    time = header.removeprefix("# STN,").removesuffix(",x") if named else None
    log = silently("\n".join([header, *map(line, STEPS), ""]), time=time)
    assert_array_equal(log.states[:, 0], WITH_GAP)
    assert (log.dt, str(log.start)) == (dt, f"2024-03-14 {start}")


def test_the_hour_may_stand_apart_from_the_date_and_have_a_total(silently):
    rows = "".join(f"{hour},{hour % 2},2024-03-14\n" for hour in range(18, 24))
    assert silently(f"Hour,x,Date\n{rows}").dt == 3600
    rows = "".join(f"2024-03-14,{hour},{hour % 2}\n" for hour in range(18, 24))
    assert silently(f"Date,Hour,x\n{rows}Total,123,3\n").dt == 3600


def test_hours_beside_daily_dates_are_a_channel(silently):
    log = silently("Date,h,x\n2024-03-14,3,1\n2024-03-15,9,2\n2024-03-16,1,3\n")
    assert (log.dt, len(log.states)) == (86400, 3)


def test_labviews_x_value_is_the_time(silently):
    assert_array_equal(silently(gapped("X_Value")).states[:, 0], WITH_GAP)


@pytest.mark.parametrize(
    ("header", "row", "period"),
    [
        ("Time(s),Step,StepTime(s),x", "{t},1,{timer},{x}", 20),
        ("Step Time,Test Time,x", "{timer},{t},{x}", 20),
        ("Step Time,Test Time,x", "0:00:{timer:02},{t},{x}", 20),
        ("Soak time,Step,Total time,x", "{timer},1,{t},{x}", 20),
        ("Time(s),Step,StepTime(s),x", "{t},1,{timer},{x}", 1100),
    ],
)
def test_a_timer_of_steps_is_not_the_clock(silently, header, row, period):
    rows = [row.format(t=t, timer=t % period, x=t % 7) for t in range(period + 30)]
    log = silently("\n".join([header, *rows, ""]))
    assert log.states[:, 0].tolist() == [t % 7 for t in range(period + 30)]


@pytest.mark.parametrize("header", ["", ",,x\n"])
@pytest.mark.parametrize("row", ["{row},{step}.5,{step}", "09:00:0{row},10:00:0{step},{step}"])
def test_of_two_unnamed_clocks_neither_is_used_in_silence(read, silently, header, row):
    content = header + "".join(row.format(row=r, step=s) + "\n" for r, s in enumerate(STEPS))
    with pytest.warns(UserWarning, match="column 2 .*like a clock.*--time"):
        read(content, states=3)
    assert_array_equal(silently(content, states=3, time=2).states[:, 0], WITH_GAP)


def test_rows_with_no_stamp_above_the_samples_are_settings(read):
    with pytest.raises(InputError, match=r"line 2.*has no time"):
        read("Time,x,u\n,,80\n1,5,0\n2,4,0\n3,3,0\n", inputs="u")
    with pytest.warns(UserWarning, match=r"skipped as settings: 2 \(first at log.csv line 2"):
        log = read("Time,Kind,x\n,High,200\n,Low,70\n09:00,EGV,81\n09:05,EGV,83\n09:10,EGV,84\n")
    assert log.states[:, 0].tolist() == [81, 83, 84]


@pytest.mark.parametrize("exact", [False, True])
def test_a_finer_time_column_wins_over_coarse_stamps(silently, exact):
    rows = (f"{k % 8 / 4},{600 + k / 4},{k % 5},03/14/2024 09:10:0{k // 4}\n" for k in range(24))
    log = silently("Step (Sec),Test (Sec),x,DPt Time\n" + "".join(rows), exact_times=exact)
    assert (log.dt, log.states[:, 0].tolist()) == (0.25, [k % 5 for k in range(24)])
