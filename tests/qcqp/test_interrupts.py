"""Ctrl-C is sent by another process, as a terminal sends it, to a run that would never end."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import scs

from sysid.qcqp import bound, solve
from sysid.qcqp.interrupts import Relay, keeping_handler
from sysid.qcqp.local.callbacks import Callbacks

pytestmark = pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")

SENDER = "import os, signal, time; time.sleep(0.2); os.kill(os.getppid(), signal.SIGINT)"


@pytest.fixture
def press_soon():
    senders, before = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: senders.append(subprocess.Popen([sys.executable, "-S", "-c", SENDER]))
    for sender in senders:
        sender.wait()
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def test_inside_scs(random_problem, monkeypatch, press_soon):
    class Endless(scs.SCS):
        def __init__(self, *data, **settings):
            super().__init__(*data, **settings | {"max_iters": 10**9})

        def solve(self):
            press_soon()
            return super().solve()

    monkeypatch.setattr(scs, "SCS", Endless)
    with pytest.raises(KeyboardInterrupt):
        bound(random_problem(0, shape=(20,))[0], relaxation="sdp", backend="scs", accuracy=1e-300)


@pytest.mark.parametrize("callback", ["objective", "jacobian", "hessian", "intermediate"])
def test_inside_a_descent(random_problem, monkeypatch, press_soon, callback):
    """The solver drops what a callback raises, and must not take another step."""
    calls, steps = [], []
    step = Relay.intermediate
    monkeypatch.setattr(Relay, "intermediate", lambda *a, **k: steps.append(1) or step(*a, **k))
    owner = Relay if callback == "intermediate" else Callbacks
    method = getattr(owner, callback)

    def stuck_once(*arguments, **keywords):
        if len(steps) >= 2 and not calls:
            calls.append(len(steps))
            press_soon()
            time.sleep(60)
        return method(*arguments, **keywords)

    monkeypatch.setattr(owner, callback, stuck_once)
    with pytest.raises(KeyboardInterrupt):
        solve(random_problem(0, shape=(20,))[0], time_limit=None)
    assert len(steps) <= calls[0] + 1


@pytest.mark.parametrize("callback", ["objective", "gradient", "jacobian", "hessian"])
def test_what_a_callback_raises_reaches_the_caller(random_problem, monkeypatch, callback):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(Callbacks, callback, fail)
    with pytest.raises(MemoryError):
        solve(random_problem(0)[0], starts=1)


@pytest.mark.parametrize(("name", "error"), [("SIGTERM", SystemExit), ("SIGALRM", TimeoutError)])
def test_what_any_signals_handler_raises_reaches_the_caller(
    random_problem, monkeypatch, name, error
):
    def handler(*_):
        raise error

    def signalled(*_, **__):
        monkeypatch.undo()
        signal.raise_signal(number)

    number = signal.Signals[name]
    monkeypatch.setattr(Relay, "intermediate", signalled)
    before = signal.signal(number, handler)
    try:
        with pytest.raises(error):
            solve(random_problem(0)[0], starts=1)
    finally:
        assert signal.signal(number, before) is handler


def test_a_call_in_another_thread_gives_its_value_or_its_error():
    assert keeping_handler(lambda: np.pi) == np.pi
    with pytest.raises(ZeroDivisionError):
        keeping_handler(lambda: 1 / 0)
