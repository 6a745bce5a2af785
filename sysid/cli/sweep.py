"""`sysid sweep`: how the error depends on the share of the samples that is measured."""

import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sysid.cli.model_flags import model_flags
from sysid.cli.output import echo
from sysid.cli.reading import load_logs, reading_options, summary_lines
from sysid.common.errors import InputError
from sysid.common.files import refuse_overwrite
from sysid.common.tables import printable

if TYPE_CHECKING:
    import xarray as xr

    from sysid import Fit, Log

_PICTURES = (".png", ".svg", ".pdf")
_INTERRUPTED = 130  # as a shell reports Ctrl-C


def _values(convert: Callable[[str], Any]) -> Callable[..., Any]:
    """One value, or a list if there are several: only a list adds a dimension."""

    def parse(context: click.Context, option: click.Parameter, text: str) -> Any:
        try:
            values = [convert(part.strip()) for part in text.split(",")]
        except (ValueError, ZeroDivisionError):
            raise click.BadParameter(f"{text!r} is not a list such as 0.1,0.25.") from None
        return values if len(values) > 1 else values[0]

    return parse


def _share(text: str) -> float:
    numerator, slash, denominator = text.partition("/")
    return float(numerator) / float(denominator) if slash else float(text)


def _seeds(context: click.Context, option: click.Parameter, text: str) -> int | range | list[int]:
    try:
        if span := re.fullmatch(r"(\d+)-(\d+)", text):
            return range(int(span[1]), int(span[2]) + 1)
        return [int(part) for part in text.split(",")] if "," in text else int(text)
    except ValueError:
        raise click.BadParameter("give a count (10), a range (10-19) or a list (3,7).") from None


@click.command(context_settings={"show_default": True})
@click.argument("files", metavar="[FILE]...", nargs=-1, type=click.Path(exists=True))
@click.option(
    "--ratios",
    required=True,
    metavar="R,R",
    callback=_values(_share),
    help="Shares of the samples to keep, such as 0.1,0.25 or 1/8,1/4.",
)
@click.option(
    "--seeds",
    default="10",
    metavar="N",
    callback=_seeds,
    help="A count, a range (10-19) or a list (3,7).",
)
@click.option(
    "--out",
    required=True,
    metavar="FILE.nc",
    type=click.Path(dir_okay=False),
    help="Keeps each finished cell. The same command resumes from it.",
)
@click.option("--plot", metavar="FILE.png", help="Also draw the sweep, as PNG, SVG or PDF.")
@click.option(
    "--accuracy",
    "accuracies",
    metavar="ERROR",
    multiple=True,
    help="Name the lowest ratio whose median error is at most this. With A=COLUMN it names the "
    "column of a state's standard deviations, as for `sysid identify`.",
)
@click.option(
    "--thin",
    metavar="A,B",
    multiple=True,
    help="The sensors to thin. The others stay as they were logged.  [default: all]",
)
@click.option("--n", type=int, help="States of the simulated systems.  [default: 16]")
@click.option("--m", type=int, help="Their inputs.  [default: 14]")
@click.option(
    "--steps",
    type=int,
    help="Rows of their logs, or of each run of a fit.  [default: 801, or its own]",
)
@click.option(
    "--patterns",
    default="rows",
    metavar="P,P",
    callback=_values(str),
    help="Any of rows (at random), cells (at random) and regular.",
)
@click.option(
    "--noises",
    default="0",
    metavar="S,S",
    callback=_values(float),
    help="Standard deviations of the simulated sensors' noise.",
)
@click.option(
    "--methods",
    default="default",
    metavar="M,M",
    callback=_values(str),
    help="Any of default, rounds, refinement and interpolation.",
)
@click.option("--offset/--no-offset", default=True, help="Estimate a constant term.")
@click.option("--hidden", default=0, help="Extra states that no sensor in FILE measures.")
@model_flags
@click.option(
    "--auto/--no-auto",
    default=None,
    help="Choose a log's model structure once, and keep it.  [default: on for the default method]",
)
@click.option("--workers", type=int, help="Local processes.  [default: one for each core]")
@click.option("--scheduler", metavar="ADDRESS", help="Work on this Dask cluster instead.")
@click.option("--quiet", is_flag=True, help="Show no progress.")
@partial(reading_options, but="accuracy")
def command(
    files: tuple[str, ...],
    out: str,
    plot: str | None,
    accuracies: tuple[str, ...],
    thin: tuple[str, ...],
    quiet: bool,
    model_options: dict[str, Any],
    reading: dict[str, Any],
    **options: Any,
) -> None:
    """Find out how rarely the states can be measured.

    With no FILE, it identifies a random system for each ratio and seed, and reports the error of
    A and B. A log in FILE is thinned to each ratio and scored on the samples held out; the options
    from --states on say how to read it. FILE may also be the fit.nc that `sysid identify --out`
    wrote, or its folder: that model is then simulated, with its inputs and noise, and fitted again.
    The exit code is 1 if every cell failed.
    """
    columns, accuracy = tuple(rule for rule in accuracies if "=" in rule), None
    reading |= {"accuracy": columns} if columns else {}
    for rule in (rule for rule in accuracies if rule not in columns):
        accuracy = click.FLOAT(rule)
    if reading and not files:
        raise InputError(f"{_first_flag(reading)} needs a FILE to read.")
    if plot and (Path(plot).suffix.lower() not in _PICTURES or _same_place(plot, out)):
        raise InputError(f"--plot needs a file of its own that ends in {', '.join(_PICTURES)}.")
    if accuracy is not None and not 0 < accuracy < math.inf:
        raise InputError(f"--accuracy must be a positive number, not {accuracy:g}.")
    files = tuple(str(Path(file, "fit.nc")) if Path(file).is_dir() else file for file in files)
    refuse_overwrite([out, plot] if plot else [out], files)
    try:
        from sysid import sweep
        from sysid.views.sweep_summary import sweep_summary

        source, runs = _read(files, reading)
        if runs:
            echo("\n".join(map(printable, summary_lines(runs))) + "\n")
        sensors = _sensors(thin, runs[0].state_names if runs else ()) or None
        result = sweep(
            source, thin=sensors, out=out, progress=not quiet, **model_options, **options
        )
    except KeyboardInterrupt:
        click.echo(f"\nStopped. The same command resumes from {out}.", err=True)
        raise click.exceptions.Exit(_INTERRUPTED) from None
    echo(sweep_summary(result, accuracy))
    echo(f"Saved {out}")
    if plot:
        _draw(result, plot, accuracy)
        echo(f"Saved {plot}")
    if (result["status"] == "failed").all():
        raise click.exceptions.Exit(1)


def _read(
    files: Sequence[str], reading: dict[str, Any]
) -> "tuple[Fit | list[Log] | None, Sequence[Log]]":
    """What to sweep, and the runs behind it."""
    import sysid

    if not files:
        return None, ()
    if not _saved_by_sysid(files[0]):
        logs = load_logs(files, reading)
        return logs, logs
    fit = sysid.load(files[0])
    if extra := files[1:] or (reading and [_first_flag(reading)]):
        raise InputError(f"{files[0]} is a fit, which holds its own log. Drop {extra[0]}.")
    if not fit.status.success:
        echo(f"Warning: the fit is {fit.status}, so its model may be a poor guide to the plant.")
    return fit, fit.logs


def _saved_by_sysid(file: str) -> bool:
    import h5py

    if not Path(file).is_file():  # to look into a pipe would use it up
        return False
    try:
        with h5py.File(file, "r", locking=False) as content:
            return "sysid_kind" in content.attrs
    except Exception:  # HDF5 has many kinds for a file that is not its own, or is damaged
        return False


def _sensors(given: Sequence[str], names: Sequence[str]) -> list[str]:
    """A comma parts two names, unless a sensor has it in its own."""
    return [
        name
        for text in given
        for name in ([text] if text in names else map(str.strip, text.split(",")))
    ]


def _first_flag(reading: dict[str, Any]) -> str:
    return f"--{next(iter(reading)).replace('_', '-')}"


def _same_place(one: str, other: str) -> bool:
    return Path(one).expanduser().resolve() == Path(other).expanduser().resolve()


def _draw(result: "xr.Dataset", path: str, accuracy: float | None) -> None:
    from sysid.views.style import save_figure
    from sysid.views.sweeps import plot_sweep

    save_figure(plot_sweep(result, tolerance=accuracy), path)
