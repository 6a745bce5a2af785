"""What the QPLIB experiments share: the instances, and result files that fill up piece by piece."""

import os
import time
from pathlib import Path

import click
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from experiments.results import save
from sysid import qcqp

FIGURES = Path(__file__).parents[2] / "figures" / "qplib"
TRACES = FIGURES / "qplib-traces.csv"
# The best known objective of each, from its source. Those of 0 ask only for a feasible point.
WIDER = {
    "phase-10": 0.0,
    "sensors-50": 0.0,
    "sensors-200": 0.0,
    "power-flow-30": 8208.515,
    "power-flow-118": 97213.61,
    "QPLIB_3385": 586.68,
    "QPLIB_3871": 197.3339,
    "pooling-adhya1": -549.80305,
    "packing-10": 0.177476,
}


def folder():
    if not os.environ.get("SYSID_DATA"):
        raise click.UsageError("Set SYSID_DATA to the folder that holds qplib/.")
    return Path(os.environ["SYSID_DATA"]) / "qplib"


def instances(names):
    """(name, problem, the paper's row) for these instances, or all, on one thread."""
    published = pd.read_csv(folder() / "published.csv", dtype={"instance": str}, index_col=0)
    if unknown := set(names) - set(published.index):
        raise click.UsageError(f"The paper has no instance {', '.join(sorted(unknown))}.")
    warm_up()
    with threadpool_limits(1):
        for name in names or published.index:
            yield name, qcqp.read_qplib(folder() / f"QPLIB_{name}.qplib"), published.loc[name]


def wider_instances(names):
    """(name, problem, best known objective) for these, or all, each as a minimisation."""
    if unknown := set(names) - set(WIDER):
        raise click.UsageError(f"There is no instance {', '.join(sorted(unknown))}.")
    warm_up()
    with threadpool_limits(1):
        for name in names or WIDER:
            problem = qcqp.read_qplib(folder().with_name("qplib-wider") / f"{name}.qplib")
            yield name, problem._with(maximise=False), problem._sign * WIDER[name]


def warm_up():
    """Keeps imports out of the timings."""
    qcqp.solve(qcqp.QCQP(([[0, 1], [0, 0]], None, 0), lower=-1, upper=1))


def gap(objective, best_known):
    """(52), in percent."""
    return 100 * (objective - best_known) / (abs(best_known) or 1)


def save_trace(name, method, points, ended, best_known):
    """Keep the improvements among the feasible (seconds, objective), and return the last gap."""
    rows, best = [], np.inf
    for seconds, objective in points:
        if gap(objective, best_known) < best - 1e-3:
            rows.append((seconds, gap(objective, best_known)))
            best = rows[-1][1]
    best = min((gap(objective, best_known) for _, objective in points), default=np.inf)
    rows = [
        {"instance": name, "method": method, "seconds": round(seconds, 3), "gap": round(value, 3)}
        for seconds, value in [*rows, (ended, best)]
    ]
    save(TRACES, rows, ("instance", "method"))
    return best


def traced(method, problem, **options):
    """The result, its feasible (seconds, objective) and its whole time, in CPU seconds."""
    began, clock = time.process_time(), time.perf_counter()
    result = method(problem, **options)
    ended = time.process_time() - began
    # The history is in wall-clock time, which includes any wait for a core.
    share = ended / (time.perf_counter() - clock)
    history = result.history.to_dataframe().query("violation <= 1e-6")
    return result, list(zip(share * history.elapsed, history.objective, strict=True)), ended
