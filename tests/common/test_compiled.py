import os
import subprocess
import sys

import numba
import pytest

from sysid.common.compiled import NOTICE, compiled

USE_A_LOOP = (
    "import numpy; from sysid.common import symmetric; symmetric.mirror_upper(numpy.eye(2))"
)


def test_compilation_is_announced_and_paid_once(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", USE_A_LOOP]
    first, second = (
        subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        for _ in range(2)
    )
    assert (first.stdout, first.stderr.strip(), second.stderr) == ("", NOTICE, "")


def double(x):
    return 2 * x


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """Runs `double` as a new process would, and says whether it had to be compiled."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def run():
        function = compiled(double)
        assert function(21) == 42
        return not function.stats.cache_hits

    return run


def overwritten_code(content):
    """Still a valid pickle."""
    return content[:600] + bytes(200) + content[800:]


@pytest.mark.parametrize(
    ("files", "damage"),
    [
        ("*.nbi", lambda content: b""),
        ("*.nbi", lambda content: content[:-40]),
        ("*.nbc", lambda content: b"not a pickle"),
        ("*.nbc", overwritten_code),
    ],
)
def test_a_damaged_cache_costs_one_compilation(compiles, tmp_path, files, damage):
    assert [compiles(), compiles()] == [True, False]
    (path,) = tmp_path.rglob(files)
    path.write_bytes(damage(path.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
def test_a_cache_that_cannot_be_written_costs_a_compilation_each_time(compiles, tmp_path, files):
    compiles()
    (path,) = tmp_path.rglob(files)
    path.unlink()
    path.mkdir()  # which stops even the administrator
    assert [compiles(), compiles()] == [True, True]
