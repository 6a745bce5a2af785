import numpy as np
import pytest
import xarray as xr

from sysid import InputError
from sysid.common.netcdf import open_dataset, save_dataset

DATASET = xr.Dataset(
    {"A": (("row", "column"), [[0.1, np.nan], [3, 4]])}, {"row": ["T (°C)", "=x"]}, {"status": "ok"}
)


@pytest.fixture
def saved(tmp_path):
    save_dataset(tmp_path / "fit.nc", DATASET, kind="fit", version=2)
    return tmp_path / "fit.nc"


def test_everything_comes_back_here_and_in_plain_xarray(saved):
    for dataset in (open_dataset(saved, kind="fit", version=3), xr.load_dataset(saved)):
        xr.testing.assert_equal(dataset, DATASET)
        assert (dataset.attrs["status"], dataset.attrs["format_version"]) == ("ok", 2)


def test_a_copy_saved_by_another_program_opens(saved):
    xr.load_dataset(saved).to_netcdf(saved.with_name("copy.nc"), engine="h5netcdf")
    xr.testing.assert_equal(
        open_dataset(saved.with_name("copy.nc"), kind="fit", version=2), DATASET
    )


def test_any_flipped_byte_or_lost_tail_is_caught(saved):
    whole = saved.read_bytes()
    places = [*range(64), *range(64, len(whole), 37), len(whole) - 1]
    flipped = [whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :] for at in places]
    for content in [*flipped, whole[:0], whole[:20], whole[:-200], whole[:-200] + bytes(200)]:
        saved.write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            open_dataset(saved, kind="fit", version=2)


def test_refusals_name_the_cause(saved):
    DATASET.to_netcdf(saved.with_name("foreign.nc"), engine="h5netcdf")
    for name, kind, version, message in [
        ("fit.nc", "fit", 1, "version 2, which is newer.*Upgrade"),
        ("fit.nc", "sweep", 2, "holds a sysid fit, not a sweep"),
        ("foreign.nc", "fit", 2, "not a fit file that sysid saved"),
        ("absent.nc", "fit", 2, "No such file"),
    ]:
        with pytest.raises(InputError, match=message):
            open_dataset(saved.with_name(name), kind=kind, version=version)
