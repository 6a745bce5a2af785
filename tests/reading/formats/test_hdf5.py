"""What an HDF5 file may hold besides plain arrays."""

import io

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sysid
from sysid import InputError

T, X = 2.0 * np.arange(4), np.array([1.5, 2.5, 0.5, 3.5])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.h5"


def assert_is_the_log(source, states="x", x=X):
    log = sysid.read_log(source, states=states)
    assert_array_equal(log.states[:, 0], x)
    assert log.dt == 2
    return log


def add_virtual(path, origin, rows=4):
    layout = h5py.VirtualLayout((4,), float)
    layout[:rows] = h5py.VirtualSource(origin, "raw", (4,))[:rows]
    with h5py.File(path, "a") as file:
        file["t"] = T
        file.create_virtual_dataset("x", layout)


@pytest.mark.parametrize("origin", ["log.h5", "part.h5"])
@pytest.mark.parametrize("rows", [4, 3])
def test_a_virtual_dataset_is_read_as_far_as_it_is_mapped(path, origin, rows):
    with h5py.File(path.with_name(origin), "w") as file:
        file["raw"] = X
    add_virtual(path, "." if origin == path.name else origin, rows)
    assert_is_the_log(path, x=np.where(np.arange(4) < rows, X, np.nan))
    with pytest.raises(InputError, match=r"virtual datasets.*path"):
        sysid.read_log(io.BytesIO(path.read_bytes()), states="x")


@pytest.mark.parametrize("as_netcdf", [False, True])
def test_a_virtual_dataset_without_its_source_is_not_read_as_zeros(path, as_netcdf):
    add_virtual(path, "part.h5")
    if as_netcdf:
        with h5py.File(path, "a") as file:
            file["t"].make_scale()
            file["x"].dims[0].attach_scale(file["t"])
    with pytest.raises(InputError, match=r"'raw' of part\.h5"):
        sysid.read_log(path, states="x")
    with h5py.File(path.with_name("part.h5"), "w") as file:
        file["raw"] = X
    assert_is_the_log(path)


@pytest.mark.parametrize("size", [512, 4096])
def test_a_user_block_comes_first(path, size):
    with h5py.File(path, "w", userblock_size=size) as file:
        file.update(t=T, x=X)
    with open(path, "r+b") as file:
        file.write(b"t,x\n0,1\n1,2\n")
    assert_is_the_log(path)


def test_links_give_more_names_but_no_more_runs(path):
    with h5py.File(path.with_name("part.h5"), "w") as file:
        file["raw"] = 2 * X
    with h5py.File(path, "w") as file:
        file.update({"clock/t": T, "run/x": X, "run/t": h5py.SoftLink("/clock/t")})
        file.update({"latest": h5py.SoftLink("/run"), "run/level": h5py.SoftLink("/run/x")})
        file.update({"run/up": h5py.SoftLink("/"), "lost": h5py.SoftLink("/nowhere")})
        file["run/far"] = h5py.ExternalLink("part.h5", "raw")
    for name in ("x", "level", "latest/x"):
        assert_is_the_log(path, name)
    assert_is_the_log(path, "far", 2 * X)


@pytest.mark.parametrize("shape", [(10**10,), (4, 10**9), (4, 10**5, 10**5)])
def test_a_huge_dataset_matters_only_if_it_is_asked_for(path, shape):
    with h5py.File(path, "w") as file:
        file.update(t=T, x=X)
        file.create_dataset("camera", shape, "u1", chunks=True)
    assert "'camera'" in " ".join(assert_is_the_log(path).notes)
    with pytest.raises(InputError, match="limit is"):
        sysid.read_log(path, states="camera")


@pytest.mark.parametrize("packed", ["spare", "x", "t"])
def test_a_missing_filter_matters_only_for_what_is_needed(path, packed):
    with h5py.File(path, "w") as file:
        file.update({name: array for name, array in {"t": T, "x": X}.items() if name != packed})
        dataset = file.create_dataset(
            packed, (4,), float, compression=32015, allow_unknown_filter=True
        )
        dataset.id.write_direct_chunk((0,), b"packed")
    if packed == "spare":
        assert "'spare'" in " ".join(assert_is_the_log(path).notes)
    else:
        with pytest.raises(InputError, match=f"'{packed}'.*filter 32015.*h5repack"):
            sysid.read_log(path, states="x")


@pytest.mark.parametrize(("rows", "fill"), [(2, 0), (3, -1)])
@pytest.mark.parametrize("kind", ["f8", "i4"])
def test_what_was_never_written_is_not_measured(path, rows, fill, kind):
    with h5py.File(path, "w") as file:
        file["t"] = T
        file.create_dataset("x", (4,), kind, chunks=(2,), fillvalue=fill)[:rows] = [0, 7, 5][:rows]
    assert_is_the_log(path, x=[0, 7, 5][:rows] + [np.nan] * (4 - rows))


@pytest.mark.parametrize("as_attribute", [False, True])
def test_the_step_is_that_of_the_datasets_asked_for(path, as_attribute):
    with h5py.File(path, "w") as file:
        for group, name, step in (("a", "x", 2.0), ("z", "other", 0.01)):
            file[f"{group}/{name}"] = X
            (file[f"{group}/{name}"].attrs if as_attribute else file[group])["dt"] = step
    assert_is_the_log(path)
    with pytest.raises(InputError, match=r"step of 2 .* one of 0\.01"):
        sysid.read_log(path, states="x,other")


def test_packed_integers_are_unpacked(path):
    with h5py.File(path, "w") as file:
        file["t"], file["x"] = T, np.int16([3, 5, -99, 7])
        file["x"].attrs.update(scale_factor=0.5, _FillValue=np.int16(-99))
    assert_is_the_log(path, x=[1.5, 2.5, np.nan, 3.5])


def test_raw_storage_lies_beside_the_file(path):
    X.tofile(path.with_name("raw.bin"))
    with h5py.File(path, "w") as file:
        file["t"] = T
        file.create_dataset("x", (4,), "f8", external=[("raw.bin", 0, X.nbytes)])
    assert_is_the_log(path)


def test_other_datasets_scales_and_names_do_no_harm(path):
    with h5py.File(path, "w") as file:
        file["run/t"], file["run/x"], file[b"Temp \xb0C"], file["channel"] = T, X, X, [1, 2]
        file["channel"].make_scale()
    assert_is_the_log(path, "run/x")


def test_zeros_in_a_half_written_chunk_are_warned_of(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", (12,), "f8", chunks=(4,))[:6] = [1, 3, 2, 4, 6, 5]
    with pytest.warns(UserWarning, match="ends in 2 zeros"):
        sysid.read_log(path, states="x")
