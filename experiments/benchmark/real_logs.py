"""Measured logs: simulation fit with three quarters of the samples removed, and hidden states."""

import os
from pathlib import Path

import numpy as np

import sysid
from experiments.benchmark import peers
from experiments.benchmark.measure import timed

# The file, how to read it, and the rows to train on (None: train and score on all of them).
LOGS = {
    "tclab": ("tclab.txt", {"states": [4, 5], "inputs": [2, 3], "time": 1}, None),
    "building": ("building.csv", {"states": ["Ti", "Th"], "inputs": ["Ph", "Ta"], "time": 1}, 672),
    "furnace": ("glass-furnace.dat", {"states": [5, 6, 7, 8, 9, 10], "inputs": [2, 3, 4]}, 873),
    "hair dryer": ("hair-dryer.dat", {"states": [2], "inputs": [1]}, 500),
}
BATCH_DRYER = {
    "run": "batch_id",
    "time": "ClockTime",
    "states": ["JacketTemperature", "DryerTemp"],
    "inputs": ["JacketTemperatureSP", "AgitatorSpeed"],
}


def available():
    return folder().is_dir()


def folder():
    return Path(os.environ.get("SYSID_DATA", "")) / "logs"


def split(name, pattern):
    """The training log, thinned to "every K" or to "cells SEED", and the complete scoring log."""
    file, columns, cut = LOGS[name]
    log = sysid.read_log(folder() / file, **columns)
    states = log.states[:cut].copy()
    kind, number = pattern.split()
    if kind == "every":
        states[np.arange(len(states)) % int(number) > 0] = np.nan
    else:
        states[1:][np.random.default_rng(int(number)).random(states[1:].shape) > 0.25] = np.nan
    return sysid.Log(states, log.inputs[:cut]), sysid.Log(log.states[cut:], log.inputs[cut:])


def simulation_fit(model, log):
    """Of a free simulation from the first sample, averaged over the states."""
    x = log.states
    miss = np.linalg.norm(x - model.simulate(log.inputs, x[0]), axis=0)
    return float(np.mean(100 * (1 - miss / np.linalg.norm(x - x.mean(axis=0), axis=0))))


def with_gaps():
    for name in ("tclab", "building", "furnace"):
        for pattern in ("every 4", "cells 0", "cells 3"):
            train, test = split(name, pattern)
            fit, seconds = timed(sysid.identify, train, auto=False)
            rival, rival_seconds = timed(peers.varmax, train)
            yield {
                "log": name,
                "kept": pattern,
                "sysid": simulation_fit(fit.model, test),
                "interpolation": simulation_fit(peers.interpolation(train), test),
                "VARMAX": simulation_fit(rival, test),
                "status": str(fit.status),
                "sysid s": seconds,
                "VARMAX s": rival_seconds,
            }


def with_hidden_states():
    batches = sysid.read_logs(folder() / "batch-dryer.csv", **BATCH_DRYER)
    for name, (train, test), orders in (
        ("building", split("building", "every 1"), range(3)),
        ("hair dryer", split("hair dryer", "every 2"), range(4)),
        (f"batch dryer, {len(batches)} runs", (batches, batches), range(2)),
    ):
        for hidden in orders:
            fit, seconds = timed(sysid.identify, train, hidden=hidden, auto=False)
            check = sysid.validate(fit, test)
            first = np.vstack([log.states for log in check.logs])[:, 0]
            yield {
                "log": name,
                "hidden": hidden,
                "BIC": round(fit.bic),
                "simulation fit": check.simulation_fit.mean(),
                "RMSE of first state": np.sqrt(np.nanmean((check.simulated[:, 0] - first) ** 2)),
                "status": str(fit.status),
                "seconds": seconds,
            }
