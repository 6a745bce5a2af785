"""The scorecard marks what got worse, and nothing else."""

import json
from pathlib import Path

import numpy as np
import pytest

import experiments.scorecard.lines  # noqa: F401  (it registers them)
from experiments.scorecard.metrics import METRICS, summed_up
from experiments.scorecard.registry import LINES, Line, Skipped
from experiments.scorecard.table import FAILED, SLOWER, WORSE, as_text, compared
from experiments.scorecard.worker import run_line

STORED = Path(__file__).parents[2] / "figures" / "scorecard" / "b994bd0.json"


def record(metrics, seconds=10.0, calibration=0.05):
    return {"metrics": metrics, "seconds": seconds, "calibration": calibration}


@pytest.mark.parametrize(
    ("metric", "release", "now", "mark"),
    [
        ("error", 0.1, 0.105, ""),
        ("error", 0.1, 0.12, WORSE),
        ("error", 0.1, 0.01, ""),
        ("error", 1e-15, 1e-12, ""),
        ("error", 1e-15, 1e-6, WORSE),
        ("error", 0.1, np.nan, WORSE),
        ("width", 0.1, np.inf, WORSE),
        ("covered, %", 94.0, 88.0, WORSE),
        ("covered, %", 95.0, 100.0, WORSE),
        ("covered, %", 100.0, 93.0, ""),
        ("covered, %", 0.0, 60.0, ""),
        ("found, %", 90.0, 80.0, WORSE),
        ("found, %", 90.0, 100.0, ""),
        ("false, %", 2.0, 10.0, WORSE),
        ("fit, %", 80.0, 78.0, WORSE),
    ],
)
def test_a_metric_is_marked_beyond_its_tolerance(metric, release, now, mark):
    accuracy, time = compared("line", record({metric: release}), record({metric: now}))
    assert (accuracy.mark, time.mark) == (mark, "")


def test_a_metric_that_is_lost_is_marked_and_a_new_one_is_not():
    lost, new, _ = compared("line", record({"error": 0.1}), record({"width": 0.1}))
    assert (lost.mark, new.mark) == (WORSE, "")


@pytest.mark.parametrize(
    ("seconds", "calibration", "ratio", "mark"),
    [(20.0, 0.1, 1.0, ""), (20.0, 0.05, 2.0, SLOWER), (10.0, 0.025, 2.0, SLOWER)],
)
def test_times_allow_for_the_machine(seconds, calibration, ratio, mark):
    (time,) = compared("line", record({}), record({}, seconds, calibration))
    assert (time.time_ratio, time.mark) == (pytest.approx(ratio), mark)


def test_a_line_that_the_release_lacks_is_shown_unmarked():
    text = as_text(compared("new", None, record({"error": 0.25})))
    assert [row.split() for row in text.splitlines()[1:]] == [
        ["new", "error", "0.25"],
        ["seconds", "10"],
    ]


def test_cases_are_pooled():
    cases = [{"error": 0.01, "covered, %": [True] * 3}, {"error": 1.0, "covered, %": False}]
    assert summed_up(cases) == pytest.approx({"error": 0.1, "covered, %": 75.0})


@pytest.mark.parametrize(("error", "mark"), [(ValueError, FAILED), (Skipped, "")])
def test_a_line_that_raises_is_reported(error, mark):
    def measure(seed, clock):
        raise error("the reason")

    now = run_line(Line(measure, cases=1, rows=None), first_seed=0)
    (row,) = compared("line", record({"error": 0.1}), now)
    assert row.mark == mark
    assert "the reason" in row.remark


def test_each_stored_line_still_has_its_cases_and_metrics():
    for name, stored in json.loads(STORED.read_text(encoding="utf-8"))["lines"].items():
        assert LINES[name].cases == stored["cases"], name
        assert set(stored["metrics"]) <= set(METRICS), name
