"""A real scheduler and worker processes, on the loopback interface."""

import json
import logging
import os
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import xarray as xr

import sysid
from sysid.studies.sweep import cluster
from sysid.studies.sweep.grid import Outcome

dask_config = pytest.importorskip("dask.config")
distributed = pytest.importorskip("distributed")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.mark.slow
def test_a_cluster_gives_the_same_numbers_whatever_is_killed(
    tmp_path, launch, until, finished, small, monkeypatch
):
    def dask(*arguments):
        return launch(sys.executable, "-m", "dask", *arguments, *LOOPBACK, cwd=tmp_path)

    def same(one, other):
        xr.testing.assert_identical(one.drop_vars("seconds"), other.drop_vars("seconds"))

    contact, path = tmp_path / "scheduler.json", tmp_path / "s.nc"
    scheduler = dask("scheduler", "--port", "0", "--scheduler-file", contact)
    until(lambda: contact.exists() and contact.read_text().endswith("}"))
    address = json.loads(contact.read_text())["address"]
    workers = [dask("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]
    options = {"seeds": 20, "noises": 0.01}

    with ThreadPoolExecutor(1) as thread:
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=240)
            running = thread.submit(small, scheduler=address, out=path, **options)
            until(lambda: finished(path) or running.done())
            assert sum(map(bool, client.processing().values())) == 2
            workers[0].kill()
            same(running.result(timeout=240), small(**options))
            assert len(client.nthreads()) == 1

            same(small(client=client), small())
            assert client.status == "running"
            with monkeypatch.context() as patch:
                patch.setattr(cluster, "__version__", "99.0")
                with pytest.raises(sysid.InputError, match="same version everywhere"):
                    small(client=client)

        # Losing the scheduler is not the fault of any cell.
        monkeypatch.setattr(cluster, "_PATIENCE", 2)
        path = tmp_path / "cut.nc"
        running = thread.submit(small, scheduler=address, out=path, seeds=500)
        until(lambda: finished(path) or running.done())
        scheduler.kill()
        with pytest.raises(sysid.InputError, match="cluster stopped working"):
            running.result(timeout=240)
        assert set(xr.load_dataset(path).status.values.flat) == {"exact", "pending"}


def test_a_neighbour_of_a_cell_that_kills_its_worker_is_not_blamed(tmp_path):
    def solve(number):
        """Cell 0 takes its worker down, the first time while cell 1 is running there too."""
        begun = tmp_path / "begun"
        if number == 0:
            while not begun.exists():
                time.sleep(0.01)
            os._exit(1)
        if not begun.exists():
            begun.touch()
            time.sleep(600)
        return Outcome("exact")

    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        # Or else the cluster gives up on a worker that is slow to restart.
        dask_config.set({"distributed.deploy.lost-worker-timeout": "10 minutes"}),
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, scheduler_kwargs={"allowed_failures": 0}, **local
        ) as machines,
        distributed.Client(machines, set_as_default=False) as client,
    ):
        outcomes = dict(cluster.run_on_cluster(solve, [0, 1], client))
    assert [outcomes[number].status for number in (0, 1)] == ["failed", "exact"]


@pytest.mark.parametrize("listening", [False, True])
def test_a_scheduler_that_does_not_answer_is_a_clear_error(small, tmp_path, monkeypatch, listening):
    monkeypatch.setattr(cluster, "_PATIENCE", 0.5)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if listening:
            ours.listen()
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(sysid.InputError, match=f"Cannot reach a Dask scheduler at {address}"):
            small(scheduler=address, out=tmp_path / "s.nc")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("place", [{"scheduler": ""}, {"scheduler": 8786}, {"client": "mine"}])
def test_what_is_no_address_or_client_is_refused(small, place):
    with pytest.raises(sysid.InputError, match="must be"):
        small(**place)


def test_a_missing_extra_is_named(small, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(sysid.InputError, match=r"parabolic-sysid\[cluster\]"):
        small(client=object())
