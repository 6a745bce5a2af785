"""How near the default comes to `least_error`: python -m experiments.sweeps.limit

Four fits are swept, and the errors of every cell go to figures/sweeps/sweep-limit.csv. If that file
exists, it is only redrawn.
"""

import click
import numpy as np
import pandas as pd
from matplotlib.ticker import NullFormatter

import sysid
from experiments.pictures import save
from experiments.sweeps.figures import FIGURES
from sysid.views.style import COLOURS, INK, new_figure, tidy

STEM = FIGURES / "sweep-limit"
RATIOS = [0.03, 0.06, 0.12, 0.3, 1]
SEEDS = 30
ROWS = 600


def fits():
    """Each with the keywords of its sweep."""
    rng = np.random.default_rng(0)
    A, B = np.array([[0.90, 0.05], [0.08, 0.88]]), np.array([[0.3], [0.0]])
    heater = rng.standard_normal((ROWS // 5, 1)).repeat(5, axis=0)
    drive = heater @ B.T + rng.normal(0, 0.01, (ROWS, 2))
    rooms = sysid.Model(A, np.eye(2)).simulate(drive, [0, 0]) + rng.normal(0, 0.03, (ROWS, 2))
    both = sysid.identify(sysid.Log(rooms, heater))
    looped = sysid.lqr_case(n=3, m=2, steps=ROWS, every=1, sensor_noise=0.01)
    return {
        "two rooms": (both, {}),
        "one sensor thinned": (both, {"thin": "x2"}),
        "one room hidden": (sysid.identify(sysid.Log(rooms[:, 1], heater), hidden=1), {}),
        "unstable, under LQR": (sysid.identify(looped.log), {}),
    }


def solve(workers):
    tables = {
        name: sysid.sweep(fit, ratios=RATIOS, seeds=SEEDS, workers=workers, **options)
        .to_dataframe()
        .filter(["error", "least_error", "status", "seconds"])
        for name, (fit, options) in fits().items()
    }
    pd.concat(tables, names=["case"]).to_csv(STEM.with_suffix(".csv"), float_format="%.5g")


def draw(cells):
    figure = new_figure(7.0, 3.3)
    axes = tidy(figure.subplots())
    axes.axhline(1, color=INK, linestyle="--", linewidth=1)
    by_case = cells.groupby("case", sort=False)
    for (name, case), colour, marker in zip(by_case, COLOURS, "osD^", strict=False):
        rms = nearness(case)["rms"]
        axes.plot(rms.index, rms, color=colour, marker=marker, markersize=4.5, label=name)
    axes.set(xscale="log", yscale="log", xlabel="share of the samples measured")
    axes.set_ylabel(f"error / least error, RMS of {SEEDS} seeds")
    axes.set_xticks(RATIOS, map("{:g}".format, RATIOS))
    low, high = axes.get_ylim()
    ticks = [tick for tick in (0.5, 0.7, 1, 1.4, 2, 3, 5, 10, 20, 50, 100) if tick <= max(high, 2)]
    axes.set_yticks(ticks, map("{:g}".format, ticks))
    axes.set_ylim(min(low, 0.5), max(high, 2))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_formatter(NullFormatter())
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return figure


def nearness(case):
    by_ratio = (case["error"] / case["least_error"]).groupby(case["ratio"])
    return by_ratio.agg(rms=lambda each: np.sqrt(np.mean(each**2)), median="median", worst="max")


@click.command(help=__doc__)
@click.option("--workers", type=int, help="Processes.  [default: one a core]")
def main(workers):
    if not STEM.with_suffix(".csv").exists():
        solve(workers)
    cells = pd.read_csv(STEM.with_suffix(".csv"))
    save(draw(cells), STEM)
    for name, case in cells.groupby("case", sort=False):
        click.echo(f"{name}\n{nearness(case).T.round(2)}")
    click.echo(f"{cells['seconds'].sum():.0f} processor seconds")


if __name__ == "__main__":
    main()
