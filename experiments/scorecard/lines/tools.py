"""Sweeps, reading, and the QCQP solver."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import sysid
from experiments.scorecard.lines.uses import TRAINING, trained
from experiments.scorecard.plants import open_loop, thinned
from experiments.scorecard.registry import line


@line(cases=3)
def sweep(seed, clock):
    """A fit of 2 states, at 3 ratios and 4 seeds."""
    fit = trained(open_loop(seed, 2, 1, TRAINING))
    seeds = list(range(seed, seed + 4))
    with clock:
        result = sysid.sweep(fit, ratios=[0.1, 0.25, 0.5], seeds=seeds, workers=1, progress=False)
    return {"error": result["error"].to_numpy()}


@line(cases=2)
def read_csv(seed, clock):
    """A million rows with ISO stamps and gaps. The error is the share of cells read wrongly."""
    rng, rows = np.random.default_rng(seed), 1_000_000
    values = rng.normal(20, 5, (rows, 4)).round(3)
    values[1:-1, :2] = thinned(rng, values[1:-1, :2], 0.5)
    stamps = pd.date_range("2024-04-14", periods=rows, freq="s", name="time")
    table = pd.DataFrame(values, stamps, ["x1", "x2", "u1", "u2"])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        table.to_csv(path)
        with clock:
            log = sysid.read_log(path, states=["x1", "x2"], inputs=["u1", "u2"], time="time")
    right = np.isclose(np.hstack([log.states, log.inputs]), values, rtol=1e-12, equal_nan=True)
    return {"error": 1 - right.mean()}


@line(cases=12)
def qcqp(seed, clock):
    """An indefinite objective of 30 variables in a box, with 5 indefinite constraints."""
    rng, n = np.random.default_rng(seed), 30

    def quadratic(constant):
        return rng.standard_normal((n, n)) / n, rng.standard_normal(n) / n, constant

    constraints = [quadratic(-0.1) for _ in range(5)]
    problem = sysid.qcqp.QCQP(quadratic(0.0), inequalities=constraints, lower=-1, upper=1)
    with clock:
        result = sysid.qcqp.solve(problem, time_limit=300)
    return {
        "objective": problem.objective(result.Y),
        "gap to the bound": result.objective - result.bound,
        "success, %": problem.violation(result.Y) <= 1e-6,
    }
