"""Section 3.3's claim, on small systems: which relaxations recover the truth, and at what cost?

python -m experiments.paper.relaxations recovery [SEED...]
python -m experiments.paper.relaxations cost
python -m experiments.paper.relaxations report
"""

import math
import time
from itertools import islice, product
from pathlib import Path

import click
import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import sysid
from experiments.results import load, save
from sysid.qcqp.penalisation.loop import rounds
from sysid.qcqp.penalisation.penalised import PenalisedRelaxation

COLOURS = {"parabolic": "#0072B2", "socp": "#D55E00", "pairwise": "#009E73", "sdp": "#000000"}
PENALTIES = ("plain", "balanced")
SMALL = {"n": 3, "m": 2, "steps": 41}
SIZES = ((3, 2, 41), (4, 3, 81), (6, 5, 161), (8, 7, 401))
RECOVERED = 1e-4  # error (59)
MAX_ROUNDS = 100
FIGURES = Path(__file__).parents[2] / "figures" / "paper"
RECOVERY, COST = FIGURES / "relaxations-recovery.csv", FIGURES / "relaxations-cost.csv"


def errors(case, penalty, relaxation, **options):
    """Each round of Algorithm 1 from A = I and x = 0, with its error (59)."""
    log, (n, m) = case.log, case.truth.B.shape
    if penalty == "balanced":
        # One factor for the states and the inputs leaves A and B as they are.
        size = np.sqrt(n * np.nanmean(log.states**2))
        log = sysid.Log(log.states / size, log.inputs / size)
    problem = sysid.lift(log)
    unknown = problem.shape[0] - n - m
    weights = np.repeat([unknown / n if penalty == "balanced" else 1, 1, 0], [n, unknown, m])
    solver = PenalisedRelaxation(problem, weights=weights, relaxation=relaxation, **options)
    for solved in rounds(solver, problem.start):
        model = sysid.Model(solved.Y[:n], solved.Y[-m:].T)
        yield solved, math.nan if solved.failure else sysid.model_error(model, case.truth)


@click.group(help=__doc__)
def main():
    threadpool_limits(1)


@main.command()
@click.argument("seeds", nargs=-1, type=int)
def recovery(seeds):
    """Run each relaxation with each penalty until it recovers the truth or has no rounds left."""
    for seed, penalty, relaxation in product(seeds or range(8), PENALTIES, COLOURS):
        run = {"seed": seed, "penalty": penalty, "relaxation": relaxation}
        # Clarabel breaks down on some SOCP rounds, which must not count against the relaxation.
        backend = "scs" if relaxation == "socp" else "clarabel"
        trial = errors(sysid.lqr_case(**SMALL, seed=seed), penalty, relaxation, backend=backend)
        rows, seconds = [], 0.0
        for number, (solved, error) in enumerate(islice(trial, MAX_ROUNDS), start=1):
            seconds += solved.seconds
            last = error <= RECOVERED or solved.failure or number == MAX_ROUNDS
            if last or number < 10 or number % 5 == 0:
                rows.append(run | {"round": number, "error": error, "seconds": round(seconds, 2)})
            if last:
                break
        save(RECOVERY, rows, run)


@main.command()
@click.option("--seconds", default=15.0, show_default=True, help="When to give up on a round.")
def cost(seconds):
    """Time the first round, compilation included, on the faster backend as the systems grow."""
    for relaxation in COLOURS:
        backends = ["scs", "clarabel"]
        for n, m, steps in SIZES:
            case, times = sysid.lqr_case(n=n, m=m, steps=steps), {}
            for backend in backends:
                if (relaxation, backend) == ("sdp", "clarabel") and steps > 100:
                    continue  # its memory grows with the fourth power of the order
                began = time.perf_counter()
                trial = errors(
                    case, "balanced", relaxation, backend=backend, deadline=began + seconds
                )
                if not next(trial)[0].failure:
                    times[backend] = round(time.perf_counter() - began, 2)
            fastest = min(times, key=times.get, default="")
            row = {"relaxation": relaxation, "n": n, "steps": steps, "backend": fastest}
            save(COST, [row | {"seconds": times.get(fastest, math.inf)}], ("relaxation", "n"))


@main.command()
def report():
    """Print the tables and draw the figure from the saved results."""
    history = load(RECOVERY)
    ends = history.groupby(["penalty", "relaxation", "seed"]).last()
    recovered = ends.error <= RECOVERED
    table = ends.assign(
        recovered=recovered,
        rounds_if_recovered=ends["round"].where(recovered),
        seconds_a_round=ends.seconds / ends["round"],
    ).groupby(["penalty", "relaxation"])
    medians = table[["rounds_if_recovered", "error", "seconds_a_round", "seconds"]].median()
    print(table.recovered.agg(["sum", "size"]).join(medians).to_string())
    print(load(COST).pivot(index=["n", "steps"], columns="relaxation", values="seconds"))

    figure = Figure(figsize=(11, 5.5), layout="constrained")
    grid = figure.subplots(len(PENALTIES), len(COLOURS), sharex=True, sharey=True)
    for axes, (penalty, relaxation) in zip(grid.flat, product(PENALTIES, COLOURS), strict=True):
        runs = history[(history.penalty == penalty) & (history.relaxation == relaxation)]
        for _, run in runs.groupby("seed"):
            axes.loglog(run["round"], run.error, color=COLOURS[relaxation], linewidth=1)
        axes.axhline(RECOVERED, color="grey", linestyle=":")
        wins = recovered[penalty, relaxation]
        axes.set_title(f"{relaxation}, {penalty}: {wins.sum()} of {len(wins)}", fontsize=10)
    figure.suptitle(
        "Recoveries with n = {n}, m = {m}, {steps} steps, one state in four".format(**SMALL)
    )
    figure.supxlabel("Round")
    figure.supylabel("Error (59)")
    figure.savefig(FIGURES / "relaxations.png", dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    main()
