"""Run the benchmark, print its tables as Markdown, and keep them in figures/benchmark/."""

import json
import traceback
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from pathlib import Path

import click
import pandas as pd
from threadpoolctl import threadpool_limits

import sysid
from experiments.benchmark import (
    effects,
    glitches,
    hard,
    physical,
    plants,
    reading,
    real_logs,
    release,
    scale,
    speed,
    trust,
)
from sysid.common.files import atomic_write

SECTIONS = {
    "release": release.side_by_side,
    "passes": release.against_flops,
    "round": speed.one_round,
    "paper-case": speed.paper_case,
    "noisy": speed.noisy_logs,
    "rows": scale.many_rows,
    "states": scale.many_states,
    "hard": hard.clean,
    "hard-noisy": hard.noisy,
    "starts": hard.ablation,
    "logs": real_logs.with_gaps,
    "hidden": real_logs.with_hidden_states,
    "plants": plants.at_listed_orders,
    "auto": plants.automatic,
    "effects": effects.stated,
    "effects-found": effects.found,
    "causes": effects.named,
    "glitches": glitches.clean,
    "glitches-16": glitches.papers_size,
    "glitches-noisy": glitches.noisy,
    "coverage": trust.coverage,
    "wrong-noise": trust.wrong_noise,
    "bands": trust.bands,
    "optimum": trust.against_true_start,
    "physical": physical.recovery,
    "physical-speed": physical.against_statsmodels,
    "reading": reading.against_pandas,
    "long-files": reading.long_files,
}


def markdown(rows):
    table = pd.DataFrame(rows).map(lambda cell: f"{cell:.3g}" if isinstance(cell, float) else cell)
    lines = [table.columns, ["---"] * table.shape[1], *table.replace("nan", "").values]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _measured(name):
    sysid.identify(sysid.lqr_case(n=2, m=1, steps=101, sensor_noise=0.01).log)  # compile first
    with threadpool_limits(1):
        return list(SECTIONS[name]())


def _needs_data(name):
    return SECTIONS[name].__module__ in (real_logs.__name__, plants.__name__)


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(list(SECTIONS)))
@click.option("--out", type=Path, default=Path(__file__).parents[2] / "figures" / "benchmark")
@click.option("--jobs", default=2, show_default=True, help="Sections to run at a time.")
def main(sections, out, jobs):
    """Measure these SECTIONS, or all. Times are CPU seconds on one thread."""
    path = out / "benchmark.json"
    out.mkdir(parents=True, exist_ok=True)
    names = list(sections or SECTIONS)
    for name in [] if real_logs.available() else [name for name in names if _needs_data(name)]:
        click.echo(f"Skipping {name}: set SYSID_DATA to the folder of reference data.")
        names.remove(name)
    failed = []
    with ProcessPoolExecutor(jobs, get_context("spawn"), max_tasks_per_child=1) as pool:
        running = {pool.submit(_measured, name): name for name in names}
        for done in as_completed(running):
            name = running[done]
            if error := done.exception():
                traceback.print_exception(error)
                failed.append(name)
                continue
            click.echo(f"\n## {name}\n\n{markdown(done.result())}")
            results = (json.loads(path.read_text()) if path.exists() else {}) | {
                name: done.result()
            }
            with atomic_write(path) as temporary:
                ordered = {name: results[name] for name in SECTIONS if name in results}
                temporary.write_text(json.dumps(ordered, indent=1) + "\n")
            if name == "glitches":
                glitches.plot(done.result(), out / "glitches.png")
    if failed:
        raise click.ClickException(f"These sections failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
