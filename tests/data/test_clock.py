import json
from dataclasses import replace
from datetime import datetime, time, timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sysid import InputError, Log
from sysid.data.clock import duration_text
from sysid.data.log import as_runs, check_orientation, clock_fields, excerpt, row_stamps, row_text

X = np.arange(12.0)
BERLIN = ZoneInfo("Europe/Berlin")


@pytest.mark.parametrize(
    ("length", "unit", "text"),
    [
        (142671, "s", "39.6 h"),
        (142671, None, "142671"),
        (0.05, "s", "50 ms"),
        (0.99999, "s", "1 s"),
        (5e7, "ns", "50 ms"),
        (90, "s", "90 s"),
        (0.25, "h", "15 min"),
        (123456, "d", "123000 d"),
        (0, "ms", "0 ms"),
        (np.inf, "s", "inf"),
    ],
)
def test_durations_are_said_in_a_handy_unit(length, unit, text):
    assert duration_text(length, unit) == text


@pytest.mark.parametrize(
    ("dt", "unit", "expected"),
    [
        ("50ms", None, (0.05, "s")),
        ("1.5 hours", "min", (90, "min")),
        (timedelta(minutes=2), None, (120, "s")),
        (pd.Timedelta("2ms"), None, (0.002, "s")),
        (np.timedelta64(3, "ms"), "us", (3000, "µs")),
        (2, None, (2, None)),
    ],
)
def test_dt_takes_a_unit(dt, unit, expected):
    log = Log(X, dt=dt, time_unit=unit)
    assert (log.dt, log.time_unit) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": "5 parsecs"}, "dt must be.*50ms"),
        ({"dt": "0ms"}, "dt must be"),
        ({"time_unit": "weeks"}, "time_unit must be"),
        ({"start": "noon"}, "start must be"),
        ({"start": pd.NaT}, "start must be"),
        ({"start": np.datetime64("NaT")}, "start must be"),
        ({"start": "2024-01-01", "dt": 1e12}, "leave the calendar"),
    ],
)
def test_a_bad_clock_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        Log(X, **options)


@given(
    st.none()
    | st.floats(-1e9, 1e9)
    | st.times()
    | st.datetimes(datetime(1980, 1, 1), datetime(2100, 1, 1)).map(
        lambda stamp: stamp.replace(tzinfo=ZoneInfo("UTC")).astimezone(BERLIN)
    )
    | st.datetimes(max_value=datetime(9000, 1, 1))
)
def test_the_clock_survives_json(start):
    log = Log(X, start=start, time_unit="min")
    again = Log(X, **json.loads(json.dumps(clock_fields(log))))
    assert (again.start, again.time_unit) == (start, "min")
    assert getattr(again.start, "tzinfo", None) == getattr(start, "tzinfo", None)


def test_an_excerpt_starts_later_even_across_daylight_saving():
    stamps = pd.date_range("2024-10-27", periods=12, freq="h", tz=BERLIN)
    log = Log(X, dt=3600, start=stamps[0], state_names=["T"], notes=["a note"])
    for row in range(10):
        part = excerpt(replace(log, states=-X), slice(row, None))
        assert part.start.isoformat() == stamps[row].isoformat()
        assert (part.states[0], part.state_names, part.notes) == (-row, ("T",), ("a note",))


@pytest.mark.parametrize(
    ("clock", "text"),
    [
        ({}, ""),
        ({"time_unit": "h"}, " (after 3.5 h)"),
        ({"start": 100, "time_unit": "ms"}, " (time 103.5 ms)"),
        ({"start": time(23, 59, 58)}, " (00:00:01.5)"),
        ({"start": "2024-03-14T09:00+01:00"}, " (2024-03-14 09:00:03.5+01:00)"),
    ],
)
def test_a_row_is_named_by_its_time(clock, text):
    assert row_text([Log(X, dt=0.5, **clock)], 7) == "row index 7" + text


def test_a_row_of_a_later_run_has_that_runs_time():
    runs = [Log(X, start="2024-03-14"), Log(X, start="2024-05-01")]
    assert row_text(runs, 12) == "row index 12 (run 2, 2024-05-01 00:00:00)"


def test_stamps_follow_the_zone_and_keep_their_fractions():
    stamps = pd.date_range("2024-10-27 00:00:00.25", periods=12, freq="30min", tz=BERLIN)
    expected = [stamp.isoformat(timespec="milliseconds") for stamp in stamps]
    assert row_stamps(Log(X, dt=30, time_unit="min", start=stamps[0])).tolist() == expected
    assert row_stamps(Log(X[:2], start="23:59:59")).tolist() == ["23:59:59", "00:00:00"]


def test_a_pytz_zone_keeps_its_name_and_its_rules():
    class Winter(tzinfo):
        """As pytz makes them: one fixed offset, and the zone's name."""

        zone = "Europe/Berlin"

        def utcoffset(self, stamp):
            return timedelta(hours=1)

    log = Log(X[:2], dt="200d", start=datetime(2024, 10, 27, 2, 30, tzinfo=Winter()))
    assert clock_fields(log)["start"] == "2024-10-27T02:30:00+01:00[Europe/Berlin]"
    assert row_stamps(log)[1] == "2025-05-15T03:30:00+02:00"


def test_runs_need_one_unit():
    with pytest.raises(InputError, match="in h but run 1 in s"):
        as_runs([Log(X, time_unit="s"), Log(X, time_unit="h")])


def test_a_transposed_table_is_questioned_but_many_short_runs_are_not():
    wide = Log(np.ones((2, 60)))
    check_orientation([wide] * 100)
    with pytest.raises(InputError, match=r"2 rows of 60 states.*wrong way round"):
        check_orientation([wide])
