"""The flags for the structure of the model."""

import json
import shlex

import pytest
from click.testing import CliRunner

import sysid
from sysid.cli.json_fields import read_model
from sysid.cli.main import main

LINE = "identify log.csv --states T1,T2 --inputs Q"


@pytest.fixture(autouse=True)
def log(run, table):
    table(0.01).to_csv("log.csv", index=False)


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("--delay 3", {"delay": 3}),
        ("--feedback --direct", {"feedback": True, "direct": True}),
        ("--feedback Q", {"feedback": ["Q"]}),
        ("--no-feedback", {"feedback": False}),
        ("--delay auto --no-direct", {"delay": "auto", "direct": False}),
        (
            "--delay Q=auto,T2=6 --average T2=4",
            {"delay": {"Q": "auto", "T2": 6}, "average": {"T2": 4}},
        ),
        ("--delay a,b=1 --delay c=2", {"delay": {"a,b": 1, "c": 2}}),
        ("--direct --baselines --drift", {"direct": True, "baselines": True, "drift": True}),
        ("--auto --no-robust", {"auto": True, "robust": False, "hidden": None}),
    ],
)
def test_each_flag_becomes_its_keyword(run, monkeypatch, flags, keywords):
    def stop(logs, **options):
        seen.update(options)
        raise sysid.InputError("stopped")

    seen = {}
    monkeypatch.setattr(sysid, "identify", stop)
    run(f"{LINE} {flags}", code=2)
    assert {name: seen[name] for name in keywords} == keywords


@pytest.mark.parametrize(
    ("flags", "cause"),
    [("--delay 1.5", "whole number"), ("--average 3", "NAME=3"), ("--delay Q=1,Q=2", "twice")],
)
def test_bad_flags_are_named(run, flags, cause):
    assert cause in run(f"{LINE} {flags}", code=2)


def test_the_flags_that_auto_prints_repeat_its_model(run, table):
    frame = table(0.01)
    frame.assign(Q=frame["Q"].shift(-4)).iloc[:-4].to_csv("log.csv", index=False)
    result = CliRunner().invoke(main, [*LINE.split(), "--auto", "--json"])
    assert not result.stderr
    chosen = json.loads(result.stdout)
    assert (chosen["delay"], shlex.split(chosen["choice"]["flags"])) == ([4], ["--delay", "Q=4"])
    repeated = run(f"{LINE} {chosen['choice']['flags']} --json")
    assert repeated["A"][0] == pytest.approx(chosen["A"][0], abs=1e-4)


def test_verbose_says_what_was_tried_on_standard_error_alone():
    result = CliRunner().invoke(main, shlex.split(f"{LINE} --auto --verbose --json"))
    assert json.loads(result.stdout)["controller"] is None
    assert "--drift: BIC" in result.stderr


def test_a_model_keeps_its_step_when_it_is_read_as_a_start(tmp_path):
    (path := tmp_path / "model.json").write_text('{"A": [[0.5]], "dt": 30}')
    assert read_model(path, "--start").dt == 30
