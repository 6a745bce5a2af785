"""Logs taken under feedback, with the controller in the model and without it."""

import os
from pathlib import Path

import control
import numpy as np

import sysid
from experiments.benchmark import plants, real_logs
from experiments.benchmark.loops import CONTROLLERS, OPEN_INPUTS, loop_case, open_case
from experiments.benchmark.measure import timed

FIRST_SEED = 70000  # the estimator was developed on other seeds
NOISES = {"process_noise": 0.1, "sensor_noise": 0.05}
# The keywords of `lqr_case`, and how many systems.
LQR = {
    "n=4, 801 rows": ({"n": 4, "m": 3}, 10),
    "n=8, 801 rows": ({"n": 8, "m": 7}, 6),
    "n=4, 8,001 rows": ({"n": 4, "m": 3, "steps": 8001}, 4),
    "n=8, 3,201 rows, one in 8": ({"n": 8, "m": 7, "steps": 3201, "every": 8}, 2),
    "n=16, 801 rows": ({"n": 16, "m": 14}, 2),
}


def inside(fit, truth):
    """Whether each entry of A and B lies in its 95% interval."""
    misses = np.hstack([fit.model.A - truth.A, fit.model.B - truth.B])
    return (np.abs(misses) <= 1.96 * np.hstack([fit.stderr.A, fit.stderr.B])).ravel()


def stabilises(model, truth):
    """Whether an LQR that is designed on the model holds the true plant."""
    n, m = model.B.shape
    K = control.dlqr(model.A, model.B, np.eye(n), np.eye(m), method="scipy")[0]
    return bool(np.abs(np.linalg.eigvals(truth.A - truth.B @ K)).max() < 1)


def _both_ways(cases, **options):
    rows = []
    for case in cases:
        fit, seconds = timed(sysid.identify, case.log, auto=False, **options)
        given = sysid.identify(case.log, feedback=False, auto=False, **options)
        errors = [sysid.model_error(one.model, case.truth) for one in (fit, given)]
        rows.append((fit, given, case.truth, *errors, seconds))
    fits, givens, truths, errors, given_errors, seconds = zip(*rows, strict=True)
    return (fits, givens, truths), {
        "systems": len(rows),
        "controller found": sum(fit.controller is not None for fit in fits),
        "converged": sum(fit.status == "converged" for fit in fits),
        "median error": np.median(errors),
        "worst": max(errors),
        "covered, %": 100 * np.mean(np.hstack(list(map(inside, fits, truths)))),
        "median error without": np.median(given_errors),
        "covered without, %": 100 * np.mean(np.hstack(list(map(inside, givens, truths)))),
        "median s": np.median(seconds),
    }


def under_lqr(first=FIRST_SEED):
    for name, (options, count) in LQR.items():
        cases = (sysid.lqr_case(**options, **NOISES, seed=first + k) for k in range(count))
        (fits, givens, truths), row = _both_ways(cases)
        held, held_without = (
            sum(stabilises(fit.model, truth) for fit, truth in zip(some, truths, strict=True))
            for some in (fits, givens)
        )
        yield {"log": name, **row, "LQR holds": held, "holds without": held_without}


def controllers(count=10, first=FIRST_SEED):
    for name, options in CONTROLLERS.items():
        cases = (loop_case(first + k, **options) for k in range(count))
        yield {"controller": name, **_both_ways(cases, delay=options.get("delay"))[1]}


def false_alarms(count=20, first=FIRST_SEED):
    for kind in OPEN_INPUTS:
        found = warned = 0
        seconds = np.zeros(2)
        for case in (open_case(kind, first + k) for k in range(count)):
            fit, taken = timed(sysid.identify, case.log)
            seconds += taken, timed(sysid.identify, case.log, feedback=False)[1]
            found += fit.controller is not None
            warned += any("feedback" in warning for warning in fit.warnings)
        yield {
            "inputs": kind,
            f"controller found, of {count}": found,
            "warned of one": warned,
            "time over feedback=False": seconds[0] / seconds[1],
        }


def measured():
    data = Path(os.environ["SYSID_DATA"])
    batches = sysid.read_logs(data / "logs" / "batch-dryer.csv", **real_logs.BATCH_DRYER)
    table = np.genfromtxt(data / "field" / "dutch-house.csv", delimiter=",", skip_header=1)
    house = [sysid.Log(rows[:, 1:2], rows[:, 2:]) for rows in np.split(table, [1800])]
    for name, (train, test), hidden in (
        ("batch dryer", (batches, batches), 0),
        ("ball and beam", plants.split("ball and beam", 1.0)[:2], 1),
        ("ball and beam, a quarter", plants.split("ball and beam", 0.25)[:2], 1),
        ("Dutch house", house, 0),
    ):
        for feedback in (None, True, False):
            fit = sysid.identify(train, hidden=hidden, feedback=feedback, auto=False)
            yield {
                "log": name,
                "feedback": str(feedback),
                "controller": ", ".join(fit.controller.inputs) if fit.controller else "none",
                "says that none fits": any("linear controller" in text for text in fit.warnings),
                "status": str(fit.status),
                "simulation fit": sysid.validate(fit, test).simulation_fit.mean(),
            }
