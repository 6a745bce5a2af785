"""Run the benchmark, print its tables, and keep them in figures/benchmark/ and in its page."""

import json
import traceback
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from pathlib import Path

import click

from experiments.benchmark import real_logs
from experiments.benchmark.page import FIGURES, PAGE, markdown, with_tables
from experiments.benchmark.sections import ALONE, PICTURES, SECTIONS, measured, needs_data
from sysid.common.files import atomic_write


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(list(SECTIONS)))
@click.option("--out", type=Path, default=FIGURES)
@click.option("--jobs", default=2, show_default=True, help="Sections to run at a time.")
def main(sections, out, jobs):
    """Measure these SECTIONS, or all."""
    path = out / "benchmark.json"
    out.mkdir(parents=True, exist_ok=True)
    names = list(sections or SECTIONS)
    for name in [] if real_logs.available() else [name for name in names if needs_data(name)]:
        click.echo(f"Skipping {name}: set SYSID_DATA to the folder of reference data.")
        names.remove(name)
    failed = _run([name for name in names if name in ALONE], 1, path)
    failed += _run([name for name in names if name not in ALONE], jobs, path)
    if failed:
        raise click.ClickException(f"These sections failed: {', '.join(failed)}.")


def _run(names, jobs, path):
    """Gives the sections that failed."""
    failed = []
    with ProcessPoolExecutor(jobs, get_context("spawn"), max_tasks_per_child=1) as pool:
        running = {pool.submit(measured, name): name for name in names}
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
            if path.parent == FIGURES:
                with atomic_write(PAGE) as temporary:
                    temporary.write_text(with_tables(PAGE.read_text("utf-8"), results), "utf-8")
            if name in PICTURES:
                PICTURES[name](done.result(), path.with_name(f"{name}.png"))
    return failed


if __name__ == "__main__":
    main()
