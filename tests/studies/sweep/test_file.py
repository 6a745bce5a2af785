import errno
import os
import shutil
from pathlib import Path

import pytest
import xarray as xr

import sysid
from sysid.common.netcdf import save_dataset
from sysid.studies.sweep import results
from sysid.studies.sweep.subjects.subject import Subject

VERSION_1 = Path(__file__).with_name("version1.nc")
VERSION_2 = Path(__file__).with_name("version2.nc")
AS_SAVED = sysid.Parabolic(backend="structured", balanced=True, momentum=0.6, max_rounds=60)


@pytest.fixture
def solved(monkeypatch):
    """The cells that are solved. The one numbered `stop_at` meets Ctrl-C."""

    class Cells(list):
        stop_at = None

    def solve(subject, cell, solve=Subject.solve):
        if len(cells) == cells.stop_at:
            cells.stop_at = None
            raise KeyboardInterrupt
        cells.append(cell)
        return solve(subject, cell)

    cells = Cells()
    monkeypatch.setattr(Subject, "solve", solve)
    return cells


def test_xarray_reads_back_what_was_returned(small, tmp_path):
    result = small(patterns=["cells", "rows"], out=tmp_path / "new" / "s.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "new" / "s.nc"), result)


def test_an_interrupted_sweep_resumes_and_solves_nothing_twice(small, tmp_path, solved, finished):
    options = {
        "seeds": [5, 1, 3],
        "methods": ["interpolation", "default"],
        "out": tmp_path / "s.nc",
    }
    solved.stop_at = 5
    with pytest.raises(KeyboardInterrupt):
        small(**options)
    assert finished(tmp_path / "s.nc") == 5
    resumed = small(**options)
    xr.testing.assert_identical(small(**options), resumed)
    assert len(solved) == len(set(solved)) == 12
    fresh = small(**options | {"out": None})
    xr.testing.assert_identical(resumed.drop_vars("seconds"), fresh.drop_vars("seconds"))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"n": 3}, "n was 2, not 3"),
        ({"m": 2}, "m was"),
        ({"steps": 42}, "steps was"),
        ({"ratios": [0.3, 0.6]}, "ratio was 0.3,0.5, not 0.3,0.6"),
        ({"seeds": 3}, "seed was"),
        ({"patterns": "cells"}, "pattern was"),
        ({"noises": 0.1}, "noise was"),
        ({"methods": "rounds"}, "method was"),
        ({"offset": False}, "offset was"),
        ({"relaxation": sysid.Parabolic(momentum=0.1)}, "momentum was"),
    ],
)
def test_other_settings_are_never_mixed_in(small, tmp_path, change, named):
    path = tmp_path / "s.nc"
    small(out=path)
    before = path.read_bytes()
    with pytest.raises(sysid.InputError, match=named):
        small(out=path, **change)
    assert path.read_bytes() == before


def test_another_release_does_not_finish_a_sweep(small, tmp_path, solved, monkeypatch):
    solved.stop_at = 1
    with pytest.raises(KeyboardInterrupt):
        small(out=tmp_path / "s.nc")
    monkeypatch.setattr(results, "__version__", "99.0")
    with pytest.raises(sysid.InputError, match="was begun with"):
        small(out=tmp_path / "s.nc")


def test_version_1_stays_readable(small, tmp_path, solved):
    result = small(out=shutil.copy(VERSION_1, tmp_path), relaxation=AS_SAVED)
    assert not solved
    assert (result.status == "exact").all()
    assert result.reached[:, 0].values == pytest.approx([12 / 41, 20 / 41])


def test_version_2_stays_readable(small, tmp_path, solved):
    result = small(out=shutil.copy(VERSION_2, tmp_path), noises=0.01, relaxation=AS_SAVED)
    assert not solved
    xr.testing.assert_equal(result.least_error, xr.load_dataset(VERSION_2).least_error)
    # The bound depends a little on where the wide prior on the initial state is centred.
    assert result.least_error.values == pytest.approx(small(noises=0.01).least_error, rel=1e-4)


def test_version_1_resumes_and_gains_the_least_error_of_its_finished_cells(small, tmp_path, solved):
    fresh, path = small(noises=0.01), tmp_path / "s.nc"
    old = fresh.drop_vars("least_error").copy(deep=True)
    old.attrs = {name: fresh.attrs[name] for name in xr.load_dataset(VERSION_1).attrs}
    old["error"][0, 1], old["status"][0, 1] = float("nan"), "pending"
    save_dataset(path, old, kind="sweep", version=1)
    solved.clear()
    small(noises=0.01, out=path)
    assert len(solved) == 1
    resumed = xr.load_dataset(path)
    xr.testing.assert_identical(resumed.drop_vars("seconds"), fresh.drop_vars("seconds"))


@pytest.mark.parametrize("fault", ["newer", "a fit", "cut short", "text", "edited"])
def test_a_file_that_cannot_be_resumed_is_refused_and_kept(small, tmp_path, fault):
    path, result = tmp_path / "s.nc", small()
    kind, version = (
        ("fit" if fault == "a fit" else "sweep"),
        results.FORMAT_VERSION + (fault == "newer"),
    )
    result = result.drop_vars("rounds") if fault == "edited" else result
    save_dataset(path, result, kind=kind, version=version)
    content = {"cut short": path.read_bytes()[:-900], "text": b"t,x\n"}.get(fault)
    path.write_bytes(content := content or path.read_bytes())
    with pytest.raises(sysid.InputError, match=r"(newer|fit|damaged|edited).*another file"):
        small(out=path)
    assert path.read_bytes() == content


def test_two_sweeps_cannot_begin_one_file(small, tmp_path, monkeypatch):
    path, saving = tmp_path / "new" / "s.nc", results.Results.saving

    def begin_another(self):
        monkeypatch.undo()
        assert not path.exists()
        with pytest.raises(sysid.InputError, match="Another run is writing"):
            small(out=path, seeds=[7])
        return saving(self)

    monkeypatch.setattr(results.Results, "saving", begin_another)
    result = small(out=path)
    xr.testing.assert_identical(xr.load_dataset(path), result)
    assert os.listdir(path.parent) == ["s.nc"]


def test_a_place_that_cannot_be_written_is_refused_before_any_work(small, tmp_path, solved):
    with pytest.raises(sysid.InputError, match="Cannot write"):
        small(out=tmp_path)
    assert not solved


@pytest.mark.skipif(os.name != "posix", reason="needs /dev/stdout")
def test_a_stream_is_refused_before_any_work(small, solved):
    with pytest.raises(sysid.InputError, match="Give the name of a file"):
        small(out="/dev/stdout")
    assert not solved


def test_a_full_disk_leaves_the_finished_cells(small, tmp_path, solved, finished, monkeypatch):
    def full(descriptor):
        if len(solved) > 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    solved.stop_at = 2
    with pytest.raises(KeyboardInterrupt):
        small(out=tmp_path / "s.nc")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(sysid.InputError, match="No space left"):
        small(out=tmp_path / "s.nc")
    assert finished(tmp_path / "s.nc") == 2
    assert [path.name for path in tmp_path.iterdir()] == ["s.nc"]
