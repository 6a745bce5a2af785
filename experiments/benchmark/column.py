"""Wood and Berry's distillation column, whose four paths each have their own dead time."""

import numpy as np
from scipy.signal import lfilter

import sysid
from experiments.benchmark.measure import timed

FIRST_SEED = 52000  # the estimator was developed on other seeds
WOOD_BERRY = {  # by sensor and input, in minutes
    "gain": np.array([[12.8, -18.9], [6.6, -19.4]]),
    "time_constant": np.array([[16.7, 21.0], [10.9, 14.4]]),
    "dead_time": np.array([[1.0, 3.0], [7.0, 3.0]]),
}
NAMES = {"state_names": ["top", "bottom"], "input_names": ["reflux", "steam"]}


def through_path(u, gain, time_constant, dead_time):
    """The exact samples of a lag with a dead time in steps, from rest, for a held input."""
    whole, part = divmod(dead_time, 1)
    pole, late = np.exp(-1 / time_constant), np.exp(-(1 - part) / time_constant)
    return gain * lfilter([*np.zeros(int(whole) + 1), 1 - late, late - pole], [1, -pole], u)


def column_samples(seed, rows=600, *, plant=WOOD_BERRY, kept=0.5, disturbance=0.0):
    """The samples and the inputs, from the middle of a test with steps at random times."""
    rng = np.random.default_rng(seed)
    sensors, inputs = plant["gain"].shape
    total = rows + 100
    u = 0.05 * (-1.0) ** np.cumsum(rng.random((total, inputs)) < 1 / 20, axis=0)
    y = lfilter([disturbance], [1, -0.98], rng.standard_normal((total, sensors)), axis=0)
    for k, j in np.ndindex(sensors, inputs):
        y[:, k] += through_path(u[:, j], **{name: plant[name][k, j] for name in plant})
    y += 0.05 * rng.standard_normal(y.shape)
    y[rng.random(y.shape) > kept] = np.nan
    return y[-rows:], u[-rows:]


def column_log(seed, **options):
    y, u = column_samples(seed, **options)
    return sysid.Log(y + np.array([96, 0.5]), u + np.array([1.95, 1.71]), **NAMES)


def wood_berry(count=20, first=FIRST_SEED):
    for name, disturbance in ("none", 0.0), ("slow", 0.01):
        logs = [column_log(seed, disturbance=disturbance) for seed in range(first, first + count)]
        fits = [timed(sysid.identify, log, auto=True, progress=False) for log in logs]
        tables = [fit.step_table() for fit, _ in fits]
        errors = np.abs([table.dead_time - WOOD_BERRY["dead_time"].ravel() for table in tables])
        row = {
            "disturbance": name,
            f"dead times within a step, of {errors.size}": int(np.sum(errors <= 1)),
            "largest error": errors.max(),
        }
        for figure, truth in WOOD_BERRY.items():
            low, high = (np.array([t[figure + end] for t in tables]) for end in ("_low", "_high"))
            covered = (low <= truth.ravel()) & (truth.ravel() <= high)
            row[f"{figure.replace('_', ' ')} covered"] = covered.mean()
        yield row | {"median s": np.median([seconds for _, seconds in fits])}
