import subprocess
import time

import psutil
import pytest

import sysid
from sysid.common.netcdf import open_dataset
from sysid.studies.sweep.results import FORMAT_VERSION


@pytest.fixture(scope="session")
def small():
    """A sweep of a few hundredths of a second a cell, in this process."""

    def sweep(**options):
        defaults = {"ratios": [0.3, 0.5], "seeds": 2, "n": 2, "m": 1, "steps": 41}
        place = {} if {"scheduler", "client"} & set(options) else {"workers": 1}
        return sysid.sweep(**defaults | place | {"progress": False} | options)

    return sweep


@pytest.fixture(scope="session")
def until():
    def wait(condition, seconds=240):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, "it never happened"
            time.sleep(0.05)

    return wait


@pytest.fixture(scope="session")
def finished():
    """How many finished cells a sweep's file holds."""

    def count(path):
        if not path.exists():
            return 0
        return int(
            (open_dataset(path, kind="sweep", version=FORMAT_VERSION).status != "pending").sum()
        )

    return count


@pytest.fixture
def launch():
    """Start processes that do not outlive the test."""
    started = []

    def start(*command, **options):
        started.append(subprocess.Popen([str(word) for word in command], text=True, **options))
        return started[-1]

    yield start
    for process in started:
        if process.poll() is None:
            for child in psutil.Process(process.pid).children(recursive=True):
                child.kill()
            process.kill()
        process.wait()
