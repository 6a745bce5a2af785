"""The random closed-loop systems of Section 3.3, and error (59)."""

from dataclasses import dataclass

import numpy as np

from sysid.common.checks import Array, one_of, positive_number, whole_number
from sysid.common.errors import InputError
from sysid.data.limits import check_size
from sysid.data.log import Log
from sysid.data.model import Model
from sysid.studies.patterns import PATTERNS, kept_cells

_DITHER = 0.1


@dataclass(frozen=True, eq=False)
class Case:
    """A simulated log, the model behind it, and its true states at every step."""

    log: Log
    truth: Model
    states: Array
    gain: Array | None = None  # K of u = K x + dither, if a controller ran


def lqr_case(
    *,
    n: int = 16,
    m: int = 14,
    steps: int = 801,
    every: int | None = None,
    ratio: float | None = None,
    pattern: str | None = None,
    process_noise: float = 0.0,
    sensor_noise: float = 0.0,
    seed: int = 0,
) -> Case:
    """A random plant under LQR feedback with dither, logged with gaps.

    `every=k` measures rows 0, k, 2k, … (the default is 4). `ratio` measures that share of the log
    in a `pattern`: "rows" at random (the default), "cells" at random, or "regular". The noises are
    standard deviations. One seed gives one plant and one dither, whatever the pattern and noise.
    """
    n = whole_number("n", n, least=1)
    m = whole_number("m", m, least=1)
    steps = whole_number("steps", steps, least=2)
    check_size(steps, n, m)
    process_noise = positive_number("process_noise", process_noise, or_zero=True)
    sensor_noise = positive_number("sensor_noise", sensor_noise, or_zero=True)
    if ratio is None:
        if pattern not in (None, "regular"):
            raise InputError(f"pattern={pattern!r} needs a ratio: the share of the log to keep.")
        ratio = 1 / whole_number("every", 4 if every is None else every, least=1)
        pattern = "regular"
    elif every is not None:
        raise InputError("Give either every or ratio, not both.")
    pattern = one_of("pattern", pattern or "rows", PATTERNS)

    plant, sampling, process, sensor = np.random.default_rng(
        whole_number("seed", seed, least=0)
    ).spawn(4)
    kept = kept_cells((steps, n), ratio, pattern, sampling)
    A = np.eye(n) + plant.uniform(-0.25, 0.25, (n, n))
    B = plant.standard_normal((n, m))
    x0 = plant.uniform(0.5, 1.5, n)
    dither = _DITHER * plant.standard_normal((steps, m))
    F = _lqr_gain(A, B)

    drive = dither @ B.T + process_noise * process.standard_normal((steps, n))
    states = Model(A + B @ F, np.eye(n)).simulate(drive, x0)
    measured = states + sensor_noise * sensor.standard_normal((steps, n))
    log = Log(np.where(kept, measured, np.nan), states @ F.T + dither)
    return Case(log, Model(A, B), states, F)


def _lqr_gain(A: Array, B: Array) -> Array:
    """F of u = F x, from the Riccati equation (58)."""
    import control

    n, m = B.shape
    try:
        return -control.dlqr(A, B, np.eye(n), np.eye(m), method="scipy")[0]
    except (np.linalg.LinAlgError, ValueError):
        raise InputError(
            f"No LQR controller was found for {n} states with {m} inputs; use more inputs."
        ) from None


def model_error(model: Model, truth: Model) -> float:
    """Error (59): ‖A − A_true‖/n + ‖B − B_true‖/√(nm), in Frobenius norms."""
    if model.B.shape != truth.B.shape:
        raise InputError(
            f"The models differ in size: (states, inputs) is {model.B.shape} and {truth.B.shape}."
        )
    n, m = truth.B.shape
    error_A = np.linalg.norm(model.A - truth.A) / n
    error_B = np.linalg.norm(model.B - truth.B) / np.sqrt(n * m) if m else 0.0
    return float(error_A + error_B)
