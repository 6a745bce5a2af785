"""The first stamp and the unit of time that a log keeps."""

import io
from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import sysid
from sysid import InputError


def stamped(times, name="t"):
    return f"{name}\tx\n" + "".join(f"{time}\t{row}\n" for row, time in enumerate(times))


@pytest.mark.parametrize(
    ("times", "dt", "unit", "start"),
    [
        ("12/31 23:00|12/31 24:00|01/01 01:00", 3600, "s", time(23)),
        ("02/28 24:00|02/29 12:00|02/29 24:00|03/01 12:00", 43200, "s", time(0)),
        ("Mar 14 09:00:00|Mar 14 09:00:05|Mar 14 09:00:10", 5, "s", time(9)),
        (
            "2024-03-14 23:00|2024-03-14 24:00:00|2024-03-15 1:00",
            3600,
            "s",
            datetime(2024, 3, 14, 23),
        ),
        ("2024年3月14日 9:00|2024年3月14日 9:01", 60, "s", datetime(2024, 3, 14, 9)),
        ("DT#2024-03-14-09:00:00|DT#2024-03-14-09:00:01", 1, "s", datetime(2024, 3, 14, 9)),
        ("1:59:59\u202fPM|2:00:00\u202fPM", 1, "s", time(13, 59, 59)),
        ("09:00:00;900|09:00:01;000", 0.1, "s", time(9, 0, 0, 900_000)),
        ("01/02/2024 10:00|01/02/2024 10:05", 300, "s", time(10)),
        ("01.02.2024 10:00|01.02.2024 10:05", 300, "s", datetime(2024, 2, 1, 10)),
        ("04/05/2024 23:00|04/06/2024 00:00", 3600, "s", datetime(2024, 4, 5, 23)),
        ("-00:00:10|-00:00:05|00:00:00|00:00:05", 5, "s", -10),
        ("-1 days +23:59:55|0 days 00:00:00|0 days 00:00:05", 5, "s", -5),
        ("0 days|1 days|2 days", 86400, "s", 0),
        ("1700000000|1700000002", 2, "s", datetime.fromtimestamp(1.7e9, UTC)),
        ("1700000000500|1700000000550", 50, "ms", datetime.fromtimestamp(1.7e9 + 0.5, UTC)),
        ("1700000000000000000|1700000000020000000", 2e7, "ns", datetime.fromtimestamp(1.7e9, UTC)),
        ("45365.375|45365.37569444444|45365.37638888889", 1 / 1440, "d", datetime(2024, 3, 14, 9)),
        ("10|12|14", 2, None, 10),
    ],
)
def test_the_step_its_unit_and_the_first_stamp(silently, times, dt, unit, start):
    log = silently(stamped(times.split("|")))
    assert (log.dt, log.time_unit, log.start) == (pytest.approx(dt, rel=1e-7), unit, start)
    assert log.states[:, 0].tolist() == list(range(times.count("|") + 1))


@settings(max_examples=60)
@given(
    start=st.datetimes(datetime(1980, 1, 1), datetime(2060, 1, 1)),
    step=st.sampled_from([0.25, 7, 1800, 40_000]),
    spelling=st.sampled_from(
        ["%Y-%m-%dT%H:%M:%S.%f%z", "%d %b %Y %I:%M:%S.%f %p %z", "%Y/%m/%d %H:%M:%S,%f%z"]
    ),
    zone=st.sampled_from(["UTC", "America/St_Johns", "Europe/Berlin"]),
)
def test_stamps_written_by_strftime_read_back(start, step, spelling, zone):
    instants = [start.replace(tzinfo=UTC) + timedelta(seconds=step * row) for row in range(20)]
    local = [instant.astimezone(ZoneInfo(zone)) for instant in instants]
    texts = [stamp.strftime(spelling).replace(" 0", " ") for stamp in local]
    log = sysid.read_log(io.StringIO(stamped(texts)), states="x")
    assert (log.dt, len(log.states)) == (step, 20)
    assert log.start.isoformat() == local[0].isoformat()


def test_epoch_times_are_said(read):
    assert "epoch milliseconds" in " ".join(read(stamped([1.7e12, 1.7e12 + 50])).notes)
    assert read(stamped([1.7e9, 1.7e9 + 50], "time_us")).start == 1.7e9


def test_each_run_starts_at_its_own_first_row(write):
    content = "t,x,u\n2024-07-01 09:00,1,\n2024-07-01 09:01,2,1\n2024-07-01 09:02,3,1\n"
    content += "2024-12-01 09:00,1,0\n2024-12-01 09:01,2,1\n"
    options = {"states": "x", "inputs": "u", "hold_inputs": True, "timezone": "Europe/Berlin"}
    starts = [log.start.isoformat() for log in sysid.read_logs(write(content), **options)]
    assert starts == ["2024-07-01T09:01:00+02:00", "2024-12-01T09:00:00+01:00"]


@pytest.mark.filterwarnings("error")
def test_a_zone_is_kept_in_memory():
    stamps = pd.date_range("2024-10-27 01:00", periods=5, freq="h", tz="Europe/Berlin", name="time")
    frame = pd.DataFrame({"x": np.arange(5.0)}, stamps)
    arrow = frame.reset_index().convert_dtypes(dtype_backend="pyarrow")
    for source in (frame, frame.to_xarray(), arrow, {"time": stamps, "x": frame.x}):
        log = sysid.read_log(source, states="x")
        assert (log.dt, len(log.states), str(log.start)) == (3600, 5, "2024-10-27 01:00:00+02:00")


@pytest.mark.parametrize(
    ("name", "times", "expected"),
    [
        ("t (ms)", 25 * np.arange(5), (50, "ms", [0, 2, 4])),
        ("t", 1.7e12 + 25 * np.arange(5), (50, "ms", [0, 2, 4])),
        ("t", ["0:00:00.000", "0:00:00.025", "0:00:00.050"], (0.05, "s", [0, 2])),
        ("t", 50 * np.arange(3), (50, "ms", [0, 1, 2])),
        ("k", np.arange(3), (0.05, "s", [0, 1, 2])),
        ("other", [3, 1, 2], (0.05, "s", [0, 1, 2])),
    ],
)
def test_dt_takes_a_unit(silently, name, times, expected):
    log = silently(stamped(times, name), dt="50ms")
    assert (log.dt, log.time_unit, log.states[:, 0].tolist()) == expected


def test_a_unit_that_has_to_be_assumed_is_warned_of(read):
    with pytest.warns(UserWarning, match="taken to be in seconds"):
        assert read(stamped(30 * np.arange(5)), dt="1 min").dt == 60
    with pytest.raises(InputError, match=r"--dt.*'50ms'"):
        read(stamped(range(3)), dt="fast")


def test_files_in_different_units_merge(write):
    inputs = write("time,u\n1710406800000,5\n1710406802000,6\n1710406804000,7\n", "u.csv")
    samples = write("time,x\n2024-03-14T10:00:02+01:00,1\n2024-03-14T10:00:04+01:00,2\n", "x.csv")
    log = sysid.read_log([inputs, samples], states="x", inputs="u")
    assert (log.dt, log.time_unit, log.start) == (2, "s", datetime(2024, 3, 14, 9, tzinfo=UTC))
    assert_array_equal(log.states[:, 0], [np.nan, 1, 2])
