"""Changes of the clocks, where stamps end in letters and where files are merged."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import sysid

HOURS = np.array([0, 5, 8, 17, 21, 28, 34, 41])
CHANGES = [
    ("America/Chicago", "2024-03-09 06:00"),
    ("America/Chicago", "2024-11-02 06:00"),
    ("Europe/Berlin", "2024-10-26 06:00"),
    ("Europe/London", "2024-03-30 06:00"),
    ("Australia/Sydney", "2024-04-06 06:00"),
]


def table(name, hours, change, form="%d-%b-%y %I:%M:%S %p %Z"):
    zone, start = change
    stamps = pd.Timestamp(start, tz=zone) + pd.to_timedelta(hours, "h")
    rows = (f"{stamp},{hour}\n" for stamp, hour in zip(stamps.strftime(form), hours, strict=True))
    return f"time,{name}\n" + "".join(rows)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("form", ["%d-%b-%y %I:%M:%S %p %Z", "%a %b %d %H:%M:%S %Z %Y"])
@pytest.mark.parametrize("zoned", [False, True])
def test_letters_give_the_true_intervals(read, change, form, zoned):
    zone = change[0] if zoned else None
    log = read(table("x", HOURS, change, form), exact_times=True, timezone=zone)
    assert_array_equal(log.times, 3600 * HOURS)
    assert str(log.start).startswith(change[1])


def test_letters_in_a_column_of_their_own(read):
    text = table("zone,x", HOURS, CHANGES[0], "%Y-%m-%d %H:%M,%Z")
    assert_array_equal(read(text, exact_times=True).times, 3600 * HOURS)


def test_a_logger_that_keeps_standard_time_is_believed(read):
    text = "time,x\n2024-07-01 09:00 CST,1\n2024-07-01 10:00 CST,2\n"
    assert read(text, timezone="America/Chicago").start.hour == 10
    assert read(text, timezone="Asia/Shanghai").start.hour == 9


@pytest.mark.parametrize("change", CHANGES[:3])
@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M %Z", "%Y-%m-%d %H:%M"])
@pytest.mark.parametrize("switched", [HOURS, HOURS[5:]], ids=["throughout", "only after"])
def test_a_merged_input_acts_on_time(write, change, form, switched):
    files = [
        write(table("x", np.arange(48), change, form), "trend.csv"),
        write(table("u", switched, change, form), "switch.csv"),
    ]
    log = sysid.read_log(files, states="x", inputs="u", hold_inputs=True)
    hours = np.arange(switched[0], 48)
    assert_array_equal(log.states[:, 0], hours)
    assert_array_equal(log.inputs[:, 0], switched[np.searchsorted(switched, hours, "right") - 1])
