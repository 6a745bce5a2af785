import gc
import os
import subprocess
import sys
import threading
import time
import weakref

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sysid
from experiments.benchmark.field import field_case
from experiments.benchmark.loops import loop_case
from experiments.benchmark.measure import open_loop_case
from sysid.common.threads import cores, side_by_side


@given(threads=st.integers(1, 4), sizes=st.lists(st.integers(0, 4), max_size=5))
def test_nested_tasks_keep_their_order_and_their_share_of_the_cores(threads, sizes):
    running, counts = set(), [0]

    def leaf(item):
        running.add(threading.get_ident())
        counts.append(len(running))
        time.sleep(1e-4)
        running.discard(threading.get_ident())
        return item

    with cores(threads):
        found = side_by_side(lambda size: side_by_side(leaf, range(size)), sizes)
    assert found == [list(range(size)) for size in sizes]
    assert max(counts) <= threads


def test_two_tasks_really_meet_and_the_first_error_is_raised():
    meeting = threading.Barrier(2, timeout=10)

    def task(error):
        meeting.wait()
        raise error

    with cores(2), pytest.raises(KeyError):
        side_by_side(task, [KeyError, IndexError])


@pytest.mark.parametrize(
    ("logs", "options"),
    [
        (field_case("delay", 1, rows=400).logs, {"auto": True, "progress": False}),
        (open_loop_case(13, 6, 400, seed=0).log, {}),
        (loop_case(0, rows=600, integral=0.1).log, {}),
    ],
    ids=["auto", "large", "feedback"],
)
def test_a_fit_is_the_same_on_any_number_of_threads(monkeypatch, logs, options):
    fits = []
    for threads in "13":
        monkeypatch.setenv("SYSID_THREADS", threads)
        fits.append(sysid.identify(logs, **options))
    np.testing.assert_array_equal(fits[0].model.A, fits[1].model.A)
    np.testing.assert_array_equal(fits[0].covariance, fits[1].covariance)
    assert fits[0].warnings == fits[1].warnings


def test_a_sweeps_cell_starts_no_thread(monkeypatch):
    started = []
    monkeypatch.setenv("SYSID_THREADS", "4")
    monkeypatch.setattr("sysid.common.threads.copy_context", lambda: started.append(1))
    result = sysid.sweep(n=2, m=1, steps=101, ratios=[0.5], noises=[0.01], seeds=1, workers=1)
    assert result.error.max() < 0.1
    assert not started


# The first to begin is also the first to end.
OVERLAPPING = """
import threading, numpy, threadpoolctl
from sysid.common.threads import cores

def show():
    print({library["num_threads"] for library in threadpoolctl.threadpool_info()})

def second():
    with cores():
        second_began.set()
        first_ended.wait()
        show()

second_began, first_ended = threading.Event(), threading.Event()
thread = threading.Thread(target=second)
show()
with cores():
    thread.start()
    second_began.wait()
first_ended.set()
thread.join()
show()
"""


def test_two_fits_that_overlap_give_blas_its_threads_back():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    command = [sys.executable, "-c", OVERLAPPING]
    shown = subprocess.check_output(command, env=environment, text=True, timeout=60)
    before, meanwhile, after = shown.splitlines()
    if before != "{2}":
        pytest.skip("BLAS has no second thread here")
    assert (meanwhile, after) == ("{1}", "{2}")


def test_a_bad_number_of_threads_is_named(monkeypatch):
    monkeypatch.setenv("SYSID_THREADS", "all")
    with pytest.raises(sysid.InputError, match="SYSID_THREADS"):
        sysid.identify(open_loop_case(1, 1, 50, seed=0).log)


@pytest.mark.parametrize("threads", [1, 2])
def test_results_are_freed_without_the_garbage_collector(threads):
    gc.disable()
    try:
        with cores(threads):
            watched = list(map(weakref.ref, side_by_side(np.zeros, [1, 2, 3])))
        assert all(one() is None for one in watched)
    finally:
        gc.enable()
