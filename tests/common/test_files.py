import errno
import os
import subprocess
import sys

import filelock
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


def reserve(path):
    with reserved(path, patience=0):
        pass


def refusing(code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    return refuse


def test_a_full_disk_leaves_the_old_file_and_no_litter(old, monkeypatch):
    monkeypatch.setattr(os, "fsync", refusing(errno.ENOSPC))
    with pytest.raises(InputError, match=r"result.txt: No space"), atomic_write(old) as temporary:
        temporary.write_text("new")
    assert old.read_text() == "old"
    assert list(old.parent.iterdir()) == [old]


def test_a_kill_leaves_the_old_file_and_frees_its_lock(old):
    script = (
        "import os, sys; from sysid.common.files import atomic_write, reserved\n"
        "with reserved(sys.argv[1]), atomic_write(sys.argv[1]) as outer:\n"
        "    with atomic_write(outer) as inner: inner.write_text('ne'); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", script, old], check=False).returncode == 9
    assert old.read_text() == "old"
    reserve(old)


def test_a_write_in_progress_is_left_alone_even_where_every_lock_is_granted(old, monkeypatch):
    """As on a network disk whose locks hold on one machine only."""
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", lambda *_: None)
    with reserved(old), atomic_write(old) as slow:
        slow.write_text("slow")
        before = set(old.parent.iterdir())
        with atomic_write(old) as quick:
            quick.write_text("quick")
        assert set(old.parent.iterdir()) == before
    assert old.read_text() == "slow"


def test_a_reservation_holds_under_any_name_until_it_ends(old):
    link = old.with_name("link.txt")
    link.symlink_to(old)
    with reserved(old), reserved(old.with_name("other.txt"), patience=0):
        with atomic_write(old) as temporary:
            temporary.write_text("new")
        with pytest.raises(InputError, match=r"Another run is writing .*link\.txt"):
            reserve(link)
    reserve(link)
    assert sorted(os.listdir(old.parent)) == ["link.txt", "result.txt"]


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS])
def test_a_run_with_no_locks_still_writes_and_leaves_a_live_lock(old, monkeypatch, code):
    with reserved(old):
        with monkeypatch.context() as patch:
            patch.setattr(pytest.importorskip("fcntl"), "flock", refusing(code))
            with reserved(old), atomic_write(old) as outer, atomic_write(outer) as inner:
                inner.write_text("new")
        with pytest.raises(InputError, match="Another run is writing"):
            reserve(old)
    assert (old.read_text(), os.listdir(old.parent)) == ("new", ["result.txt"])


def test_a_lock_that_may_not_be_opened_is_respected(old, monkeypatch):
    with reserved(old), monkeypatch.context() as patch:
        patch.setattr(filelock.FileLock, "acquire", refusing(errno.EACCES))
        with pytest.raises(InputError, match=r"Another user's run .* delete .*\.lock"):
            reserve(old)
        reserve(old.with_name("in a folder that is only read"))


@pytest.mark.parametrize("code", [errno.EPERM, errno.ENOTSUP])
def test_a_drive_that_refuses_chmod_is_overwritten(old, monkeypatch, code):
    monkeypatch.setattr(os, "chmod", refusing(code))
    with reserved(old), atomic_write(old) as temporary:
        temporary.write_text("new")
    assert old.read_text() == "new"


@pytest.mark.skipif(os.name != "posix", reason="needs /dev/stdout")
@pytest.mark.parametrize(("mode", "kept"), [("a", "old"), ("w", "")])
def test_standard_output_is_added_to_when_a_file_is_behind_it(old, mode, kept):
    script = (
        "from sysid.common.files import atomic_write\n"
        "for name in ('/dev/stdout', '/dev/fd/1'):\n"
        "    print('<', end='')\n"
        "    with atomic_write(name) as temporary: temporary.write_text('new')\n"
        "    print('>', end='')"
    )
    with old.open(mode) as behind:
        subprocess.run([sys.executable, "-c", script], stdout=behind, check=True)
    assert old.read_text() == kept + "<new><new>"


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
