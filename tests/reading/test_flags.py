import inspect

import click
from click.testing import CliRunner

import sysid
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


def test_a_commands_defaults_stand_in_for_absent_flags(write):
    result = CliRunner().invoke(show, [str(write("title\n3,1\n4,2\n")), "--header", "0"])
    assert "no column 'y'" in str(result.exception)
