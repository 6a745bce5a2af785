import numpy as np
import pytest

import sysid


@pytest.fixture(scope="session")
def names():
    return {
        "state_names": ["<script>alert(1)</script>", "$x^$ \\frac{ 温度"],
        "input_names": ["_=1+\"a\" & 'b' {{7*7}}\x1b[2J"],
    }


@pytest.fixture(scope="session")
def runs(names):
    """Two noisy runs of a stable plant, with half of the cells missing."""
    rng = np.random.default_rng(0)
    plant = sysid.Model([[0.9, 0.1], [0.0, 0.6]], [[0.2], [1.0]], [1.0, 0.0])
    logs = []
    for steps in (120, 80):
        u = rng.normal(size=(steps, 1))
        x = plant.simulate(u, [10.0, 0.0]) + 0.05 * rng.normal(size=(steps, 2))
        logs.append(sysid.Log(np.where(rng.random(x.shape) < 0.5, x, np.nan), u, 2.0, **names))
    return logs


@pytest.fixture(scope="session")
def fit(runs):
    return sysid.identify(runs)


@pytest.fixture(scope="session")
def check(fit, runs):
    return sysid.validate(fit, runs)


@pytest.fixture(scope="session")
def unstable():
    """A fit and a validation of an unstable plant that was logged under feedback."""
    rng = np.random.default_rng(0)
    dither = rng.normal(size=(300, 1))
    x = sysid.Model([[0.5]], [[1.0]]).simulate(dither, [0.0])
    log = sysid.Log(x + 0.01 * rng.normal(size=x.shape), dither - 0.7 * x)
    fit = sysid.identify(log)
    assert fit.model.A[0, 0] == pytest.approx(1.2, abs=0.01)
    return fit, sysid.validate(fit, log)
