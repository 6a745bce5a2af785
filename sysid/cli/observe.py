"""`sysid observe`: a fit as a soft sensor, from rows on standard input to standard output."""

from pathlib import Path
from typing import Any

import click

from sysid.cli.reading import live_reading_options


@click.command()
@click.argument("fit", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option(
    "--memory",
    metavar="ROWS",
    type=click.IntRange(min=1),
    default=500,
    show_default=True,
    help="The greatest age of a late sample.",
)
@click.option(
    "--run",
    type=click.IntRange(min=0),
    help="The run whose --per-run parameters hold, counted from 0.  [default: their medians]",
)
@live_reading_options
def command(fit: Path, memory: int, run: int | None, reading: dict[str, Any]) -> None:
    """Estimate every state of a saved fit, a row at a time.

    \b
      tail -f -n +1 live.csv | sysid observe result/fit.nc

    A header names the columns, and an empty cell is no sample. A column 'NAME age' gives the rows
    since a late sample of NAME was taken. Each row is answered at once with the states, their
    standard errors and the surprise. A bad row is reported on standard error and skipped, and the
    exit code is then 1.
    """
    import sys

    from sysid.cli.streams import observe
    from sysid.fitting.fit import load

    if lost := observe(load(fit), sys.stdin.buffer, reading, memory, run):  # type: ignore[arg-type]
        click.echo(f"Rows lost: {lost:,}.", err=True)
        raise click.exceptions.Exit(1)
