"""Print the accuracy and time of each feature, beside a stored run of the release."""

import argparse
import json
import multiprocessing
import os
import platform
import sys
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from pathlib import Path

from experiments.scorecard import table, worker
from experiments.scorecard.registry import FIRST_SEED, LINES

ROOT = Path(__file__).parents[2]
STORED = ROOT / "figures" / "scorecard" / "b994bd0.json"
PRESENT = ROOT / "build" / "scorecard.json"
THREADS = ("SYSID_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def command_line():
    parser = argparse.ArgumentParser(prog="python -m experiments.scorecard", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="the lines to run; by default all")
    parser.add_argument("--list", action="store_true", help="name the lines, and run none")
    parser.add_argument("--workers", type=int, default=1, help="lines to run at once")
    parser.add_argument("--tree", type=Path, default=ROOT, help="the source to measure")
    parser.add_argument("--store", action="store_true", help="keep this run as the release's")
    parser.add_argument("--seed", type=int, default=FIRST_SEED, help="another first seed")
    parser.add_argument("--cases", type=int, help="at most so many for each line")
    return parser


def read_records(path):
    if not path.exists():
        return {}
    return json.loads(path.read_text(encoding="utf-8"))["lines"]


def write_records(path, records):
    machine = f"{platform.system()} {platform.machine()}, Python {platform.python_version()}"
    path.parent.mkdir(parents=True, exist_ok=True)
    text = json.dumps({"machine": machine, "lines": records}, indent=1)
    path.write_text(text + "\n", encoding="utf-8")


def run_lines(names, asked):
    """Yields each name with its record, as it finishes."""
    os.environ.update(dict.fromkeys(THREADS, "1"))
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(asked.workers, context, worker.prepare, (asked.tree,))
    try:
        running = {
            pool.submit(worker.run_named, name, asked.seed, asked.cases): name for name in names
        }
        for done in as_completed(running):
            try:
                record = done.result()
            except BrokenExecutor:
                record = {"failed": "a worker's process died"}
            yield running[done], record
    finally:
        pool.shutdown(cancel_futures=True)


def main():
    parser = command_line()
    asked = parser.parse_args()
    worker.load_lines(asked.tree)
    if asked.list:
        for name, line in LINES.items():
            print(f"{name:24}{line.cases:3} × {' '.join(line.measure.__doc__.split())}")
        return 0
    names = list(dict.fromkeys(asked.names or LINES))
    unknown = [name for name in names if name not in LINES]
    if unknown:
        parser.error(f"No line is named {', '.join(unknown)}. See --list.")
    if asked.workers < 1 or (asked.cases is not None and asked.cases < 1):
        parser.error("--workers and --cases must be at least 1.")
    same_cases = asked.seed == FIRST_SEED and asked.cases is None
    if asked.store and (not same_cases or asked.tree == ROOT):
        parser.error("--store needs the release's --tree, and takes neither --seed nor --cases.")

    stored = read_records(STORED)
    # The longest go first, so that the workers finish together.
    order = sorted(names, key=lambda name: -stored.get(name, {}).get("seconds in all", 0))
    records = {}
    for name, record in run_lines(order, asked):
        records[name] = record
        write_records(PRESENT, records)
        print(f"{len(records)}/{len(names)} {name}", file=sys.stderr)

    release = stored if same_cases else {}
    rows = [row for name in names for row in table.compared(name, release.get(name), records[name])]
    marked = list(dict.fromkeys(row.feature for row in rows if row.mark))
    minutes = sum(record.get("seconds in all", 0) for record in records.values()) / 60
    print(table.as_text(rows))
    print(f"\n{minutes:.1f} processor minutes. Marked: {', '.join(marked) or 'none'}.")
    if asked.store:
        kept = stored | {name: record for name, record in records.items() if "metrics" in record}
        write_records(STORED, {name: kept[name] for name in LINES if name in kept})
    return 1 if marked else 0


if __name__ == "__main__":
    sys.exit(main())
