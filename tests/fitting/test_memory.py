from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import sysid
from sysid.data.settings import Settings
from sysid.fitting import cgroups, resources

UNLIMITED = 9223372036854771712  # as version 1 writes it


def refusal():
    with pytest.raises(sysid.InputError, match="of memory") as caught:
        sysid.identify(sysid.Log(np.ones((5000, 40)), np.ones((5000, 40))))
    return str(caught.value)


@pytest.mark.parametrize(
    ("memberships", "files"),
    [
        pytest.param("0::/", {"memory.max": 2_000_000}, id="version 2 in a container"),
        pytest.param(
            "0::/slurm/job_7/step_0",
            {
                "slurm/memory.max": 9_000_000,
                "slurm/job_7/memory.max": 2_000_000,
                "slurm/job_7/step_0/memory.max": "max",
                "slurm/job_8/memory.max": 1_000_000,
            },
            id="version 2, nested",
        ),
        pytest.param(
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job:7\n0::/",
            {
                "memory/memory.limit_in_bytes": UNLIMITED,
                "memory/slurm/job:7/memory.limit_in_bytes": 2_000_000,
                "memory/other/memory.limit_in_bytes": 1_000_000,
            },
            id="version 1",
        ),
        pytest.param(
            "4:memory:/docker/0123",
            {"memory/memory.limit_in_bytes": 2_000_000},
            id="version 1 in a container",
        ),
    ],
)
def test_the_tightest_group_above_this_process_binds(tmp_path, monkeypatch, memberships, files):
    for name, content in (files | {"memberships": memberships}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(cgroups, "_MEMBERSHIPS", tmp_path / "memberships")
    monkeypatch.setattr(cgroups, "_MOUNT", tmp_path)
    assert "there is 2 MB" in refusal()


def test_memory_is_checked_with_nothing_of_posix(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "_MEMBERSHIPS", tmp_path / "absent")
    monkeypatch.setattr(cgroups, "_MOUNT", tmp_path / "absent")
    monkeypatch.delattr(psutil, "RLIMIT_AS", raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=3_000_000))
    assert "there is 3 MB" in refusal()


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="needs a limit on addresses")
@pytest.mark.parametrize(("hidden", "limit", "left"), [(90, 5e9, "3 GB"), (50, 2.4e9, "400 MB")])
def test_hidden_states_and_the_addresses_in_use_are_counted(monkeypatch, hidden, limit, left):
    monkeypatch.setattr(cgroups, "memory_limits", list)
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (limit, limit))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(vms=2e9))
    log = sysid.Log(*np.random.default_rng(0).normal(size=(2, 100, 1)))
    with pytest.raises(sysid.InputError, match=f"there is {left}.*fewer hidden states"):
        sysid.identify(log, hidden=hidden, time_limit=1)


def test_a_use_of_a_fit_needs_no_room_for_a_covariance(monkeypatch):
    monkeypatch.setattr(resources, "_memory", lambda: 100e6)
    runs = [sysid.Log(*np.random.default_rng(0).normal(size=(2, 100, 1)))]
    resources.check_memory(runs, Settings(hidden=90), estimating=False)
    with pytest.raises(sysid.InputError, match="of memory"):
        resources.check_memory(runs, Settings(hidden=90))


def test_running_out_all_the_same_names_the_cure(monkeypatch):
    def run_out(*_, **__):
        raise MemoryError

    monkeypatch.setattr(np.linalg, "lstsq", run_out)
    with pytest.raises(sysid.InputError, match="Use fewer channels"):
        sysid.identify(sysid.Log(*np.random.default_rng(0).normal(size=(2, 100, 1))))
