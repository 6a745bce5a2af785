"""Real worker processes."""

import os
import signal
import subprocess
import sys

import psutil
import pytest
import xarray as xr

from sysid.studies.sweep.local import run_locally

# Enough cells that the sweep is still running when it is stopped.
MANY = ["--ratios", "0.3,0.5", "--seeds", "3000", "--n", "2", "--m", "1", "--steps", "41"]


def alive(processes):
    def running(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return list(filter(running, processes))


def test_a_dying_worker_costs_only_its_own_task():
    def square(number):
        return os._exit(1) if number == 2 else number**2

    results = dict(run_locally(square, range(6), workers=2, failure=str))
    assert "died" in results.pop(2)
    assert results == {0: 0, 1: 1, 3: 9, 4: 16, 5: 25}


def test_workers_end_quietly_where_there_is_no_pgrep(tmp_path):
    """One worker dies, and the other is cut off in the middle of its task."""
    code = (
        "import os, time; from sysid.studies.sweep.local import run_locally\n"
        "tasks = run_locally(lambda k: time.sleep(600) if k else os._exit(1), [0, 1], workers=2,"
        " failure=str)\n"
        "print(next(tasks)[0]); tasks.close()"
    )
    bare = os.environ | {"PATH": str(tmp_path)}
    ended = subprocess.run([sys.executable, "-c", code], env=bare, capture_output=True, text=True)
    assert (ended.stdout, ended.stderr) == ("0\n", "")


def test_workers_have_one_blas_thread(monkeypatch):
    def threads(_):
        import numpy  # noqa: F401
        import threadpoolctl

        return os.getpid(), {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.setenv(name, "2")
    answers = dict(dict(run_locally(threads, range(2), workers=2, failure=str)).values())
    assert len(answers.keys() - {os.getpid()}) == 2
    assert all(counts <= {1} for counts in answers.values())
    assert not any(map(psutil.pid_exists, answers))


def test_a_killed_script_with_no_main_guard_leaves_its_cells_and_no_workers(
    tmp_path, launch, until, finished, small
):
    script, path = tmp_path / "script.py", tmp_path / "s.nc"
    script.write_text(
        "import sysid\n"
        "print('top', flush=True)\n"
        "sysid.sweep(ratios=[0.3, 0.5], seeds=3000, n=2, m=1, steps=41, workers=2, out='s.nc')\n"
    )
    process = launch(sys.executable, script, cwd=tmp_path, stdout=subprocess.PIPE)
    until(lambda: finished(path) >= 6 or process.poll() is not None)
    children = psutil.Process(process.pid).children(recursive=True)
    process.kill()
    assert len(children) >= 2
    until(lambda: not alive(children), seconds=30)
    assert process.communicate()[0] == "top\n"

    kept = xr.load_dataset(path).error.isel(seed=[0, 1])
    assert kept.count() >= 3
    xr.testing.assert_equal(kept, small().error.where(kept.notnull()))


@pytest.mark.skipif(os.name != "posix", reason="sends Ctrl-C to a process group")
def test_ctrl_c_stops_everything_quietly(tmp_path, launch, until, finished):
    path = tmp_path / "s.nc"
    # A test run in the background inherits an ignored SIGINT.
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "from sysid.cli.sweep import command; command()"
    )
    command = [sys.executable, "-c", code, *MANY, "--workers", "2", "--out", path]
    process = launch(*command, stderr=subprocess.PIPE, start_new_session=True)
    until(lambda: finished(path) or process.poll() is not None)
    before, children = finished(path), psutil.Process(process.pid).children(recursive=True)
    os.killpg(process.pid, signal.SIGINT)
    messages = process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert "The same command resumes" in messages
    assert "Traceback" not in messages
    assert "Warning" not in messages
    assert before <= finished(path) < 6000
    until(lambda: not alive(children), seconds=30)
