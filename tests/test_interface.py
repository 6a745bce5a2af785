"""What outside programs rely on."""

import json
import re
from pathlib import Path

import pytest

import sysid
from experiments.benchmark import page

ROOT = Path(__file__).parents[1]


def test_the_public_names_are_these_and_all_resolve():
    assert {name for name in sysid.__all__ if getattr(sysid, name)} == set(
        """Case Equations Fit InputError Log Model Parabolic Status Structure Validation __version__
        compare_orders identify lift load lqr_case model_error plot_bode plot_errors plot_samples
        plot_steps plot_sweep qcqp read_log read_logs sweep validate write_report""".split()  # noqa: SIM905
    )


@pytest.mark.slow
def test_the_guides_example_runs(capsys, monkeypatch):
    (example,) = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/guide.md").read_text("utf-8"), re.S
    )
    monkeypatch.chdir(ROOT)
    exec(example, {})
    low, middle, high = map(float, re.findall(r"[\d.]+", capsys.readouterr().out))
    assert 30 < low < middle < high < 90


def test_the_readmes_example_runs(capsys, monkeypatch):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    monkeypatch.chdir(ROOT)
    exec(example, {})
    assert capsys.readouterr().out == "converged --delay heater=7\n"


def test_the_benchmarks_page_shows_the_tables_that_were_measured():
    results = json.loads((page.FIGURES / "benchmark.json").read_text())
    text = page.PAGE.read_text("utf-8")
    assert set(re.findall(r"<!-- (\S+) -->", text)) <= set(results)
    assert page.with_tables(text, results) == text
    results["hard"][0]["method"] = "another"
    assert "| another |" in page.with_tables(text, results)
