"""Table 2, with the printed η and with ours: python -m experiments.qplib.rounds [INSTANCE...]"""

import click

from experiments.qplib.data import FIGURES, gap, instances, save_trace, traced
from experiments.results import load, save
from sysid import qcqp
from sysid.qcqp.penalisation.algorithms import TIGHT

RESULTS = FIGURES / "qplib-table2.csv"


@click.command(help=__doc__)
@click.argument("names", nargs=-1)
def main(names):
    for name, problem, paper in instances(names):
        result, points, seconds = traced(qcqp.sequential, problem, eta=paper.eta)
        history = result.history.to_dataframe()
        save_trace(name, "Algorithm 1", points, seconds, paper.best_known)
        searched = qcqp.sequential(problem, max_rounds=1).history.eta.item()
        own = result if searched == paper.eta else qcqp.sequential(problem, eta=searched)
        row = {
            "instance": name,
            "eta": paper.eta,
            "last_eta": history.eta.iloc[-1],
            "status": result.status,
            "i_feas": history.index[history.gap < TIGHT].min(),
            "i_stop": len(history),
            "seconds": round(seconds, 1),
            "objective": result.objective,
            "violation": result.violation,
            "gap": gap(result.objective, paper.best_known),
            "gap_minus_paper": gap(result.objective, paper.best_known) - paper.gap_percent,
            "searched_eta": searched,
            "searched_status": own.status,
            "searched_rounds": own.history.sizes["round"],
            "searched_gap": gap(own.objective, paper.best_known),
        }
        save(RESULTS, [row])
    table = load(RESULTS)
    print(table.to_string(index=False))
    print(table[["gap", "gap_minus_paper", "searched_gap", "seconds"]].describe().to_string())


if __name__ == "__main__":
    main()
