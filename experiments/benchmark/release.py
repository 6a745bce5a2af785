"""Today's code beside the last release, and a large fit beside its flop bound."""

import io
import json
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np

import sysid
from experiments.benchmark import plants, real_logs
from experiments.benchmark.measure import in_fresh_process, open_loop_case, timed
from experiments.benchmark.speed import syrk_rate
from sysid.estimate.derivatives import Derivatives

RELEASE = "db62606"
ROOT = Path(__file__).parents[2]

# Either version runs this, so it uses only released names.
WORKER = """
import json, pickle, sys, time
import sysid
for n in (2, 11):  # so that every loop is compiled
    log = sysid.lqr_case(n=n, m=n - 1, steps=201, every=2, sensor_noise=0.001).log
    sysid.validate(sysid.identify(log), log)
for line in sys.stdin:
    with open(line.strip(), "rb") as file:
        states, inputs, options = pickle.load(file)
    began = time.perf_counter()
    model = sysid.identify(sysid.Log(states, inputs), **options).model
    seconds = time.perf_counter() - began
    fields = {name: getattr(model, name).tolist() for name in "A B C D offset delay".split()}
    print(json.dumps([seconds, fields]), flush=True)
"""


def _rounded(case, digits):
    log = sysid.Log(case.log.states.round(digits), case.log.inputs.round(digits))
    return sysid.Case(log, case.truth, case.states)


def _lqr(seed, **noise):
    return sysid.lqr_case(n=4, m=2, ratio=0.25, pattern="cells", seed=seed, **noise)


# How to make a case from its seed, and how many.
CASES = {
    "n=1, 500 rows": (lambda seed: open_loop_case(1, 1, 500, seed), 20),
    "n=3, 800 rows": (lambda seed: open_loop_case(3, 2, 800, seed), 20),
    "n=8, 600 rows": (lambda seed: open_loop_case(8, 4, 600, seed), 6),
    "LQR, n=4, both noises": (lambda s: _lqr(s, sensor_noise=0.01, process_noise=0.01), 10),
    "the paper's case": (lambda seed: sysid.lqr_case(seed=seed), 5),
    "the paper's case to 4 decimals": (
        lambda seed: _rounded(sysid.lqr_case(seed=seed), 4),
        2,
    ),
    "n=16, 2,000 rows": (lambda seed: open_loop_case(16, 8, 2000, seed), 2),
    "n=24, 2,000 rows": (lambda seed: open_loop_case(24, 12, 2000, seed), 1),
    "clean LQR, n=32": (lambda seed: sysid.lqr_case(n=32, m=28, steps=3201, seed=seed), 1),
    "n=50, 4,000 rows": (lambda seed: open_loop_case(50, 25, 4000, seed), 1),
}


@contextmanager
def _worker(folder, path):
    """A function that gives the seconds and the model of a fit with the package in that folder."""
    environment = os.environ | {"PYTHONPATH": str(folder)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", WORKER], cwd=folder, env=environment, **pipes
    ) as process:

        def fit(log, **options):
            path.write_bytes(pickle.dumps((np.array(log.states), np.array(log.inputs), options)))
            print(path, file=process.stdin, flush=True)
            seconds, fields = json.loads(process.stdout.readline())
            return seconds, sysid.Model(**fields)

        fit(open_loop_case(1, 1, 50, seed=0).log)  # which waits for the compiler
        yield fit


def _row(name, found):
    (seconds, score), (old_seconds, old_score) = np.mean(found, axis=0)
    return {
        "case": name,
        "systems": len(found),
        "mean s": seconds,
        "release s": old_seconds,
        "times faster": old_seconds / seconds,
        "mean error or fit": score,
        "release's": old_score,
    }


def side_by_side():
    """By the clock, with every core free. The two take turns on each case."""
    archive = subprocess.run(
        ["git", "archive", RELEASE, "sysid"], cwd=ROOT, capture_output=True, check=True
    )
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        path = Path(folder) / "case.pickle"
        with _worker(ROOT, path) as today, _worker(folder, path) as released:

            def in_turn(log, score, against, **options):
                fits = [fit(log, **options) for fit in (today, released)]
                return [(seconds, score(model, against)) for seconds, model in fits]

            for name, (make, count) in CASES.items():
                cases = map(make, range(count))
                yield _row(name, [in_turn(c.log, sysid.model_error, c.truth) for c in cases])
            for cells, kept in plants.KEPT.items() if real_logs.available() else ():
                logs = (plants.split(name, kept)[:2] for name in plants.PLANTS)
                options = {"auto": True, "progress": False}
                found = [in_turn(train, plants.score, test, **options) for train, test in logs]
                yield _row(f"`auto` on the real plants, {cells}", found)


def _profile(n, rows):
    spent = {"__init__": [], "_add_held": []}

    def clocked(name):
        method = getattr(Derivatives, name)

        def call(*args, **options):
            result, seconds = timed(method, *args, **options)
            spent[name].append(seconds)
            return result

        return mock.patch.object(Derivatives, name, call)

    sysid.identify(open_loop_case(12, 6, 300, seed=0).log)  # compile first
    log = open_loop_case(n, n // 2, rows, seed=0).log
    with clocked("__init__"), clocked("_add_held"):
        total = timed(sysid.identify, log)[1]
    rate, samples = syrk_rate(), np.isfinite(log.states).sum()
    shaping = n * n + 2 * n
    sizes = np.array([shaping + n * (n // 2 + 1), shaping])
    return {
        "n": n,
        "rows": rows,
        "fit s": total,
        "passes": len(spent["__init__"]),
        "their s": sum(spent["__init__"]),
        "pass / flop bound": np.median(spent["__init__"]) / (10 * n**3 * rows / rate),
        "information s": sum(spent["_add_held"]),
        "information / flop bound": sum(spent["_add_held"][:2])
        / ((samples * sizes**2 + 2 * n * n * rows * sizes).sum() / rate),
    }


def against_flops():
    """A pass needs five n × n products a row, and the information two Gram matrices."""
    yield from (
        in_fresh_process(_profile, n, rows)[0] for n, rows in ((16, 2000), (24, 2000), (50, 4000))
    )
