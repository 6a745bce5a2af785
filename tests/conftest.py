import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import sysid

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of outside data: QPLIB instances, measured logs and known answers."""
    folder = os.environ.get("SYSID_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set SYSID_DATA to the folder of reference data")
    return Path(folder)


class Plants:
    """Seeded open-loop systems, and the ways in which their logs are thinned."""

    @staticmethod
    def run(n=3, m=2, steps=400, *, seed=0, sensor=0.0, process=0.0, inputs=None, truth=None):
        """The true model, its noisy states at every step, and its inputs."""
        rng = np.random.default_rng(seed)
        A = rng.standard_normal((n, n))
        A = 0.4 * np.eye(n) + 0.5 * A / np.abs(np.linalg.eigvals(A)).max()
        truth = truth or sysid.Model(A, rng.standard_normal((n, m)), rng.standard_normal(n))
        n, m = truth.B.shape
        u = rng.standard_normal((steps, m)) if inputs is None else inputs
        drive = u @ truth.B.T + process * rng.standard_normal((len(u), n))
        x = sysid.Model(truth.A, np.eye(n), truth.offset).simulate(drive, rng.standard_normal(n))
        return truth, x + sensor * rng.standard_normal(x.shape), u

    @staticmethod
    def every(k, x):
        return np.where(np.arange(len(x))[:, None] % k == 0, x, np.nan)

    @staticmethod
    def cells(share, x, seed=0):
        return np.where(np.random.default_rng(seed).random(x.shape) < share, x, np.nan)


@pytest.fixture(scope="session")
def plants():
    return Plants
