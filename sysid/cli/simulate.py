"""`sysid simulate`: write a log of a random plant, and its truth."""

import shlex
from pathlib import Path
from typing import Any

import click

from sysid.cli import output
from sysid.data.limits import check_size

_OUTPUTS = ("log.csv", "truth.json", "true-states.csv")


@click.command(context_settings={"show_default": True})
@click.option(
    "--out",
    required=True,
    metavar="DIR",
    type=click.Path(path_type=Path),
    help="Write log.csv, truth.json and true-states.csv here.",
)
@click.option("--n", default=16, help="States.")
@click.option("--m", default=14, help="Inputs.")
@click.option("--steps", default=801, help="Rows of the log.")
@click.option("--every", metavar="K", type=int, help="Measure every K-th row.  [default: 4]")
@click.option("--ratio", type=float, help="Or measure this share of the log, in a pattern.")
@click.option(
    "--pattern",
    type=click.Choice(["regular", "rows", "cells"]),
    help="What --ratio keeps: rows or cells at random, or regular rows.  [default: rows]",
)
@click.option("--process-noise", default=0.0, help="Standard deviation of the disturbance.")
@click.option("--sensor-noise", default=0.0, help="Standard deviation of the sensors' noise.")
@click.option("--seed", default=0, help="One seed gives one plant, whatever the pattern and noise.")
def command(out: Path, **options: Any) -> None:
    """Write a log of a random plant under LQR feedback, and its truth.

    This is the recipe of the paper's Section 3.3. A state that was not measured is an empty cell.
    """
    n, m = options["n"], options["m"]
    check_size(options["steps"], n, m)
    output.check_folder(out, _OUTPUTS, [])

    import numpy as np

    from sysid import lqr_case
    from sysid.cli.json_fields import model_fields

    case = lqr_case(**options)
    log = case.log
    names, channels = log.state_names + log.input_names, np.hstack([log.states, log.inputs])
    writers = (
        lambda path: output.write_series(path, [log], names, {"": channels}),
        output.json_writer(model_fields(case.truth)),
        lambda path: output.write_series(path, [log], log.state_names, {"": case.states}),
    )
    text = (
        f"Simulated {len(log.states):,} rows with n = {n} and m = {m}; "
        f"{np.isfinite(log.states).mean():.1%} of the states' cells are measured."
    )
    output.deliver(text, out, dict(zip(_OUTPUTS, writers, strict=True)), as_json=False)
    columns = ["--states", _columns(2, n), "--inputs", _columns(n + 2, m)]
    words = [
        "sysid",
        "identify",
        str(out / "log.csv"),
        *columns,
        "--truth",
        str(out / "truth.json"),
    ]
    output.echo(f"Identify it with\n  {shlex.join(words)}")


def _columns(first: int, count: int) -> str:
    return f"{first}-{first + count - 1}" if count > 1 else str(first)
