"""What do the parabolic rounds add to a local descent?

python -m experiments.qplib.contribution instances
python -m experiments.qplib.contribution logs
"""

import math
import time
from collections import Counter
from itertools import chain, product

import click
import numpy as np
from threadpoolctl import threadpool_limits

import sysid
from experiments.qplib import data
from experiments.results import load, save
from sysid import qcqp
from sysid.qcqp.local.binaries import LocalSearch
from sysid.qcqp.local.relaxing import Relaxer
from sysid.qcqp.scaling import box_centre

INSTANCES, LOGS = (data.FIGURES / f"rounds-on-{kind}.csv" for kind in ("instances", "logs"))
SIZES = (
    {"n": 2, "m": 1, "steps": 41},
    {"n": 3, "m": 2, "steps": 41},
    {"n": 4, "m": 3, "steps": 81},
)
PATTERNS = ({"every": 1}, {"every": 2}, {"every": 4}, {"ratio": 0.4, "pattern": "cells"})
RECOVERED = 1e-4  # error (59)
ROUNDS_LIMIT = 12.0  # seconds, as in `solve`
EQUAL = 0.01  # percent


def descent(problem, *, rounds):
    """One of `solve`'s descents from its first start, after its rounds or without them."""
    local = LocalSearch(problem)
    start = box_centre(local.narrowed) if problem._start is None else problem._start
    if rounds:
        start = Relaxer(local.narrowed).after_rounds(start, time.perf_counter() + ROUNDS_LIMIT)
    found = local.descend(start)
    return local.sharpen(found.Y, 1e-6).Y if found.converged else found.Y


METHODS = {
    "descent": lambda problem: descent(problem, rounds=False),
    "rounds, descent": lambda problem: descent(problem, rounds=True),
    "sequential": lambda problem: qcqp.sequential(problem).Y,
    "solve": lambda problem: qcqp.solve(problem).Y,
}


def timed(method, problem):
    began = time.process_time()
    Y = METHODS[method](problem)
    return Y, {"method": method, "seconds": round(time.process_time() - began, 3)}


@click.group(help=__doc__)
def main():
    threadpool_limits(1)


@main.command()
def instances():
    """The paper's 26 and the wider ones."""
    papers = ((name, problem, row.best_known) for name, problem, row in data.instances(()))
    for name, problem, best in chain(papers, data.wider_instances(())):
        rows = []
        for method in ("descent", "rounds, descent"):
            Y, row = timed(method, problem)
            gap = data.gap(problem.objective(Y), best) if problem.violation(Y) <= 1e-6 else math.inf
            rows.append({"instance": name, "gap": round(gap, 3)} | row)
        save(INSTANCES, rows)
    table = load(INSTANCES).pivot(index="instance", columns="method")
    gain = (table.gap["descent"] - table.gap["rounds, descent"]).fillna(0)
    verdicts = np.select([gain > EQUAL, gain < -EQUAL], ["better", "worse"], "equal")
    print(table.to_string(), Counter(verdicts.tolist()), sep="\n")


@main.command()
@click.option("--seeds", default=5, show_default=True)
def logs(seeds):
    """Noise-free logs, lifted to (54)."""
    data.warm_up()
    for size, pattern, seed in product(SIZES, PATTERNS, range(seeds)):
        case, rows = sysid.lqr_case(**size, **pattern, seed=seed), []
        key = {
            "n": size["n"],
            "kept": pattern.get("pattern") or f"1 in {pattern['every']}",
            "seed": seed,
        }
        for method in METHODS:
            Y, row = timed(method, sysid.lift(case.log))
            model = sysid.Model(Y[: size["n"]], Y[-size["m"] :].T)
            rows.append(key | row | {"error": sysid.model_error(model, case.truth)})
        save(LOGS, rows, key)
    table = load(LOGS)
    table["recovered"] = table.error <= RECOVERED
    print(table.pivot_table("recovered", "kept", "method", "sum", margins=True).to_string())
    print(table.groupby("method").seconds.median().to_string())


if __name__ == "__main__":
    main()
