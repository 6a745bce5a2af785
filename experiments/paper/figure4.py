"""Figure 4: error (59) against the round, for 15 systems of Section 3.3.

python -m experiments.paper.figure4 [--variant NAME]... [--quick | --redraw]
"""

import time
from contextlib import closing
from functools import partial
from pathlib import Path

import click
import pandas as pd
from tqdm import tqdm

import sysid
from experiments.pictures import save
from sysid.common.files import write_csv
from sysid.studies.sweep.local import run_locally
from sysid.views.style import BLUE, GREY, new_figure, tidy

ROOT = Path(__file__).resolve().parents[2]
TARGET = 1e-6
MAX_ROUNDS = 100
FULL = {"size": {"n": 16, "m": 14, "steps": 801}, "systems": 15}
QUICK = {"size": {"n": 4, "m": 3, "steps": 101}, "systems": 3}
VARIANTS = {
    "balanced": {"momentum": 0.0},
    "plain": {"momentum": 0.0, "balanced": False},
    "extrapolated": {"momentum": 0.6},
}
TITLES = {
    "balanced": "Balanced penalty",
    "plain": "Plain trace penalty, as printed",
    "extrapolated": "Balanced, with extrapolation",
}
COLUMNS = ["variant", "seed", "round", "error", "status", "cpu_seconds"]


def trace(size, relaxation, seed):
    """The rounds alone on one system. Its status and processor time stand in every row."""
    case = sysid.lqr_case(**size, every=4, seed=seed)
    began = time.process_time()
    fit = sysid.identify(case.log, offset=False, refine=False, relaxation=relaxation)
    seconds = round(time.process_time() - began, 2)
    if not fit.history.sizes["round"]:
        fail(f"Seed {seed}: {' '.join(fit.warnings)}")
    models = map(sysid.Model, fit.history.A.values, fit.history.B.values)
    errors = [float(f"{sysid.model_error(model, case.truth):.6g}") for model in models]
    rows = {"round": fit.history["round"].values, "error": errors}
    return pd.DataFrame(rows).assign(seed=seed, status=fit.status.value, cpu_seconds=seconds)


def fail(reason):
    raise click.ClickException(reason)


def solve(variant, study, max_rounds, unfinished, workers):
    """Each finished system is kept in `unfinished`, and a later run starts from there."""
    traces = [pd.read_csv(unfinished)] if unfinished.exists() else []
    seeds = sorted(set(range(study["systems"])).difference(*(each.seed for each in traces)))
    relaxation = sysid.Parabolic(**VARIANTS[variant], max_rounds=max_rounds)
    work = partial(trace, study["size"], relaxation)
    counts = {"total": study["systems"], "initial": study["systems"] - len(seeds)}
    with closing(run_locally(work, seeds, workers=workers, failure=fail)) as finished:
        for _, one in tqdm(finished, desc=variant, unit="system", **counts):
            traces.append(one)
            write_csv(unfinished, pd.concat(traces))
    return pd.concat(traces).assign(variant=variant).sort_values(["seed", "round"])[COLUMNS]


def by_system(traces):
    """A row for each system: where it ended, and its first round under the target."""
    ends = traces.groupby("seed").last()
    return ends.assign(needed=traces[traces.error < TARGET].groupby("seed")["round"].min())


def draw(table):
    variants = [name for name in VARIANTS if name in set(table.variant)]
    figure = new_figure(0.8 + 3.6 * len(variants), 4)
    panels = figure.subplots(1, len(variants), sharex=True, sharey=True, squeeze=False)[0]
    for axes, variant in zip(panels, variants, strict=True):
        traces = table[table.variant == variant]
        for _, system in traces.groupby("seed"):
            axes.semilogy(system["round"], system.error, color=BLUE, alpha=0.6, linewidth=1)
        ends = by_system(traces)
        tally = f"{(ends.error < TARGET).sum()} of {len(ends)} systems reach $10^{{-6}}$"
        axes.axhline(TARGET, color=GREY, linestyle="--", linewidth=0.8)
        axes.set_title(f"{TITLES[variant]}\n{tally}", fontsize=11)
        axes.set(xlabel="round", xlim=(0, table["round"].max() + 1))
        axes.xaxis.get_major_locator().set_params(integer=True)
        tidy(axes)
    panels[0].set_ylabel("error (59)")
    return figure


def report(table):
    for variant, traces in table.groupby("variant", sort=False):
        ends = by_system(traces)
        reached = ends.needed[ends.error < TARGET]
        when = f" in {reached.min():.0f} to {reached.max():.0f} rounds" if len(reached) else ""
        click.echo(
            f"{variant}: {len(reached)} of {len(ends)} reach {TARGET:g}{when}; last errors "
            f"{ends.error.min():.2g} to {ends.error.max():.2g}; {len(traces)} rounds in "
            f"{ends.cpu_seconds.sum():.0f} processor seconds"
        )


@click.command(help=__doc__.splitlines()[0])
@click.option(
    "--variant",
    "variants",
    multiple=True,
    type=click.Choice([*VARIANTS, "all"]),
    help="A panel to solve anew; the others come from the saved data.  [default: balanced]",
)
@click.option("--quick", is_flag=True, help="Three small systems, saved as figure4-quick.*.")
@click.option("--redraw", is_flag=True, help="Only draw the saved data.")
@click.option("--workers", type=click.IntRange(1), help="Processes.  [default: one a core]")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="Folder of the data and pictures.  [default: figures/paper, or build with --quick]",
)
def main(variants, quick, redraw, workers, out):
    study, stem = (QUICK, "figure4-quick") if quick else (FULL, "figure4")
    folder = out or ROOT / ("build" if quick else "figures/paper")
    workers = workers or (1 if quick else None)
    data = folder / f"{stem}.csv"
    variants = variants or ["all" if quick else "balanced"]
    wanted = [name for name in VARIANTS if {name, "all"} & set(variants) and not redraw]
    if redraw and not data.exists():
        fail(f"There is no {data} to draw. Run without --redraw first.")
    panels = dict(list(pd.read_csv(data).groupby("variant", sort=False))) if data.exists() else {}

    began = time.perf_counter()
    for variant in wanted:
        if variant == "plain" and "balanced" not in panels:
            fail("The plain penalty runs as many rounds as the balanced one: solve that first.")
        max_rounds = int(panels["balanced"]["round"].max()) if variant == "plain" else MAX_ROUNDS
        unfinished = folder / f"{stem}-{variant}.unfinished.csv"
        panels[variant] = solve(variant, study, max_rounds, unfinished, workers)
        write_csv(data, pd.concat(panels.values()))
        unfinished.unlink()

    table = pd.concat(panels.values())
    save(draw(table), folder / stem)
    report(table)
    click.echo(f"Wrote {folder / stem}.png and .svg in {time.perf_counter() - began:.0f} s")
    if "balanced" in panels and not (by_system(panels["balanced"]).error < TARGET).all():
        fail(f"Not every system reached {TARGET:g} with the balanced penalty.")


if __name__ == "__main__":
    main()
