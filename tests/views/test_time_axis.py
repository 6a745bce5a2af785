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
