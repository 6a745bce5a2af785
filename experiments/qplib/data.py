"""What the QPLIB experiments share: the instances, and result files that fill up piece by piece."""

import os
from pathlib import Path

import click
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from experiments.results import save
from sysid import qcqp

FIGURES = Path(__file__).parents[2] / "figures" / "qplib"
TRACES = FIGURES / "qplib-traces.csv"


def folder():
    if not os.environ.get("SYSID_DATA"):
        raise click.UsageError("Set SYSID_DATA to the folder that holds qplib/.")
    return Path(os.environ["SYSID_DATA"]) / "qplib"


def instances(names):
    """(name, problem, the paper's row) for these instances, or all, on one thread."""
    published = pd.read_csv(folder() / "published.csv", dtype={"instance": str}, index_col=0)
    if unknown := set(names) - set(published.index):
        raise click.UsageError(f"The paper has no instance {', '.join(sorted(unknown))}.")
    qcqp.solve(qcqp.QCQP((-np.eye(2), None, 0), lower=0, upper=1))  # keeps imports out of timings
    with threadpool_limits(1):
        for name in names or published.index:
            yield name, qcqp.read_qplib(folder() / f"QPLIB_{name}.qplib"), published.loc[name]


def gap(objective, best_known):
    """(52), in percent."""
    return 100 * (objective - best_known) / abs(best_known)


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


def feasible_points(result):
    history = result.history.to_dataframe().query("violation <= 1e-6")
    return list(zip(history.elapsed, history.objective, strict=True))
