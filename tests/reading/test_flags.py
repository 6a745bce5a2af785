import inspect

import click
import numpy as np
import pandas as pd
from click.testing import CliRunner

import sysid
from sysid.cli.output import write_series
from sysid.cli.reading import load_logs, reading_options, summary_lines


@click.command()
@click.argument("files", nargs=-1)
@reading_options
def show(files, reading):
    click.echo("\n".join(summary_lines(load_logs(files, reading, states="y"))))


def test_every_keyword_has_a_flag():
    keywords = set(inspect.signature(sysid.read_logs).parameters) - {"source"}
    assert {parameter.name for parameter in show.params} - {"files"} == keywords


def test_the_summary_says_what_was_read(write):
    path = write('r,t,"x, hot",y,u\n1,0,1,1,5\n1,2,-999,2,\n1,4,3,3,6\n2,0,4,4,7\n2,2,5,5,7\n')
    flags = ["--states", "x, hot,y", "--inputs", "u", "--time", "2", "--run", "r", "--hold-inputs"]
    result = CliRunner().invoke(show, [str(path), *flags, "--missing", "-999"])
    assert result.output.splitlines() == [
        "Read 5 rows in 2 runs of 2 to 3, dt = 2",
        "  state  x, hot   80.0% measured",
        "  state  y         100% measured",
        "  input  u",
        "  note   Steps over which 'u' was held: 1 (at log.csv line 3).",
    ]


def test_the_summary_says_when_and_for_how_long(write):
    path = write("t,y,u\n2024-03-14 09:00,1,1\n2024-03-14 10:30,2,\n2024-03-14 12:00,4,1\n")
    flags = ["--inputs", "u", "--fill-inputs", "u=zero", "--dt", "90min", "--max-gap", "1d"]
    first, *others = CliRunner().invoke(show, [str(path), *flags]).output.splitlines()
    assert first == "Read 3 rows, dt = 5400 s, covering 3 h from 2024-03-14 09:00:00"
    assert any("'u' was taken as zero: 1" in line for line in others)


def test_outputs_end_in_a_column_of_stamps(tmp_path):
    logs = [sysid.Log([1, 2], dt="1h", start=start) for start in ("2024-03-14", "2024-05-01")]
    write_series(tmp_path / "out.csv", logs, ["x"], {"": np.arange(4.0)[:, None]})
    table = pd.read_csv(tmp_path / "out.csv", parse_dates=["stamp"])
    assert list(table) == ["run", "time", "x", "stamp"]
    assert table["stamp"].dt.strftime("%m-%d %H").tolist()[1:3] == ["03-14 01", "05-01 00"]


def test_a_commands_defaults_stand_in_for_absent_flags(write):
    result = CliRunner().invoke(show, [str(write("title\n3,1\n4,2\n")), "--header", "0"])
    assert "no column 'y'" in str(result.exception)


def test_periods_are_given_by_name(write):
    path = write("y,u\n350,7\n10,1\n")
    flags = ["--inputs", "u", "--unwrap", "y=360", "--unwrap", "u=8"]
    output = CliRunner().invoke(show, [str(path), *flags]).output
    assert "Wraps of 'y' by 360" in output
    assert "Wraps of 'u' by 8" in output


def test_exact_times_are_shown_and_written(write, tmp_path):
    path = write("time (s),y,sd\n10,BLQ,1\n10.5,3,2\n70,4,3\n")
    flags = ["--exact-times", "--accuracy", "y=sd", "--limits", "y=1:"]
    first = CliRunner().invoke(show, [str(path), *flags]).output.splitlines()[0]
    assert first == "Read 3 rows at exact times, dt = 30 s, covering 60 s"
    log = sysid.Log([1, 2, 3], times=[10, 10.5, 70])
    write_series(tmp_path / "out.csv", [log], ["x"], {"": log.states})
    assert pd.read_csv(tmp_path / "out.csv")["time"].tolist() == [10, 10.5, 70]
