from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy.io import loadmat

import sysid
from sysid.cli.main import main

TEXT = "# <script>\nT1[t+1] = a*T1 + b*Q + c\nT2[t+1] = d*T1 + e*T2 + g*Q + f\n"
LINE = "identify log.csv --states T1,T2 --inputs Q"


@pytest.fixture
def files(run, table):
    table(0.01).to_csv("log.csv", index=False)
    Path("plant.txt").write_text(TEXT, encoding="utf-16")


def test_from_a_file_to_every_output(run, files):
    flags = "--known a=0.9 --bounds b=0: --guess d=1 --sensor-noise T1=0.01 --continuous --matlab"
    result = run(f"{LINE} --equations plant.txt {flags} --out out --json")
    values = [row["value"] for row in result["parameters"].values()]
    assert values == pytest.approx([0.9, 0.5, 1, 0.2, 0.7, 0.1, -2], abs=0.03)
    assert result["parameters"]["a"]["stderr"] == 0
    assert result["sensor_variance"][0] == pytest.approx(1e-4)
    assert result["continuous"]["A"][0][0] == pytest.approx(np.log(0.9) / 0.5)
    assert loadmat("out/model.mat", simplify_cells=True)["parameters"]["value"].tolist() == values

    page = Path("out/report.html").read_text("utf-8")
    assert "<script>" not in page
    assert all(words in page for words in ("&lt;script&gt;", "Parameters", "A Bode plot"))
    fit = sysid.load("out/fit.nc")
    assert (fit.settings.equations.text, fit.parameters.value.tolist()) == (TEXT, values)
    assert min(run("validate out/fit.nc log.csv --json")["simulation_fit"]) > 95


def test_nonlinear_equations_at_exact_times_from_files(run):
    for name, V in (("a", 20), ("b", 40)):
        t = np.array([0, 0.3, 0.7, 1, 2, 3.5, 5, 8, 12, 17, 24])
        c = 1 / (0.02 * t + V / 100) * (1 + 0.01 * np.random.default_rng(V).normal(size=11))
        cells = ["", *(f"{x:.5f}" if x > 1.3 else "<1.3" for x in c[1:])]
        rows = [f"{when},{cell},{100 * (when == 0)}" for when, cell in zip(t, cells, strict=True)]
        Path(f"{name}.csv").write_text("\n".join(["time,c,dose", *rows]))
    Path("body.txt").write_text("c' = dose/V - k*c²; c(0) = 0; twice = 2*k", "utf-8")
    flags = "--exact-times --hold dose=impulse --per-run V --sensor-noise relative --out out"
    result = run(
        f"identify a.csv b.csv --states c --inputs dose --equations body.txt {flags} --json"
    )
    found = {name: row["value"] for name, row in (result["parameters"] | result["derived"]).items()}
    assert found == pytest.approx({"V[0]": 20, "V[1]": 40, "k": 0.02, "twice": 0.04}, rel=0.03)
    assert "linearisation" in Path("out/report.html").read_text("utf-8")
    assert run("validate out/fit.nc a.csv --json")["simulation_fit"][0] > 95
    swept = CliRunner().invoke(main, "sweep out --ratios 0.8 --seeds 1 --workers 1 --out s.nc")
    assert swept.exit_code == 0
    assert xr.load_dataset("s.nc").error.item() < 0.1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--guess a=1", "with --equations"),
        ("--matlab", "Give --out"),
        ("--sensor-noise loud", "such as 0.1"),
        ("--equations plant.txt --stable", "for a free model"),
        ("--equations plant.txt --bounds a=1", "R=0:inf"),
        ("--equations plant.txt --guess z=1", "not a parameter"),
        ("--equations log.csv", "Line 1 of the equations"),
    ],
)
def test_bad_flags_get_a_cure(run, files, flags, message):
    assert message in " ".join(run(f"{LINE} {flags}", code=2).split())
