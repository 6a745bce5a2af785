"""Lightly damped structures, whose order the plain call must find."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

import sysid
from experiments.benchmark.measure import timed


def structure(seed, modes=10, rows=8000, sensors=3):
    """Shaken by white noise, with 2% of noise on each sensor. Frequencies are radians a step."""
    rng = np.random.default_rng(seed)
    turns = np.linspace(0.15, 2.4, modes) * rng.uniform(0.96, 1.04, modes)
    poles = np.exp(turns * (1j - rng.uniform(0.005, 0.02, modes)))
    A = block_diag(*([[p.real, p.imag], [-p.imag, p.real]] for p in poles))
    B = (rng.uniform(0.5, 1, modes) * np.sqrt(1 - np.abs(poles) ** 2)).repeat(2)[:, None]
    C, D = rng.normal(size=(sensors, 2 * modes)), rng.normal(size=(sensors, 1))
    u = rng.normal(size=(rows, 1))
    y = sysid.Model(A, B, C=C, D=D).outputs(u, np.zeros(2 * modes))
    return sysid.Log(y + 0.02 * y.std(axis=0) * rng.normal(size=y.shape), u), turns


def found(fit, frequencies):
    """How many of them a pole meets within 1%."""
    fitted = np.abs(np.log(fit.model.poles + 0j)) / fit.model.dt
    return int(sum(np.abs(fitted / frequency - 1).min() < 0.01 for frequency in frequencies))


def without_the_order():
    folder = Path(os.environ["SYSID_DATA"]) / "modal"
    frame = sysid.Log(pd.read_csv(folder / "steel-frame.csv"), dt=1 / 32)
    published = 2 * np.pi * np.array(json.loads((folder / "answers.json").read_text())["hz"])
    logs = {f"simulated, seed {seed}": structure(seed) for seed in range(3)}
    for name, (log, frequencies) in (logs | {"steel frame": (frame, published)}).items():
        fit, seconds = timed(sysid.identify, log)
        yield {
            "log": name,
            "modes": len(frequencies),
            "within 1%": found(fit, frequencies),
            "states": len(fit.model.A),
            "status": str(fit.status),
            "seconds": seconds,
        }
