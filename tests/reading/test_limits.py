import tracemalloc
import zipfile

import numpy as np
import pytest

import sysid
from sysid import InputError
from sysid.data import limits


@pytest.mark.parametrize(
    ("size", "message"),
    [
        ((10, 101, 0), "101 states"),
        ((10, 1, 201), "201 inputs"),
        ((1e9, 2, 1), "1,000,000,000 rows.*24 GB"),
        ((1e7, 32, 28), "600,000,000 cells.*4.8 GB"),
    ],
)
def test_refusals_state_the_need(size, message):
    limits.check_size(1_000_000, 32, 28)
    with pytest.raises(InputError, match=message):
        limits.check_size(*size)


def test_one_wild_last_stamp_costs_one_row(read):
    log = read("t,x\n0,1\n1,2\n2,3\n1e300,4\n", time="t")
    assert log.states[:, 0].tolist() == [1, 2, 3]
    assert "line 5" in " ".join(log.notes)


@pytest.mark.parametrize("dt", [1e-8, 1e-320])
def test_a_huge_grid_is_refused_before_it_is_allocated(read, dt):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"limit is 20,000,000.*--dt"):
            read("t,x\n0,1\n1,2\n2,3\n", time="t", dt=dt)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_a_long_file_is_refused_before_it_is_parsed(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 2000)
    with pytest.raises(InputError, match="limit is 2,000"):
        read("x\n" + "1\n" * 1500 + "never reached\n" + "1\n" * 1500)


def test_an_array_is_refused_by_its_declared_shape(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("x.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**10, 2)}
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(InputError, match="160 GB"):
        sysid.read_log(tmp_path / "a.npz", states="x")
