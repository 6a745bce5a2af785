"""`sysid sweep`: how the error depends on the share of the samples that is measured."""

import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sysid.cli.reading import load_logs, reading_options, summary_lines
from sysid.common.errors import InputError
from sysid.common.files import refuse_overwrite

if TYPE_CHECKING:
    import xarray as xr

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
@click.option("--n", type=int, help="States of the simulated systems.  [default: 16]")
@click.option("--m", type=int, help="Their inputs.  [default: 14]")
@click.option("--steps", type=int, help="Rows of their logs.  [default: 801]")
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
@click.option("--workers", type=int, help="Local processes.  [default: one for each core]")
@click.option("--scheduler", metavar="ADDRESS", help="Work on this Dask cluster instead.")
@click.option("--quiet", is_flag=True, help="Show no progress.")
@reading_options
def command(
    files: tuple[str, ...],
    out: str,
    plot: str | None,
    quiet: bool,
    reading: dict[str, Any],
    **options: Any,
) -> None:
    """Find out how rarely the states can be measured.

    With no FILE, it identifies a random system for each ratio and seed, and reports the error of
    A and B. A log in FILE is thinned to each ratio and scored on the samples held out; the options
    from --states on say how to read it. The exit code is 1 if every cell failed.
    """
    if reading and not files:
        raise InputError(f"--{next(iter(reading)).replace('_', '-')} needs a FILE to read.")
    if plot and (Path(plot).suffix.lower() not in _PICTURES or _same_place(plot, out)):
        raise InputError(f"--plot needs a file of its own that ends in {', '.join(_PICTURES)}.")
    refuse_overwrite([out, plot] if plot else [out], files)
    logs = load_logs(files, reading) if files else None
    if logs:
        click.echo("\n".join(summary_lines(logs)) + "\n")
    try:
        from sysid import sweep

        result = sweep(logs, out=out, progress=not quiet, **options)
    except KeyboardInterrupt:
        click.echo(f"\nStopped. The same command resumes from {out}.", err=True)
        raise click.exceptions.Exit(_INTERRUPTED) from None
    click.echo(_summary(result))
    click.echo(f"Saved {out}")
    if plot:
        _draw(result, plot)
        click.echo(f"Saved {plot}")
    if (result["status"] == "failed").all():
        raise click.exceptions.Exit(1)


def _same_place(one: str, other: str) -> bool:
    return Path(one).expanduser().resolve() == Path(other).expanduser().resolve()


def _draw(result: "xr.Dataset", path: str) -> None:
    from sysid.views.style import save_figure
    from sysid.views.sweeps import plot_sweep

    save_figure(plot_sweep(result), path)


def _summary(result: "xr.Dataset") -> str:
    """A row for each ratio and whatever else was swept, over the seeds."""
    cells = result.to_dataframe().reset_index()
    keys = [name for name in ("method", "pattern", "noise", "ratio") if name in result.dims]
    scores = [name for name in ("error", "simulation_error") if name in result]
    rows = [[*keys, "reached", "error", "worst", *["simulation error"] * len(scores[1:]), "status"]]
    for values, group in cells.groupby(keys, sort=False):
        rows.append(
            [
                *(value if isinstance(value, str) else f"{value:.4g}" for value in values),
                f"{group['reached'].mean():.4g}",
                f"{group['error'].median():.2g}",
                f"{group['error'].max():.2g}",
                *(f"{group[name].median():.2g}" for name in scores[1:]),
                ", ".join(f"{n} {status}" for status, n in Counter(group["status"]).most_common()),
            ]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    lines += [
        "",
        *(f"{name.replace('_', ' ')}: {result[name].description}, median" for name in scores),
        f"Below the ratio {result.least_ratio:.3g} there are fewer equations than unknowns.",
    ]
    reasons = Counter(cells.loc[cells["status"] == "failed", "reason"])
    lines += [f"{count} failed: {reason}" for reason, count in reasons.most_common(5)]
    return "\n".join(lines)
