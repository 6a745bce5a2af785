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
