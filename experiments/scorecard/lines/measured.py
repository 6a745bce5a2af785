"""Measured logs: fitted on their first rows, and scored by a free simulation of the rest."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import sysid
from experiments.scorecard.plants import thinned
from experiments.scorecard.registry import Skipped, line

TRAINING_SHARE = 0.6


@dataclass(frozen=True)
class Record:
    file: str
    sensors: list  # columns, counted from 0
    inputs: list
    kept: float = 1.0  # the share of the training samples


RECORDS = (
    Record("plants/robot_arm.dat", [1], [0], kept=0.25),
    Record("plants/ballbeam.dat", [1], [0]),
    Record("plants/CD_player_arm.dat", [2, 3], [0, 1], kept=0.25),
    Record("plants/thermic_res_wall.dat", [2], [0, 1]),
    Record("plants/heating_system.dat", [2], [1], kept=0.25),
    Record("logs/hair-dryer.dat", [1], [0], kept=0.5),
    Record("field/kingstown.csv", [1], [2, 3]),
    Record("field/leaf.csv", [1], [2]),
)


def split(seed):
    """The training log and the scoring log. The seed picks the record, and thins it."""
    folder = os.environ.get("SYSID_DATA")
    if not folder or not Path(folder).is_dir():
        raise Skipped("set SYSID_DATA to the folder of reference data")
    record = RECORDS[seed % len(RECORDS)]
    path = Path(folder) / record.file
    if path.suffix == ".csv":
        table = np.genfromtxt(path, delimiter=",", skip_header=1)
    else:
        table = np.loadtxt(path)
    samples, inputs = table[:, record.sensors], table[:, record.inputs]
    cut = int(TRAINING_SHARE * len(table))
    training = thinned(np.random.default_rng(seed), samples[:cut], record.kept)
    return sysid.Log(training, inputs[:cut]), sysid.Log(samples[cut:], inputs[cut:])


def held_out_scores(seed, clock, **options):
    training, scoring = split(seed)
    with clock:
        fit = sysid.identify(training, progress=False, **options)
    score = sysid.validate(fit, scoring).simulation_fit.mean()
    # One that is worse than the mean counts as the mean, or it would outweigh all the others.
    return {"fit, %": np.fmax(score, 0.0), "success, %": fit.status.success}


@line(cases=len(RECORDS))
def measured_default(seed, clock):
    """Measured plants, with no option given."""
    return held_out_scores(seed, clock)


@line(cases=len(RECORDS))
def measured_auto(seed, clock):
    """Measured plants, with `auto=True`."""
    return held_out_scores(seed, clock, auto=True)
