"""`sysid observe`: a fit as a soft sensor, from rows on standard input to standard output."""

from pathlib import Path

import click


@click.command()
@click.argument("fit", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option(
    "--time",
    metavar="COLUMN",
    help="A column of numbers in the fit's unit of time, or of ISO dates.  "
    "[default: each row is one step; for exact times, the first column that is no channel]",
)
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
def command(fit: Path, time: str | None, memory: int, run: int | None) -> None:
    """Estimate every state of a saved fit, a row at a time.

    \b
      tail -f -n +1 live.csv | sysid observe result/fit.nc

    The first line names the columns, and an empty cell is no sample. A column 'NAME age' gives the
    rows since a late sample of NAME was taken. Each row is answered at once with the states, their
    standard errors and the surprise. A bad row is reported on standard error and skipped.
    """
    import sys

    from sysid.cli.streams import observe
    from sysid.fitting.fit import load

    observe(load(fit), sys.stdin.buffer, time, memory, run)
