import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import sysid
from sysid.cli.main import main
from sysid.common.compiled import NOTICE
from sysid.studies.sweep import methods

SMALL = "--n 2 --m 1 --steps 41"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = sysid.lqr_case(n=2, m=1, steps=80, every=1).log
    np.savetxt("log.csv", np.c_[log.states, log.inputs], delimiter=",", header="a,b,u", comments="")
    return lambda line: CliRunner().invoke(main, ["sweep", "--workers", "1", *line.split()])


def test_the_command_writes_what_the_function_returns(run, small):
    result = run(f"--ratios 0.3,1/2 --seeds 2 {SMALL} --out s.nc")
    assert result.exit_code == 0
    assert result.stdout.count("2 exact") == 2
    assert "4/4" in result.stderr
    xr.testing.assert_identical(xr.load_dataset("s.nc").error, small().error)


def test_only_several_values_add_a_dimension(run):
    line = "--ratios 0.5 --seeds 4-5 --patterns cells --methods default,interpolation --quiet"
    assert run(f"{line} {SMALL} --out s.nc").stderr in ("", NOTICE + "\n")
    saved = xr.load_dataset("s.nc")
    assert dict(saved.error.sizes) == {"ratio": 1, "seed": 2, "method": 2}
    assert saved.seed.values.tolist() == [4, 5]
    assert saved.pattern == "cells"


def test_a_log_is_swept_and_drawn(run, tmp_path):
    result = run("log.csv --states a,b --inputs u --ratios 0.5 --seeds 2 --out s.nc --plot s.png")
    assert result.exit_code == 0
    assert "Read 80 rows" in result.stdout
    assert (xr.load_dataset("s.nc").error < 1e-8).all()
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")


def test_the_form_of_a_log_is_given_by_flags(run):
    flags = "--direct --delay u=2 --average b=3 --baselines --drift --thin b"
    run(f"log.csv --states a,b --inputs u --ratios 0.5 --seeds 1 {flags} --out s.nc")
    saved = xr.load_dataset("s.nc").attrs
    assert [saved[name] for name in ("direct", "baselines", "drift")] == [1, 1, 1]
    assert (saved["delay"], saved["average"], saved["thin"]) == ('{"u": 2}', '{"b": 3}', '["b"]')


@pytest.fixture
def saved_fit(run, plants):
    _, x, u = plants.run(n=2, m=1, steps=200, sensor=0.05)
    sysid.identify(sysid.Log(x, u, state_names=["T, wall", "ΔP"])).save("model/fit.nc")


@pytest.mark.usefixtures("saved_fit")
def test_a_fit_is_swept_and_the_lowest_ratio_for_an_accuracy_is_named(run):
    line = "--ratios 1,0.05,0.3 --seeds 3 --out s.nc"
    assert "least error" in run(f"model {line}").stdout
    medians = xr.load_dataset("s.nc").error.median("seed")
    wanted = 1.001 * medians.sel(ratio=0.3).item()
    assert medians.sel(ratio=0.05) > wanted
    named = run(f"model/fit.nc {line} --accuracy {wanted}").stdout
    assert f"reaches an error of {wanted:g} is 0.3, where 2 of 3 seeds do." in named
    assert "The samples hold too little" in run(f"model {line} --accuracy 1e-9").stdout


@pytest.mark.usefixtures("saved_fit")
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("model --states a --out s.nc", "Drop --states"),
        ("model log.csv --out s.nc", "Drop log.csv"),
        ("model --drift --out s.nc", "drift is taken from the fit"),
        ("model --thin T --out s.nc", "thin must name"),
        ("model --accuracy nan --out s.nc", "positive"),
        ("model --out model/fit.nc", "overwrite the input"),
    ],
)
def test_what_contradicts_a_fit_is_refused(run, line, message):
    result = run(f"--ratios 0.5 {line}")
    assert result.exit_code == 2
    assert message in result.stderr


@pytest.mark.usefixtures("saved_fit")
def test_names_that_the_console_lacks_are_spelled_out():
    words = ["model", "--ratios", "0.5", "--seeds", "1", "--thin", "T, wall", "--out", "Δ.nc"]
    result = CliRunner(charset="cp1252").invoke(main, ["sweep", *words])
    assert result.exit_code == 0
    assert r"\u0394P" in result.stdout
    assert r"Saved \u0394.nc" in result.stdout


def test_no_result_is_exit_code_1(run, monkeypatch):
    monkeypatch.setitem(methods.METHODS, "default", lambda runs, settings: 1 / 0)
    result = run(f"--ratios 0.5 --seeds 2 {SMALL} --out s.nc --plot s.svg")
    assert result.exit_code == 1
    assert "2 failed: ZeroDivisionError" in result.stdout
    assert "Saved s.svg" in result.stdout


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--ratios 0.5,1.5 --out s.nc", "at most 1"),
        ("--ratios half --out s.nc", "not a list"),
        ("--ratios 1/0 --out s.nc", "not a list"),
        ("--ratios 0.5 --seeds many --out s.nc", "a count"),
        ("--ratios 0.5 --seeds 5-2 --out s.nc", "empty"),
        ("--ratios 0.5 --states a --out s.nc", "--states needs a FILE"),
        ("--ratios 0.5 --out s.nc --plot s.doc", "--plot"),
        ("--ratios 0.5 --out s.png --plot ./s.png", "--plot"),
        ("log.csv --states a --ratios 0.5 --out log.csv", "overwrite the input"),
        ("log.csv --ratios 0.5 --out s.nc", "states"),
    ],
)
def test_bad_input_is_exit_code_2(run, tmp_path, line, message):
    result = run(line)
    assert result.exit_code == 2
    assert message in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]
