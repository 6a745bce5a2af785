import struct
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

import sysid
from sysid.data.clock import SECONDS


def test_names_keep_every_letter(plants, tmp_path):
    """Octave reads one unit for each letter that the shape counts, which cuts UTF-8 short."""
    _, x, u = plants.run(n=2, m=1, steps=40)
    fit = sysid.identify(sysid.Log(x, u, state_names=["T (°C)", "温度"], input_names=["𝑄"]))
    fit.to_matlab(path := tmp_path / "model.mat")
    found = loadmat(path, simplify_cells=True)
    assert (found["StateName"].tolist(), found["InputName"]) == (["T (°C)", "温度"], "𝑄")
    assert struct.pack("<II", 17, 12) + "T (°C)".encode("utf-16-le") in path.read_bytes()
    assert struct.pack("<II", 18, 4) + "𝑄".encode("utf-32-le") in path.read_bytes()
    np.testing.assert_array_equal(found["A"], fit.model.A)


@pytest.fixture(scope="module")
def lag(tmp_path_factory):
    """A time constant of 20 s, logged every 5 s in milliseconds since 1970."""
    u = np.random.default_rng(0).normal(size=(40, 1))
    pole = np.exp(-5 / 20)
    x = sysid.Model([[pole]], [[1 - pole]]).simulate(u, [0])
    stamps = 1_700_000_000_000 + 5000 * np.arange(40)
    path = tmp_path_factory.mktemp("lag") / "log.csv"
    pd.DataFrame({"timestamp": stamps, "T": x[:, 0], "Q": u[:, 0]}).to_csv(path, index=False)
    return sysid.identify(sysid.read_log(path, states=["T"], inputs=["Q"]))


def exported(fit, folder):
    fit.to_matlab(folder / "model.mat")
    return loadmat(folder / "model.mat", simplify_cells=True)


def test_the_step_and_the_rates_are_in_the_unit_that_the_file_names(lag, tmp_path):
    found = exported(lag, tmp_path)
    assert (found["Ts"], found["TimeUnit"]) == (5000, "milliseconds")
    assert found["continuous"]["TimeUnit"] == "milliseconds"
    assert found["continuous"]["A"] == pytest.approx(-1 / 20_000)
    assert "parameters" not in found


def test_every_unit_has_matlabs_spelling(lag, tmp_path):
    spelled = []
    for unit in [*SECONDS, None]:
        log = sysid.Log(lag.logs[0].states, lag.logs[0].inputs, time_unit=unit)
        spelled.append(exported(replace(lag, logs=(log,)), tmp_path)["TimeUnit"])
    words = "nanoseconds microseconds milliseconds seconds minutes hours days seconds"
    assert spelled == words.split()
