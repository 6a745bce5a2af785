"""NetCDF's conventions, and groups in it and in plain HDF5."""

from datetime import datetime

import h5netcdf
import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import sysid

nan = np.nan
X = np.array([1.5, 2.5, 0.5, 3.5])


@pytest.fixture
def netcdf(tmp_path):
    def netcdf(values, dtype="f8", *, time=None, **attrs):
        with h5netcdf.File(tmp_path / "log.nc", "w") as file:
            file.dimensions = {"time": 4}
            file.create_variable("time", ["time"], data=2.0 * np.arange(4)).attrs.update(time or {})
            file.create_variable("x", ["time"], data=np.array(values, dtype)).attrs.update(attrs)
        return tmp_path / "log.nc"

    return netcdf


@pytest.mark.parametrize(
    ("values", "dtype", "attrs"),
    [
        ([1, 9.969209968386869e36, 3, 2], "f8", {}),
        ([1, 9.969209968386869e36, 3, 2], "f4", {}),
        ([1, -2147483647, 3, 2], "i4", {}),
        ([1000, -32767, 3000, 2000], "i2", {"scale_factor": np.float32(0.001)}),
        ([0, 65535, 4, 2], "u2", {"scale_factor": 0.5, "add_offset": 1.0}),
        ([1, 3.5, 3, 2], "f8", {"valid_range": [1.0, 3.0]}),
        ([1, -5, 3, 2], "i4", {"valid_min": 0}),
        ([10, 31, 30, 20], "i2", {"scale_factor": 0.1, "valid_range": np.int16([0, 30])}),
        ([10, 40, 30, 20], "i2", {"scale_factor": 0.1, "valid_max": 3.5}),
        (
            np.uint16([20000, 60001, 60000, 40000]).view("i2"),
            "i2",
            {"_Unsigned": "true", "scale_factor": 5e-5, "valid_range": np.int16([0, -5536])},
        ),
        ([1, -1, 3, 2], "i1", {"_Unsigned": "true", "valid_max": np.int8(-2)}),
        ([1, nan, 3, 2], "f8", {"units": "seconds"}),
    ],
)
def test_unwritten_and_invalid_cells_are_not_measured(netcdf, values, dtype, attrs):
    path = netcdf(values, dtype, **attrs)
    for source in (path, xr.load_dataset(path, engine="h5netcdf", decode_timedelta=False)):
        assert_allclose(sysid.read_log(source, states="x").states[:, 0], [1, nan, 3, 2], rtol=1e-6)


@pytest.mark.parametrize(
    ("time", "dt", "start"),
    [
        ({"units": "hours since 2023-02-28 22:00"}, 7200, datetime(2023, 2, 28, 22)),
        ({"units": "days since 2000-02-27", "calendar": "noleap"}, 172800, 0),
        ({"units": "days since 0001-02-30", "calendar": "360_day"}, 172800, 0),
        ({"units": "minutes"}, 120, 0),
        ({"units": "ms"}, 2, 0),
    ],
)
def test_units_and_calendars_of_time(netcdf, time, dt, start):
    log = sysid.read_log(netcdf(X, time=time), states="x")
    assert (log.dt, log.start, log.states[:, 0].tolist()) == (dt, start, X.tolist())


def test_a_group_of_netcdf(tmp_path):
    dataset = xr.Dataset({"x": ("time", X)}, {"time": [0, 2, 4, 6]})
    dataset.to_netcdf(tmp_path / "log.nc", group="rig/a", engine="h5netcdf")
    log = sysid.read_log(tmp_path / "log.nc", states="x")
    assert (log.dt, log.states[:, 0].tolist()) == (2, X.tolist())


def hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)
    return path


@pytest.mark.parametrize(
    "arrays",
    [
        {"time": [0, 2, 4, 6], "out/x": X, "in/u": -X, "notes/who": "me"},
        {"a/time": [0, 2, 4, 6], "a/x": X, "b/time": [0, 2, 4, 6, 8], "b/u": [*-X, 0]},
        {"a/t": np.arange(9), "a/z": np.ones(9), "b/t": [0, 2, 4, 6], "b/x": X, "b/u": -X},
        {"log": np.rec.fromarrays([[0, 2, 4, 6], X, -X], names="time,x,u")},
        {"rig/time": [f"09:00:0{s}" for s in (0, 2, 4, 6)], "rig/x": X, "rig/u": -X},
        {"x/time": [0, 2, 4, 6], "x/value": X, "u/time": [0, 2, 4, 6], "u/value": -X},
        {"rig/x": X, "rig/u": -X, "rig/dt": 2.0},
    ],
)
def test_arrays_in_groups_of_hdf5(tmp_path, arrays):
    log = sysid.read_log(hdf5(tmp_path / "log.h5", arrays), states="x", inputs="u")
    assert_array_equal(np.hstack([log.states, log.inputs])[:4], np.column_stack([X, -X]))
    assert (log.dt, log.state_names) == (2, ("x",))


def test_groups_with_the_same_arrays_are_runs_unless_one_is_named(tmp_path):
    arrays = {"a/t": [0, 1, 2, 3], "a/x": X, "b/t": [0, 1, 3, 4], "b/x": -X}
    path = hdf5(tmp_path / "log.h5", arrays)
    assert [len(log.states) for log in sysid.read_logs(path, states="x")] == [4, 5]
    assert np.isnan(sysid.read_log(path, states="/b/x").states[2, 0])


def test_a_struct_has_its_own_time(tmp_path):
    structs = {"a": {"t": [0, 1, 2, 3], "x": X}, "b": {"t": [0, 5, 10, 15], "x": -X}}
    scipy.io.savemat(tmp_path / "log.mat", structs)
    assert sysid.read_log(tmp_path / "log.mat", states="b.x").dt == 5
