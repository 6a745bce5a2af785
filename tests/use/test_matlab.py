import struct

import numpy as np
from scipy.io import loadmat

import sysid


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
