"""Clocks, memory and the plants that several sections share."""

import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import sysid
from sysid.common.threads import cores


def timed(function, *args, **options):
    """The result and its CPU seconds, which other jobs on the machine disturb less than a clock."""
    began = time.process_time()
    result = function(*args, **options)
    return result, time.process_time() - began


def fastest(function, *args, repeats=3, **options):
    return min((timed(function, *args, **options) for _ in range(repeats)), key=lambda run: run[1])


def in_fresh_process(function, *args):
    """The result, and the peak memory in GB of a new process that computed it (Linux only)."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *args).result()


def _with_peak(function, *args):
    sysid.identify(sysid.lqr_case(n=2, m=1, steps=101, sensor_noise=0.01).log)  # load the loops
    with cores(1):
        result = function(*args)
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return result, int(peak[1]) * 1024 / 1e9 if peak else float("nan")


def open_loop_case(n, m, steps, seed, *, noise=0.1, kept=0.25):
    """A random stable plant under white inputs, with both noises and a share of its cells."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n))
    A = 0.45 * np.eye(n) + 0.5 * A / np.abs(np.linalg.eigvals(A)).max()
    truth = sysid.Model(A, rng.standard_normal((n, m)), rng.standard_normal(n))
    inputs = rng.standard_normal((steps, m))
    drive = inputs @ truth.B.T + noise * rng.standard_normal((steps, n))
    begin = np.linalg.solve(np.eye(n) - A, truth.offset) + rng.standard_normal(n)
    states = sysid.Model(A, np.eye(n), truth.offset).simulate(drive, begin)
    samples = states + noise * rng.standard_normal(states.shape)
    samples[1:][rng.random((steps - 1, n)) > kept] = np.nan
    return sysid.Case(sysid.Log(samples, inputs), truth, states)
