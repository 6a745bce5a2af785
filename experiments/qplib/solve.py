"""`solve` beside the peers that are installed: python -m experiments.qplib.solve [INSTANCE...]"""

import importlib.util
import math
from functools import partial

import click

from experiments.qplib import peers
from experiments.qplib.data import FIGURES, gap, instances, save_trace, traced
from experiments.results import load, save
from sysid import qcqp

RESULTS = FIGURES / "qplib-solve.csv"
PEERS = {
    "Ipopt": ("casadi", peers.ipopt),
    "Ipopt, restarted": ("casadi", partial(peers.ipopt, restarts=True)),
    "SCIP": ("pyscipopt", peers.scip),
    "Gurobi": ("gurobipy", peers.gurobi),
}
INSTALLED = [name for name, (module, _) in PEERS.items() if importlib.util.find_spec(module)]
PEER_TOLERANCE = 1e-5  # they measure their own 1e-6 on a rescaled problem


def run(method, problem, seconds):
    """The feasible (seconds, objective), the time taken, the bound and the final violation."""
    if method == "solve":
        result, points, ended = traced(qcqp.solve, problem)
        return points, ended, result.bound, result.violation
    found, ended, bound = PEERS[method][1](problem, seconds)
    found = [(at, x) for at, x in found if problem.violation(x) <= PEER_TOLERANCE]
    best = min((x for _, x in found), key=problem.objective, default=None)
    violation = math.nan if best is None else problem.violation(best)
    return [(at, problem.objective(x)) for at, x in found], ended, bound, violation


def summary(table):
    found = table.assign(gap=table.gap.where(table.gap < math.inf))
    return found.groupby("method").agg(
        feasible=("gap", "count"),
        at_best_known=("gap", lambda gaps: (gaps < 0.01).sum()),
        mean_gap=("gap", "mean"),
        worst_gap=("gap", "max"),
        worst_violation=("violation", "max"),
        median_bound_gap=("bound_gap", "median"),
        median_seconds=("seconds", "median"),
        most_seconds=("seconds", "max"),
    )


@click.command(help=__doc__)
@click.argument("names", nargs=-1)
@click.option("--method", "methods", multiple=True, type=click.Choice(["solve", *PEERS]))
@click.option("--seconds", default=5.0, show_default=True, help="Each peer's time limit.")
def main(names, methods, seconds):
    for name, problem, paper in instances(names):
        for method in methods or ["solve", *INSTALLED]:
            points, ended, bound, violation = run(method, problem, seconds)
            row = {
                "instance": name,
                "method": method,
                "gap": save_trace(name, method, points, ended, paper.best_known),
                "bound_gap": -gap(bound, paper.best_known),
                "violation": violation,
                "seconds": round(ended, 2),
            }
            save(RESULTS, [row], ("instance", "method"))
    table = load(RESULTS)
    print(table.pivot(index="instance", columns="method", values="gap").round(2).to_string())
    print(summary(table).to_string())


if __name__ == "__main__":
    main()
