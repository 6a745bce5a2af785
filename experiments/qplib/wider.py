"""Larger and harder problems, beside the peers: python -m experiments.qplib.wider [INSTANCE...]"""

import math

import click

from experiments.qplib.data import FIGURES, gap, wider_instances
from experiments.qplib.solve import INSTALLED, PEERS, run
from experiments.results import load, save

RESULTS = FIGURES / "qplib-wider.csv"
REACHED = 0.1  # percent


@click.command(help=__doc__)
@click.argument("names", nargs=-1)
@click.option("--method", "methods", multiple=True, type=click.Choice(["solve", *PEERS]))
@click.option("--seconds", default=10.0, show_default=True, help="Each peer's time limit.")
def main(names, methods, seconds):
    for name, problem, best in wider_instances(names):
        for method in methods or ["solve", *INSTALLED]:
            try:
                points, ended, bound, _ = run(method, problem, seconds)
            except Exception as error:
                if "size-limited" not in str(error):
                    raise
                print(f"{name} is too large for the free licence of {method}.")
                continue
            gaps = [(at, gap(objective, best)) for at, objective in points]
            row = {
                "instance": name,
                "method": method,
                "gap": min((each for _, each in gaps), default=math.inf),
                "reached_at": min((at for at, each in gaps if each <= REACHED), default=math.inf),
                "seconds": ended,
                "bound_gap": -gap(bound, best),
            }
            save(RESULTS, [row], ("instance", "method"))
    print(load(RESULTS).round(2).to_string(index=False))


if __name__ == "__main__":
    main()
