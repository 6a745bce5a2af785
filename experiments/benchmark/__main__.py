"""Run the benchmark, print its tables as Markdown, and keep them in figures/benchmark/."""

import json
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


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(list(SECTIONS)))
@click.option("--out", type=Path, default=Path(__file__).parents[2] / "figures" / "benchmark")
def main(sections, out):
    """Measure these SECTIONS, or all. Times are CPU seconds on one thread."""
    path = out / "benchmark.json"
    out.mkdir(parents=True, exist_ok=True)
    sysid.identify(sysid.lqr_case(n=2, m=1, steps=101, sensor_noise=0.01).log)  # compile first
    for name in sections or SECTIONS:
        if (
            SECTIONS[name].__module__ in (real_logs.__name__, plants.__name__)
            and not real_logs.available()
        ):
            click.echo(f"Skipping {name}: set SYSID_DATA to the folder of reference data.")
            continue
        with threadpool_limits(1):
            rows = list(SECTIONS[name]())
        click.echo(f"\n## {name}\n\n{markdown(rows)}")
        results = (json.loads(path.read_text()) if path.exists() else {}) | {name: rows}
        with atomic_write(path) as temporary:
            temporary.write_text(json.dumps(results, indent=1) + "\n")
        if name in ("rows", "states") and {"rows", "states"} <= set(results):
            scale.plot(results["rows"], results["states"], out / "benchmark-scale.png")
        if name == "glitches":
            glitches.plot(rows, out / "glitches.png")


if __name__ == "__main__":
    main()
