import errno
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sysid
from sysid.cli import identify
from sysid.data.settings import BACKENDS, COVARIANCES, NOISE_MODELS

IDENTIFY = "identify log.csv --states T1,T2 --inputs Q"


@pytest.fixture
def run(run, table):
    table().to_csv("log.csv", index=False)
    return run


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(sysid, "identify", lambda *_, **__: pytest.fail("refused too late"))


def test_json_holds_the_plant(run, plant):
    found = run(f"{IDENTIFY} --json")
    for name in ("A", "B", "offset"):
        np.testing.assert_allclose(found[name], getattr(plant, name), atol=1e-8)
    assert (found["states"], found["inputs"], found["dt"]) == (["T1", "T2"], ["Q"], 0.5)
    assert found["status"] == "exact"
    assert [pole["real"] for pole in found["poles"]] == pytest.approx([0.9, 0.7])
    assert os.listdir() == ["log.csv"]


def test_summary_and_outputs(run, table, plant):
    table().rename(columns={"T1": "=T1"}).to_csv("log.csv", index=False)
    text = run("identify log.csv --states 2,3 --inputs Q --out a/b")
    parts = ["150 rows", "66.7% measured", "Status: exact", "Poles (stable)", "free simulation"]
    places = [text.index(part) for part in parts]
    assert places == sorted(places)
    written = ["fit.nc", "model.json", "report.html", "samples.png", "states.csv"]
    assert sorted(os.listdir("a/b")) == written
    states = pd.read_csv("a/b/states.csv")
    assert list(states) == ["time", "'=T1", "'=T1 stderr", "T2", "T2 stderr"]
    np.testing.assert_array_equal(states["time"], table()["time"])
    truth = plant.simulate(table()[["Q"]], [8, 1])
    np.testing.assert_allclose(states[["'=T1", "T2"]], truth, atol=1e-7)
    np.testing.assert_allclose(sysid.load("a/b/fit.nc").model.A, plant.A, atol=1e-8)
    assert Path("a/b/samples.png").read_bytes().startswith(b"\x89PNG")
    for model in ("model.json", "fit.nc"):
        again = run(f"identify log.csv --states 2,3 --inputs Q --start a/b/{model} --json")
        assert (again["start"], again["status"]) == ("given", "exact")


def test_an_undetermined_model_exits_with_1_and_is_still_saved(run, table):
    table(0.05).assign(idle=1).to_csv("log.csv", index=False)
    found = run(f"{IDENTIFY},idle --json --out out", code=1)
    assert (found["status"], found["identifiable"]) == ("unidentifiable", False)
    assert found["stderr"]["B"][0][1] is None
    assert any("'idle' is constant" in warning for warning in found["warnings"])
    assert "Do not rely on this model" in Path("out/report.html").read_text(encoding="utf-8")


def test_rounds_cut_short_exit_with_1(run):
    assert "Status: not_converged" in run(f"{IDENTIFY} --no-refine --max-rounds 1", code=1)


def test_a_fit_that_is_cut_short_leaves_the_converged_one(run, table, capsys):
    table(0.05).to_csv("log.csv", index=False)
    run(f"{IDENTIFY} --out out")
    words = f"{IDENTIFY} --out out --time-limit 1e-9".split()[1:]
    assert identify.command.main(words, standalone_mode=False) == 1
    assert "cut short, so it is in" in capsys.readouterr().err
    assert sysid.load("out/fit.nc").status == "converged"
    assert not sysid.load("out/cut-short/fit.nc").status.success


def test_every_option_reaches_the_estimator(run, monkeypatch):
    def stop(logs, **options):
        seen.update(options)
        raise sysid.InputError("stopped")

    seen = {}
    monkeypatch.setattr(sysid, "identify", stop)
    run(
        f"{IDENTIFY} --no-offset --noise process --hidden 1 --stable --no-refine --backend scs "
        "--plain-penalty --momentum 0 --max-rounds 3 --known A[T1,hidden1]=2 --no-robust "
        "--sensor-noise equal --process-covariance full --sparse",
        code=2,
    )
    structure = seen.pop("structure")
    assert (structure.stable, structure.A[0, 2]) == (True, 2)
    assert seen == {
        "feedback": None,
        "offset": False,
        "noise": "process",
        "sensor_noise": "equal",
        "process_covariance": "full",
        "hidden": 1,
        "robust": False,
        "sparse": True,
        "auto": None,
        "refine": False,
        "relaxation": sysid.Parabolic(backend="scs", balanced=False, momentum=0, max_rounds=3),
        "start": None,
        "progress": False,
        "time_limit": None,
    }
    flags = {flag.name: flag.type for flag in identify.command.params}
    assert (flags["backend"].choices, flags["noise"].choices) == (BACKENDS, NOISE_MODELS)
    assert flags["process_covariance"].choices == COVARIANCES


def test_known_entries_and_bounds_hold(run, table):
    table(0.05).to_csv("log.csv", index=False)
    found = run(f"{IDENTIFY} --known A[T1,T2]=0 --bounds B[t2,Q]=0.15: --json")
    assert found["A"][0][1] == found["stderr"]["A"][0][1] == 0
    assert found["B"][1][0] == pytest.approx(0.15)


def test_orders_find_the_state_that_is_not_measured(run, table):
    table(0.01, steps=240).to_csv("log.csv", index=False)
    found = run("identify log.csv --states T2 --inputs Q --orders 0-1 --json")
    assert [row["hidden"] for row in found["orders"]] == [0, 1]
    assert (found["hidden"], found["states"]) == (1, ["T2", "hidden1"])
    assert [pole["real"] for pole in found["poles"]] == pytest.approx([0.9, 0.7], abs=0.03)
    text = run("identify log.csv --states T2 --inputs Q --orders 1 --hidden 0")
    assert "BIC" in text
    assert "has 0 hidden states" in " ".join(text.split())


def test_several_files_are_runs(run, table):
    table(seed=1, steps=40).to_csv("more.csv", index=False)
    assert run(f"{IDENTIFY} more.csv --json --out out")["runs"] == 2
    runs = pd.read_csv("out/states.csv").groupby("run")["time"]
    assert (list(runs.size()), list(runs.min())) == ([150, 40], [0, 0])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("identify gone.csv --states T1", "gone.csv"),
        ("identify log.csv --states T3", "no column 'T3'"),
        ("identify log.csv", "--states"),
        (f"{IDENTIFY} --known A[T1,T9]=0 --json", "a column from ['T1', 'T2']"),
        (f"{IDENTIFY} --momentum 2", "momentum"),
        (f"{IDENTIFY} --orders 3-1", "such as 0-3"),
        (f"{IDENTIFY} --truth log.csv", "needs a model as JSON"),
        (f"{IDENTIFY} --truth small.json", "has the states ['x1']"),
        (f"{IDENTIFY} --truth small.json --hidden 1", "basis is arbitrary"),
        (f"{IDENTIFY} --out log.csv/out", "log.csv is not a folder"),
        (f"{IDENTIFY} --out taken", "report.html is a folder"),
        ("identify states.csv --states T1 --out .", "would overwrite the input states.csv"),
        (f"{IDENTIFY} --out linked", "would overwrite the input log.csv"),
    ],
)
def test_bad_input_is_refused_before_any_work(run, no_work, line, message):
    Path("small.json").write_text('{"A": [[0.5]]}')
    Path("states.csv").write_bytes(Path("log.csv").read_bytes())
    Path("taken/report.html").mkdir(parents=True)
    Path("linked").mkdir()
    os.link("log.csv", "linked/states.csv")
    assert message in run(line, code=2)


def test_contradictory_constraints_are_named(run):
    assert "A[T1, T2] is given as 2" in run(f"{IDENTIFY} --known A[1,2]=2 --bounds A=:1", code=2)


def test_a_full_disk_leaves_every_older_output_and_still_prints(run, monkeypatch, capsys):
    def fill_disk(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("out").mkdir()
    Path("out/fit.nc").write_text("older")
    monkeypatch.setattr(pd.DataFrame, "to_csv", fill_disk)
    with pytest.raises(sysid.InputError, match=r"Cannot write out.states\.csv: No space"):
        identify.command.main(f"{IDENTIFY} --out out".split()[1:], standalone_mode=False)
    assert "Status: exact" in capsys.readouterr().out
    assert os.listdir("out") == ["fit.nc"]
    assert Path("out/fit.nc").read_text() == "older"


def test_help_imports_nothing_heavy():
    script = "import sys, sysid.cli.{}; sys.exit('numpy' in sys.modules)"
    modules = "identify, sysid.cli.validate, sysid.cli.simulate"
    subprocess.run([sys.executable, "-c", script.format(modules)], check=True)


@pytest.mark.parametrize(
    ("name", "columns", "least"),
    [
        ("tclab.txt", "--states 4,5 --inputs 2,3", 85),
        ("building.csv", "--states Ti,Th --inputs Ph,Ta", 50),
    ],
)
def test_measured_logs_give_a_usable_model(run, shared_data, name, columns, least):
    found = run(f"identify {columns} --json", str(shared_data / "logs" / name))
    assert np.mean(found["simulation_fit"]) > least
