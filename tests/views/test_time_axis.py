import numpy as np
import pytest

from sysid import Log
from sysid.views.style import new_figure
from sysid.views.time_axis import Timeline


def drawn(*starts, **clock):
    """The axis's label, and all the text along it."""
    timeline = Timeline([Log(np.arange(49.0), start=start, **clock) for start in starts])
    figure = new_figure(10, 2)
    axes = figure.add_subplot()
    timeline.frame(axes)
    figure.draw_without_rendering()
    texts = [*axes.get_xticklabels(), axes.xaxis.offsetText]
    return timeline.label, " ".join(text.get_text() for text in texts)


def test_dates_are_those_of_the_logs_zone():
    label, ticks = drawn("2024-03-14T09:00+09:00", dt="1min")
    assert label == "time (UTC+09:00)"
    assert ticks.startswith("09:00")
    assert ticks.endswith("2024-03-14")


def test_a_time_of_day_gets_no_date():
    ticks = drawn("23:40", dt="1min")[1].split()
    assert "00:00" in ticks
    assert all(tick[2] == ":" for tick in ticks)


@pytest.mark.parametrize(
    ("starts", "label"),
    [
        (["2024-03-14", "2024-03-17"], "time"),
        (["2024-03-14", "2024-09-01"], "time (d), runs end to end"),
        ([None], "time (h)"),
    ],
)
def test_runs_far_apart_lie_end_to_end(starts, label):
    assert drawn(*starts, dt="1h")[0] == label


@pytest.mark.parametrize(
    ("start", "places"), [(None, [0, 1, 9, np.nan, 11, 12, 20]), ("1970-01-02", [1, 2, 10])]
)
def test_rows_are_drawn_at_their_own_times(start, places):
    log = Log([1, 2, 3], dt=2, times=[5, 6, 14], start=start, time_unit="d")
    logs, axes = [log] * (1 if start else 2), new_figure(10, 2).add_subplot()
    Timeline(logs).line(axes, np.zeros(3 * len(logs)))
    np.testing.assert_allclose(axes.lines[0].get_xdata(), places)


def test_a_burst_of_rows_does_not_thin_the_sparse_ones():
    times = np.r_[np.linspace(0, 1, 30_000), 10:100]
    timeline, axes = Timeline([Log(times, times=times)]), new_figure(10, 2).add_subplot()
    for draw in (timeline.line, timeline.dots):
        draw(axes, times)
        assert set(range(10, 100)) <= set(axes.lines[-1].get_xdata().round(6))
