"""Time limits, Ctrl-C and the progress bar. The clock here ticks once each time it is read."""

import itertools
import signal
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner

import sysid
from experiments.benchmark.field import field_case
from sysid.cli.main import main
from sysid.common import pace

LOGS = field_case("direct", 1, rows=300).logs


def ticking(monkeypatch, each=lambda tick: None):
    ticks = itertools.count()
    clock = SimpleNamespace(monotonic=lambda: each(tick := next(ticks)) or tick)
    monkeypatch.setattr(pace, "time", clock)
    return ticks


@pytest.mark.parametrize("limit", [1, 12, 60])
@pytest.mark.parametrize(
    "options",
    [
        {"auto": True},
        {"hidden": 1, "delay": "auto"},
        {"refine": False},
        {"structure": sysid.Equations("dx1/dt = a*x1 + b*u1; dx2/dt = c*x1 - d*x2"), "auto": True},
    ],
    ids=["auto", "delay", "rounds", "equations"],
)
def test_a_search_that_is_cut_short_gives_a_whole_fit_and_says_so(monkeypatch, options, limit):
    ticks = ticking(monkeypatch)
    limit = limit if options.get("refine", True) else min(limit, 3)  # rounds are few and long
    fit = sysid.identify(LOGS, time_limit=limit, **options)
    assert next(ticks) < limit + 100
    assert not fit.status.success
    assert "cut short" in fit.warnings[0]
    assert np.isfinite(fit.model.A).all()
    assert "cut short" in repr(fit)


def test_the_best_so_far_is_kept_and_a_wide_limit_changes_nothing(monkeypatch):
    ticks = ticking(monkeypatch)
    whole = sysid.identify(LOGS, auto=True, time_limit=1e9)
    assert (whole.status, whole.warnings, whole.choice.flags) == ("converged", (), "--direct")
    cut = sysid.identify(LOGS, auto=True, time_limit=0.8 * next(ticks))
    assert (cut.status, cut.choice.flags) == ("not_converged", "--direct")
    np.testing.assert_allclose(cut.model.A, whole.model.A, atol=0.01)


def test_ctrl_c_saves_the_best_so_far(monkeypatch, tmp_path):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    monkeypatch.setenv("SYSID_THREADS", "1")
    np.savetxt(tmp_path / "log.csv", np.hstack([LOGS[0].states, LOGS[0].inputs]), delimiter=",")
    ticking(monkeypatch, lambda tick: tick == 30 and signal.raise_signal(signal.SIGINT))
    words = [str(tmp_path / "log.csv"), "--states", "1-2", "--inputs", "3", "--delay", "0:9"]
    result = CliRunner().invoke(main, ["identify", *words, "--auto", "--out", str(tmp_path)])
    assert result.exit_code == 130
    assert "cut short" in sysid.load(tmp_path / "fit.nc").warnings[0]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_progress_counts_the_candidates_and_needs_a_terminal(monkeypatch, capsys):
    options = {"auto": True, "hidden": 0, "delay": 0}
    sysid.identify(LOGS, **options)
    assert "[00:" not in capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("tqdm.std.time", itertools.count().__next__)
    monkeypatch.setenv("SYSID_THREADS", "1")  # side by side, the last to start has the label
    sysid.identify(LOGS, **options)
    shown = capsys.readouterr().err
    assert "trying --direct, candidates remaining: 5" in shown
    assert "trying --drift, candidates remaining: 1" in shown
