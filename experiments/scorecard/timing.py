"""Processor time without compilation, and a fixed workload to measure the machine by."""

import time

import numpy as np
from numba.core import event


class CompilerTime(event.Listener):
    """The processor seconds that numba has spent compiling loops, or loading them."""

    def __init__(self):
        self.seconds = 0.0
        self._depth = 0
        self._began = 0.0

    def on_start(self, event):
        if self._depth == 0:
            self._began = time.process_time()
        self._depth += 1

    def on_end(self, event):
        self._depth -= 1
        if self._depth == 0:
            self.seconds += time.process_time() - self._began


_compiler = CompilerTime()
event.register("numba:compiler_lock", _compiler)


class Clock:
    """Adds up the processor seconds of each `with clock:`."""

    def __init__(self):
        self.seconds = 0.0
        self._began = 0.0

    def __enter__(self):
        self._began = time.process_time() - _compiler.seconds

    def __exit__(self, *error):
        self.seconds += time.process_time() - _compiler.seconds - self._began


def calibration():
    """The seconds of each of three passes over work like a fit's: a filter of 6 states in Python,
    and dense linear algebra."""
    rng = np.random.default_rng(0)
    A, identity = 0.3 * rng.standard_normal((6, 6)), np.eye(6)
    tall = rng.standard_normal((1000, 200))
    seconds = []
    for _ in range(3):
        began = time.process_time()
        P = identity
        for _ in range(2000):
            P = A @ (P - P @ np.linalg.solve(P + identity, P)) @ A.T + identity
        for _ in range(10):
            np.linalg.cholesky(tall.T @ tall)
        seconds.append(time.process_time() - began)
    return seconds
