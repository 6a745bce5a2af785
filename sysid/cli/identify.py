"""`sysid identify`: the flags. `fit_request` does the work."""

import re
from pathlib import Path
from typing import Any

import click

from sysid.cli import output
from sysid.cli.model_flags import model_flags
from sysid.cli.reading import reading_options

_MODEL_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


def _orders(context: click.Context, option: click.Parameter, text: str | None) -> list[int]:
    orders: set[int] = set()
    for part in [] if text is None else text.split(","):
        span = re.fullmatch(r"([0-9]{1,2})(?:-([0-9]{1,2}))?", part.strip())
        if not span or int(span[1]) > int(span[2] or span[1]):
            raise click.BadParameter("give numbers of hidden states, such as 0-3 or 0,2,4.")
        orders.update(range(int(span[1]), int(span[2] or span[1]) + 1))
    return sorted(orders)


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@reading_options
@click.option(
    "--out",
    metavar="DIR",
    type=click.Path(path_type=Path),
    help="Write fit.nc, model.json, states.csv, samples.png and report.html here.",
)
@output.json_option
@click.option("--matlab", is_flag=True, help="With --out, also write model.mat for MATLAB.")
@click.option("--continuous", is_flag=True, help="Also give the matrices in continuous time.")
@click.option(
    "--auto/--no-auto",
    default=None,
    help="Where the log rejects the model, choose --hidden, --direct, --delay, --average, "
    "--baselines, --drift, --level-steps and --noise, unless given.  [default: on, unless the "
    "structure is stated by --equations, --known, --bounds, --stable, --sparse, --start, "
    "--orders or --no-refine]",
)
@click.option(
    "--offset/--no-offset", default=True, show_default=True, help="Estimate a constant term."
)
@click.option(
    "--noise",
    type=click.Choice(["both", "process", "measurement"]),
    help="Whether noise disturbs the states, the sensors or both.  [default: both]",
)
@click.option(
    "--sensor-noise",
    metavar="[NAME=]SIGMA",
    multiple=True,
    help="A known standard deviation, of every sensor or of one; 'equal' for one unknown level; "
    "or 'relative' for an unknown share of each value. May be repeated.",
)
@click.option(
    "--process-covariance",
    type=click.Choice(["auto", "diagonal", "full"]),
    default="auto",
    show_default=True,
    help="Whether a disturbance may act on several states at once.",
)
@click.option(
    "--equations",
    metavar="FILE",
    type=_MODEL_FILE,
    help="Fit the parameters of the equations in this text file, such as dT/dt = (P - T/R)/C.",
)
@click.option(
    "--guess", metavar="NAME=VALUE", multiple=True, help="Try this value of a parameter first."
)
@click.option(
    "--hold",
    metavar="[INPUT=]HOW",
    multiple=True,
    help="For --equations: an input stays between rows (zero), moves in a line (linear), or is an "
    "amount given at once (impulse). May be repeated.  [default: zero]",
)
@click.option(
    "--per-run",
    metavar="NAMES",
    multiple=True,
    help="For --equations: the parameters that each run has its own value of.",
)
@click.option(
    "--hidden",
    metavar="K",
    type=click.IntRange(0, 99),
    help="Extra states that no sensor measures, for a plant of higher order.  [default: 0]",
)
@model_flags
@click.option(
    "--feedback",
    metavar="[INPUTS]",
    multiple=True,
    is_flag=False,
    flag_value="",
    help="A controller set these inputs, or with no names some of them, so fit it too.  "
    "[default: the log decides]",
)
@click.option("--no-feedback", is_flag=True, help="Take every input as given.")
@click.option("--robust/--no-robust", default=True, show_default=True, help="Leave out outliers.")
@click.option(
    "--sparse", is_flag=True, help="Find which entries of A and B are zero, and fix them."
)
@click.option(
    "--orders",
    metavar="0-3",
    callback=_orders,
    help="Compare these numbers of hidden states. Without --hidden, fit the one of least BIC.",
)
@click.option(
    "--known",
    metavar="RULE",
    multiple=True,
    help="Fix entries: 'A[T1,T2]=0' means T2 does not act on T1. * is every row or column. "
    "With --equations, 'R=0.5' fixes a parameter. May be repeated.",
)
@click.option(
    "--bounds",
    metavar="RULE",
    multiple=True,
    help="Bound entries: 'A[T1,T1]=0:1', 'B=0:inf'; or parameters: 'R=0:inf'. May be repeated.",
)
@click.option("--stable", is_flag=True, help="Keep every pole inside the unit circle.")
@click.option("--start", type=_MODEL_FILE, help="Start from this model.json or fit.nc.")
@click.option(
    "--truth",
    type=_MODEL_FILE,
    help="Print error (59) against this model, and with --out plot it against round.",
)
@output.horizon_option
@click.option(
    "--refine/--no-refine",
    default=True,
    show_default=True,
    help="--no-refine runs the rounds of (57) alone, with no other start and no polish.",
)
@click.option(
    "--backend",
    type=click.Choice(["structured", "scs", "clarabel"]),
    help="What solves a round.  [default: structured]",
)
@click.option("--plain-penalty", is_flag=True, help="(57) as printed: no rescaling and no slack.")
@click.option("--momentum", type=float, help="Extrapolation between rounds; 0 is Algorithm 1.")
@click.option("--max-rounds", type=click.IntRange(min=1), help="The most rounds to run.")
@click.option(
    "--time-limit",
    metavar="SECONDS",
    type=float,
    help="Stop searching after this long, with the best model so far. So does Ctrl-C.",
)
@click.option(
    "--verbose", is_flag=True, help="Say on standard error what was tried, and why it lost."
)
def command(**flags: Any) -> None:
    """Find x[t+1] = A x[t] + B u[t] + offset from logs with missing samples.

    \b
      sysid identify run.csv --states T1,T2 --inputs Q1,Q2 --out result

    Several files are runs of one system, or merge on time if they hold different columns. The exit
    code is 1 if the fit did not converge or the log does not determine the model, which is still
    printed and saved.
    """
    from sysid.cli.fit_request import Request, identify_files

    fit, interrupted = identify_files(Request(**flags))
    if interrupted:
        raise KeyboardInterrupt
    if not fit.status.success:
        raise click.exceptions.Exit(1)
