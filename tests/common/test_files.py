import errno
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import sysid
from sysid import InputError
from sysid.common.files import atomic_write, refuse_overwrite, reserved, write_csv


@pytest.fixture
def old(tmp_path):
    (tmp_path / "result.txt").write_text("old")
    return tmp_path / "result.txt"


def test_a_full_disk_leaves_the_old_file_and_no_litter(old, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match=r"result.txt: No space"), atomic_write(old) as temporary:
        temporary.write_text("new")
    assert old.read_text() == "old"
    assert list(old.parent.iterdir()) == [old]


def test_a_kill_leaves_the_old_file_and_the_next_write_clears_up(old):
    script = (
        "import os, sys; from sysid.common.files import atomic_write, reserved\n"
        "with reserved(sys.argv[1]), atomic_write(sys.argv[1]) as outer:\n"
        "    with atomic_write(outer) as inner: inner.write_text('ne'); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", script, old], check=False).returncode == 9
    assert old.read_text() == "old"
    assert len(os.listdir(old.parent)) > 1
    old.with_name(".sysid-mine.lock").touch()
    with atomic_write(old.with_name("other.txt")) as temporary:
        temporary.write_text("new")
    assert sorted(os.listdir(old.parent)) == [".sysid-mine.lock", "other.txt", "result.txt"]


def test_a_write_in_progress_is_not_cleared_up(old):
    with atomic_write(old) as slow:
        slow.write_text("slow")
        with atomic_write(old) as quick:
            quick.write_text("quick")
    assert old.read_text() == "slow"


def test_a_reservation_holds_under_any_name_until_it_ends(old):
    link = old.with_name("link.txt")
    link.symlink_to(old)
    with reserved(old), reserved(old.with_name("other.txt"), patience=0):
        with atomic_write(old) as temporary:
            temporary.write_text("new")
        with pytest.raises(InputError, match=r"Another run is writing .*link\.txt"):
            reserved(link, patience=0)
    reserved(link, patience=0).close()
    assert sorted(os.listdir(old.parent)) == ["link.txt", "result.txt"]


def test_a_disk_with_no_locks_is_still_written(old, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", no_locks)
    with reserved(old), atomic_write(old) as outer, atomic_write(outer) as inner:
        inner.write_text("new")
    assert (old.read_text(), os.listdir(old.parent)) == ("new", ["result.txt"])


def test_permissions_are_the_usual_ones_or_those_of_the_old_file(old):
    new, usual = old.parent / "made" / "new.txt", old.stat().st_mode
    old.chmod(0o600)
    for path in (old, new):
        with atomic_write(path) as temporary:
            temporary.write_text("new")
    assert (old.stat().st_mode & 0o777, new.stat().st_mode) == (0o600, usual)


def test_a_link_is_written_through(old):
    link = old.with_name("link.txt")
    link.symlink_to(old)
    with atomic_write(link) as temporary:
        temporary.write_text("new")
    assert (link.is_symlink(), old.read_text()) == (True, "new")


def test_impossible_targets(old):
    for target in (old.parent, old / "below.txt"):
        with pytest.raises(InputError, match="Cannot write"), atomic_write(target):
            pass


def test_an_output_may_not_be_an_input_under_any_name(old):
    soft, hard = old.with_name("soft"), old.with_name("hard")
    soft.symlink_to(old)
    hard.hardlink_to(old)
    refuse_overwrite([old.with_name("other")], [old])
    for output in (old, soft, hard, old.parent / "unmade" / ".." / old.name):
        with pytest.raises(InputError, match="would overwrite the input"):
            refuse_overwrite([output], [old])


@pytest.mark.parametrize(
    "names",
    [
        ["=1+1", "+a", "-b", "@c"],
        ["#1", "'=q", 'say "hi", twice', "Débit (m³/h); net"],
        ["1", "2.5", "-3", "4e2"],
        ["%O2", "NA", "?", "12:30"],
    ],
)
def test_a_csv_reads_back_with_the_same_names_and_numbers(tmp_path, names):
    values = np.random.default_rng(0).normal(size=(6, 4)) * [1e-300, 1, 1e17, 1 / 3]
    values[2, 1] = np.nan
    write_csv(tmp_path / "a.csv", pd.DataFrame(values, columns=names))
    for states in (names, [1, 2, 3, 4]):
        log = sysid.read_log(tmp_path / "a.csv", states=states)
        assert list(log.state_names) == names
        assert_array_equal(log.states, values)


def test_formulas_stay_text_and_negative_numbers_stay_numbers(tmp_path):
    frame = pd.DataFrame({"=a": [-1.5, 2], "b": ["@SUM(1)", " =2"]}, index=["-x", "y"])
    write_csv(tmp_path / "a.csv", frame, index=True)
    assert (tmp_path / "a.csv").read_text() == ",'=a,b\n'-x,-1.5,'@SUM(1)\ny,2.0,' =2\n"
    write_csv(tmp_path / "a.csv", frame)
    assert frame["b"].tolist() == ["@SUM(1)", " =2"]
