import shutil

import pandas as pd
import pytest
from click.testing import CliRunner

import sysid
from experiments.paper import figure4

COMMITTED = figure4.ROOT / "figures" / "paper" / "figure4.csv"


def run(folder, *arguments):
    return CliRunner().invoke(figure4.main, ["--out", str(folder), *arguments])


def forbid_solving(monkeypatch):
    monkeypatch.setattr(sysid, "identify", lambda *_, **__: pytest.fail("it solved a system"))


@pytest.mark.slow
def test_the_quick_size_converges_and_leaves_the_full_size_alone(tmp_path):
    shutil.copy(COMMITTED, tmp_path)
    assert run(tmp_path, "--quick").exit_code == 0
    written = {path.name for path in tmp_path.iterdir()} - {"figure4.csv"}
    assert written == {"figure4-quick.csv", "figure4-quick.png", "figure4-quick.svg"}
    assert (tmp_path / "figure4.csv").read_bytes() == COMMITTED.read_bytes()

    table = pd.read_csv(tmp_path / "figure4-quick.csv")
    ends = table.groupby(["variant", "seed"]).last()
    assert (ends.error[["balanced", "extrapolated"]] < 1e-6).all()
    assert ends["round"]["plain"].max() == ends["round"]["balanced"].max()

    case = sysid.lqr_case(n=4, m=3, steps=101, every=4, seed=1)
    rounds = sysid.Parabolic(momentum=0.0, max_rounds=3)
    fit = sysid.identify(case.log, offset=False, refine=False, relaxation=rounds)
    third = table.set_index(["variant", "seed", "round"]).error["balanced", 1, 3]
    assert third == pytest.approx(sysid.model_error(fit.model, case.truth), rel=1e-5)


def test_an_interrupted_run_resumes(tmp_path, monkeypatch):
    solved, trace = [], figure4.trace

    def interrupted(size, relaxation, seed):
        solved.append(seed)
        if solved == [0, 1]:
            raise KeyboardInterrupt
        return trace(size, relaxation, seed)

    monkeypatch.setattr(figure4, "trace", interrupted)
    codes = [run(tmp_path, "--quick", "--variant", "balanced").exit_code for _ in range(2)]
    assert codes == [1, 0]
    assert solved == [0, 1, 1, 2]
    assert set(pd.read_csv(tmp_path / "figure4-quick.csv").seed) == {0, 1, 2}


def test_a_system_that_misses_the_target_fails_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(figure4, "MAX_ROUNDS", 2)
    result = run(tmp_path, "--quick", "--variant", "balanced")
    assert result.exit_code == 1
    assert "Not every system reached" in result.stderr


def test_the_committed_data_is_redrawn_without_solving(tmp_path, monkeypatch):
    forbid_solving(monkeypatch)
    shutil.copy(COMMITTED, tmp_path)
    result = run(tmp_path, "--redraw")
    assert result.exit_code == 0
    assert "balanced: 15 of 15 reach 1e-06" in result.stdout
    assert (tmp_path / "figure4.svg").read_text().count("of 15 systems") == 3
    assert (tmp_path / "figure4.csv").read_bytes() == COMMITTED.read_bytes()


def test_the_committed_data_is_what_the_code_gives_today():
    """One round at the paper's size."""
    rounds = sysid.Parabolic(momentum=0.0, max_rounds=1)
    first = figure4.trace(figure4.FULL["size"], rounds, seed=14).error.item()
    saved = pd.read_csv(COMMITTED).set_index(["variant", "seed", "round"]).error
    assert first == pytest.approx(saved["balanced", 14, 1], rel=1e-3)
