import os

import numpy as np
import pandas as pd
import pytest

import sysid


@pytest.fixture
def run(run, table):
    sysid.identify(sysid.read_log(table(), states="T1,T2", inputs="Q")).save("fit.nc")
    return run


@pytest.fixture
def other(table):
    return table(noise=0.02, seed=1)


def assert_scores(found, table):
    """The model is the plant, so only the noise of the new log is left."""
    clean, noisy = (table(noise, seed=1)[["T1", "T2"]].dropna() for noise in (0, 0.02))
    left = np.linalg.norm(noisy - clean, axis=0) / np.linalg.norm(noisy - noisy.mean(), axis=0)
    assert found["simulation_fit"] == pytest.approx(100 * (1 - left), abs=0.1)


def test_columns_are_found_by_the_fits_names(run, table, other):
    other[["Q", "T2", "time", "T1"]].to_csv("other.csv", index=False)
    assert_scores(run("validate fit.nc other.csv --json"), table)
    assert_scores(run("validate . other.csv --states T2,T1 --json"), table)


def test_summary_and_outputs(run, other):
    other.to_csv("other.csv", index=False)
    text = run("validate fit.nc other.csv --horizon 5 --out out")
    assert all(name in text for name in ("free simulation", "5-step forecast", "1-step prediction"))
    kinds = ("csv", "html", "json", "png")
    assert sorted(os.listdir("out")) == [f"validation.{kind}" for kind in kinds]
    series = pd.read_csv("out/validation.csv")
    np.testing.assert_allclose(series["T2"], other["T2"])
    assert (series["T2 simulated"] - other["T2"]).abs().max() < 0.1
    assert "would overwrite" in run("validate fit.nc out/validation.csv --out out", code=2)


@pytest.mark.parametrize("step", [0.25, 2.0])
def test_another_rate_is_refused(run, other, step):
    other.assign(time=step * np.arange(len(other))).to_csv("other.csv", index=False)
    assert f"dt=0.5 but the log has dt={step:g}" in run("validate fit.nc other.csv", code=2)


def test_dt_moves_a_faster_log_onto_the_fits_grid(run, table, other):
    between = other.assign(time=other.time + 0.25, T1=np.nan, T2=np.nan)[:-1]
    pd.concat([other, between]).sort_values("time").to_csv("other.csv", index=False)
    assert_scores(run("validate fit.nc other.csv --dt 0.5 --json"), table)


@pytest.mark.parametrize("flags", ["", "--dt 0.5"])
def test_a_counter_is_not_relabelled(run, table, other, flags):
    other.assign(time=np.arange(len(other))).to_csv("other.csv", index=False)
    assert "--time none" in run(f"validate fit.nc other.csv {flags}", code=2)
    assert_scores(run(f"validate fit.nc other.csv {flags} --time none --json"), table)


def test_a_stored_step_is_not_relabelled(run, other):
    np.savez("other.npz", dt=1.0, **other.drop(columns="time"))
    assert "dt=0.5 but the log has dt=1" in run("validate fit.nc other.npz", code=2)
    assert "stores a step of 1" in run("validate fit.nc other.npz --dt 0.5", code=2)


def test_only_a_missing_channel_brings_up_the_fits_names(run, other):
    other.rename(columns={"T1": "top"}).to_csv("other.csv", index=False)
    assert "fit's channel names" in run("validate fit.nc other.csv", code=2)
    message = run("validate fit.nc other.csv --states top,T2 --time clock", code=2)
    assert "fit's channel names" not in message


def test_a_file_with_no_header_or_clock_takes_numbers_and_the_fits_step(run, table, other):
    other.drop(columns="time").to_csv("other.csv", index=False, header=False)
    assert "give numbers from 1 to 3" in run("validate fit.nc other.csv", code=2)
    assert "one column for each" in run("validate fit.nc other.csv --states 1 --inputs 3", code=2)
    found = run("validate fit.nc other.csv --states 1,2 --inputs 3 --json")
    assert_scores(found, table)
    assert "The state 'x2' was taken to be the fit's 'T2'." in found["notes"]


def test_a_fit_that_failed_still_exits_with_1(run, other):
    other.to_csv("other.csv", index=False)
    sysid.identify(sysid.read_log(other[:4], states="T1,T2", inputs="Q")).save("few.nc")
    assert "too few samples" in run("validate few.nc other.csv", code=1)
    assert "not a sysid fit file" in run("validate other.csv fit.nc", code=2)
