"""Today's code beside the first release, and a large fit beside its flop bound."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np

import sysid
from experiments.benchmark.measure import in_fresh_process, open_loop_case, timed
from experiments.benchmark.speed import syrk_rate
from sysid.likelihood.derivatives import Derivatives

RELEASE = "14a0089"
ROOT = Path(__file__).parents[2]

# Either version runs this, so it uses only released names.
WORKER = """
import json, re, sys, time
import numpy as np
import sysid
sysid.identify(sysid.lqr_case(n=2, m=1, steps=101, sensor_noise=0.01).log)
for line in sys.stdin:
    case = np.load(line.strip())
    began = time.process_time()
    fit = sysid.identify(sysid.Log(case["states"], case["inputs"]))
    seconds = time.process_time() - began
    error = sysid.model_error(fit.model, sysid.Model(case["A"], case["B"]))
    peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024 / 1e9
    print(json.dumps([seconds, error, peak]), flush=True)
"""


def _rounded(case, digits):
    log = sysid.Log(case.log.states.round(digits), case.log.inputs.round(digits))
    return sysid.Case(log, case.truth, case.states)


def _lqr(seed, **noise):
    return sysid.lqr_case(n=4, m=2, ratio=0.25, pattern="cells", seed=seed, **noise)


# How to make a case from its seed, how many, and whether the release is given it too.
CASES = {
    "n=1, 500 rows": (lambda seed: open_loop_case(1, 1, 500, seed), 20, True),
    "n=3, 800 rows": (lambda seed: open_loop_case(3, 2, 800, seed), 20, True),
    "n=8, 600 rows": (lambda seed: open_loop_case(8, 4, 600, seed), 6, True),
    "LQR, n=4, both noises": (lambda s: _lqr(s, sensor_noise=0.01, process_noise=0.01), 10, True),
    "the paper's case": (lambda seed: sysid.lqr_case(seed=seed), 5, True),
    "the paper's case to 4 decimals": (
        lambda seed: _rounded(sysid.lqr_case(seed=seed), 4),
        2,
        True,
    ),
    "n=16, 2,000 rows": (lambda seed: open_loop_case(16, 8, 2000, seed), 2, True),
    "n=24, 2,000 rows": (lambda seed: open_loop_case(24, 12, 2000, seed), 1, True),
    "clean LQR, n=32": (lambda seed: sysid.lqr_case(n=32, m=28, steps=3201, seed=seed), 1, True),
    "n=50, 4,000 rows": (lambda seed: open_loop_case(50, 25, 4000, seed), 1, False),
    "clean LQR, n=64": (lambda seed: sysid.lqr_case(n=64, m=56, steps=3201, seed=seed), 1, False),
}


@contextmanager
def _worker(folder):
    """A function that fits a saved case with the package in that folder."""
    environment = os.environ | {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", WORKER], cwd=folder, env=environment, **pipes
    ) as process:

        def fit(path):
            print(path, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield fit


def side_by_side():
    """The two take turns on each case, so that they meet the same load."""
    archive = subprocess.run(
        ["git", "archive", RELEASE, "sysid"], cwd=ROOT, capture_output=True, check=True
    )
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        path = Path(folder) / "case.npz"
        with _worker(ROOT) as today, _worker(folder) as released:
            for name, (make, count, both) in CASES.items():
                found = []
                for case in map(make, range(count)):
                    np.savez(
                        path,
                        states=case.log.states,
                        inputs=case.log.inputs,
                        A=case.truth.A,
                        B=case.truth.B,
                    )
                    found.append([today(path), released(path) if both else [np.nan] * 3])
                (seconds, error, _), (old_seconds, old_error, _) = np.mean(found, axis=0)
                yield {
                    "case": name,
                    "systems": count,
                    "mean s": seconds,
                    "release s": old_seconds,
                    "times faster": old_seconds / seconds,
                    "mean error": error,
                    "release's": old_error,
                    "peak GB so far": found[-1][0][2],
                }


def _profile(n, rows):
    spent = {"__init__": [], "_held_gram": []}

    def clocked(name):
        method = getattr(Derivatives, name)

        def call(*args, **options):
            result, seconds = timed(method, *args, **options)
            spent[name].append(seconds)
            return result

        return mock.patch.object(Derivatives, name, call)

    log = open_loop_case(n, n // 2, rows, seed=0).log
    with clocked("__init__"), clocked("_held_gram"):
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
        "information s": sum(spent["_held_gram"]),
        "information / flop bound": sum(spent["_held_gram"][:2])
        / ((samples * sizes**2 + 2 * n * n * rows * sizes).sum() / rate),
    }


def against_flops():
    """A pass needs five n × n products a row, and the information two Gram matrices."""
    yield from (
        in_fresh_process(_profile, n, rows)[0] for n, rows in ((16, 2000), (24, 2000), (50, 4000))
    )
