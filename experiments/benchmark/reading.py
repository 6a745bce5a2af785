"""The cost of `read_log` beside `pandas.read_csv`, which parses no dates and builds no grid."""

import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import sysid
from experiments.benchmark.measure import in_fresh_process, timed

CHANNELS = ["x1", "x2", "u1", "u2"]


def _table(rows, *, decimals=3, stamps=None, kept=1.0):
    rng = np.random.default_rng(0)
    values = rng.normal(20, 5, (rows, len(CHANNELS)))
    values[1:, :2][rng.random((rows - 1, 2)) > kept] = np.nan
    table = pd.DataFrame(values if decimals is None else values.round(decimals), columns=CHANNELS)
    time = 0.5 * np.arange(rows)
    if stamps:
        time = pd.date_range("2024-04-14", periods=rows, freq="s").strftime(stamps)
    table.insert(0, "time", time)
    return table


def _long_table(rows):
    wide = _table(rows // len(CHANNELS), stamps="%Y-%m-%dT%H:%M:%SZ")
    return wide.melt("time", var_name="tag")


# Each kind of file: its table, and the dialect that both writes it and tells pandas how to read it.
KINDS = {
    "3 decimals": (_table, {}),
    "17 digits": (lambda rows: _table(rows, decimals=None), {}),
    "a quarter of the states' cells": (lambda rows: _table(rows, kept=0.25), {}),
    "ISO stamps": (lambda rows: _table(rows, stamps="%Y-%m-%d %H:%M:%S"), {}),
    "day-first stamps, decimal commas": (
        lambda rows: _table(rows, stamps="%d.%m.%Y %H:%M:%S"),
        {"sep": ";", "decimal": ","},
    ),
    "long form": (_long_table, {}),
}


def _read(path):
    return sysid.read_log(path, states=CHANNELS[:2], inputs=CHANNELS[2:])


def against_pandas(rows=10**6):
    for kind, (make, dialect) in KINDS.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "log.csv"
            make(rows).to_csv(path, index=False, **dialect)
            theirs = ours = np.inf
            for _ in range(9):  # In turn, so that other jobs disturb both alike.
                frame, seconds = timed(pd.read_csv, path, **dialect)
                theirs = min(theirs, seconds)
                log, seconds = timed(_read, path)
                ours = min(ours, seconds)
        wide = frame.pivot(index="time", columns="tag", values="value") if "tag" in frame else frame
        same = np.array_equal(np.hstack([log.states, log.inputs]), wide[CHANNELS], equal_nan=True)
        yield {
            "file": kind,
            "pandas": theirs,
            "sysid": ours,
            "ratio": ours / theirs,
            "same bits": same,
        }


def _seconds(path):
    """Those of the reader itself, and those in which the system finds it fresh memory."""
    _read(path)
    before = os.times()
    _read(path)
    after = os.times()
    return {
        "user seconds": after.user - before.user,
        "system seconds": after.system - before.system,
    }


def long_files():
    for rows in (10**6, 3 * 10**6, 10**7):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "log.csv"
            _table(rows).to_csv(path, index=False)
            seconds, peak = in_fresh_process(_seconds, path)
        yield {"rows": rows, **seconds, "peak GB": peak}
