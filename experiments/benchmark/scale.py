"""Cost against the length of the log and against the number of states."""

import io
import json
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

import sysid
from experiments.benchmark.measure import in_fresh_process, open_loop_case, timed
from sysid.cli.main import main


def _from_file_to_report(path, truth):
    out = path.with_name("out")
    words = [
        "identify",
        str(path),
        "--states",
        "x1,x2,x3,x4",
        "--inputs",
        "u1,u2",
        "--out",
        str(out),
    ]
    with redirect_stdout(io.StringIO()):
        seconds = timed(main, words, standalone_mode=False)[1]
    saved = json.loads((out / "model.json").read_text())
    error = sysid.model_error(sysid.Model(saved["A"], saved["B"]), truth)
    return {"seconds": seconds, "error": error, "status": saved["status"]}


def _write_log(path, rows):
    case = open_loop_case(4, 2, rows, seed=0)
    values = np.hstack([case.log.states, case.log.inputs]).round(5)
    table = pd.DataFrame(values, columns=[*case.log.state_names, *case.log.input_names])
    csv.write_csv(pa.Table.from_pandas(table.rename_axis("time").reset_index()), path)
    return case.truth


def _large_system(n):
    case = sysid.lqr_case(n=n, m=7 * n // 8, steps=50 * n + 1)
    fit, seconds = timed(sysid.identify, case.log)
    return {
        "m": 7 * n // 8,
        "rows": 50 * n + 1,
        "seconds": seconds,
        "error": sysid.model_error(fit.model, case.truth),
        "status": str(fit.status),
        "start": fit.start,
    }


def many_rows(lengths=(10**4, 10**5, 10**6, 10**7)):
    before = float("nan")
    for rows in lengths:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "log.csv"
            found, peak = in_fresh_process(_from_file_to_report, path, _write_log(path, rows))
        yield {"rows": rows, **found, "times the last": found["seconds"] / before, "peak GB": peak}
        before = found["seconds"]


def many_states(sizes=(8, 16, 32, 64, 100)):
    for n in sizes:
        found, peak = in_fresh_process(_large_system, n)
        yield {"n": n, **found, "peak GB": peak}


def _noisy_system(n, rows):
    case = open_loop_case(n, n // 2, rows, seed=0)
    fit, seconds = timed(sysid.identify, case.log)
    inside = np.abs(fit.model.A - case.truth.A) < 1.96 * fit.stderr.A
    return {
        "seconds": seconds,
        "error": sysid.model_error(fit.model, case.truth),
        "status": str(fit.status),
        "A covered, %": 100 * inside.mean(),
    }


def noisy_hundred(n=100, rows=4000):
    found, peak = in_fresh_process(_noisy_system, n, rows)
    yield {"n": n, "m": n // 2, "rows": rows, **found, "peak GB": peak}
