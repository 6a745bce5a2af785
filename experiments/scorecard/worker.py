"""Running a line, in a process that has the `sysid` of the tree under test."""

import importlib
import time
import traceback
from contextlib import suppress

import numpy as np

from experiments.scorecard.metrics import summed_up
from experiments.scorecard.registry import LINES, Skipped
from experiments.scorecard.timing import Clock, calibration
from experiments.trees import import_sysid


def load_lines(tree):
    sysid = import_sysid(tree)
    importlib.import_module("experiments.scorecard.lines")
    return sysid


def prepare(tree):
    """Spend the time of the imports before any line is timed."""
    sysid = load_lines(tree)
    with suppress(Exception):  # the lines that it concerns will report it
        log = sysid.lqr_case(n=2, m=1, steps=101, sensor_noise=0.01).log
        fit = sysid.identify(log, auto=False)
        sysid.validate(fit, log)
        fit.step_table()
        fit.forecast(log.inputs[:2])


def run_line(line, first_seed, most_cases=None):
    """The line's record. What it raises is recorded too."""
    began, clock = time.process_time(), Clock()
    count = min(line.cases, most_cases or line.cases)
    passes = calibration()
    try:
        metrics = summed_up([line.measure(first_seed + k, clock) for k in range(count)])
    except Skipped as reason:
        return {"skipped": str(reason)}
    except Exception as error:
        traceback.print_exc()
        return {"failed": f"{type(error).__name__}: {error}"}
    passes += calibration()
    record = {
        "cases": count,
        "metrics": metrics,
        "seconds": clock.seconds,
        "calibration": float(np.median(passes)),
        "seconds in all": time.process_time() - began,
    }
    if line.rows:
        record["rows"] = line.rows * count
    return record


def run_named(name, first_seed, most_cases):
    return run_line(LINES[name], first_seed, most_cases)
