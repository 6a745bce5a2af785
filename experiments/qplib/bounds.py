"""Table 1: python -m experiments.qplib.bounds [INSTANCE...]"""

import time

import click

from experiments.qplib.data import FIGURES, gap, instances
from experiments.results import load, save
from sysid import qcqp

RESULTS = FIGURES / "qplib-table1.csv"
RELAXATIONS = ("socp", "parabolic", "pairwise", "sdp")


@click.command(help=__doc__)
@click.argument("names", nargs=-1)
def main(names):
    for name, problem, paper in instances(names):
        rows = []
        for relaxation in RELAXATIONS:
            began = time.process_time()
            found = qcqp.bound(problem, relaxation=relaxation)
            printed = paper.get(f"{relaxation}_bound", float("nan"))
            rows.append(
                {
                    "instance": name,
                    "relaxation": relaxation,
                    "status": found.status,
                    "bound": found.value,
                    "gap": -gap(found.value, paper.best_known),  # (49)
                    "from_paper": 0.0 if found.value == printed else abs(found.value / printed - 1),
                    "seconds": round(time.process_time() - began, 2),
                }
            )
        save(RESULTS, rows)
    table = load(RESULTS)
    print(table.pivot(index="instance", columns="relaxation", values="bound").to_string())
    summary = {"from_paper": "max", "gap": "median", "seconds": "median"}
    print(table.groupby("relaxation").agg(summary).to_string())


if __name__ == "__main__":
    main()
