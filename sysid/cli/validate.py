"""`sysid validate`: check a saved fit against logs."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sysid.cli import output
from sysid.cli.reading import load_logs, reading_options
from sysid.common.errors import InputError
from sysid.common.tables import Section

if TYPE_CHECKING:
    from sysid import Fit, Log, Validation

_OUTPUTS = ("validation.json", "validation.csv", "validation.png", "validation.html")


@click.command()
@click.argument("saved", metavar="FIT", type=click.Path(path_type=Path))
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@reading_options
@output.horizon_option
@click.option(
    "--out",
    metavar="DIR",
    type=click.Path(path_type=Path),
    help="Write validation.json, .csv, .png and .html here.",
)
@output.json_option
def command(
    saved: Path,
    files: tuple[str, ...],
    reading: dict[str, Any],
    horizon: int,
    out: Path | None,
    as_json: bool,
) -> None:
    """Check a saved fit against logs that it has not seen.

    FIT is the fit.nc that `sysid identify --out` wrote, or its folder. Columns are found by the
    fit's channel names unless --states and --inputs say otherwise. A fit at exact times reads
    them at exact times. The exit code is 1 if the fit itself was not a success.
    """
    import sysid
    from sysid.cli.json_fields import validation_fields
    from sysid.views import summary

    saved = saved / "fit.nc" if saved.is_dir() else saved
    if out:
        output.check_folder(out, _OUTPUTS, [saved, *files])
    fit = sysid.load(saved)
    logs = _read(files, reading, fit.logs[0])
    check = sysid.validate(fit, logs, horizon=horizon)

    fields = validation_fields(fit, check)
    sections = []
    if not fit.status.success:
        sections.append(Section(f"Status of the fit: {fit.status}", notes=[fit.status.meaning]))
    sections += [
        *summary.warning_section(fields["warnings"]),
        summary.score_section(check, "Fit" if check.held_out else "Fit to the fitted log"),
        summary.residual_section(check),
    ]
    text = output.json_text(fields) if as_json else output.summary_text(logs, sections)
    writers = _writers(fit, check, fields, output.title_of(files)) if out else {}
    output.deliver(text, out, writers, as_json=as_json)
    if not fit.status.success:
        raise click.exceptions.Exit(1)


def _read(files: Sequence[str], reading: dict[str, Any], fitted: "Log") -> "list[Log]":
    """The logs, with the fit's channels in the fit's order."""
    from sysid.data.log import with_channels
    from sysid.reading.lookup import ChannelNotFoundError

    try:
        logs = load_logs(
            files,
            reading,
            model_dt=fitted.dt,
            states=fitted.state_names,
            inputs=fitted.input_names,
            exact_times=fitted.times is not None,
        )
    except ChannelNotFoundError as error:
        if {"states", "inputs"} <= set(reading):
            raise
        raise InputError(
            f"{error} The fit's channel names stand in for --states and --inputs where they are "
            "not given, so give both if this file names its columns otherwise, or not at all."
        ) from None
    notes = list(logs[0].notes)
    states = _order("state", logs[0].state_names, fitted.state_names, notes)
    inputs = _order("input", logs[0].input_names, fitted.input_names, notes)
    return [
        replace(with_channels(log, states, inputs, like=fitted), notes=tuple(notes)) for log in logs
    ]


def _order(kind: str, given: Sequence[str], wanted: Sequence[str], notes: list[str]) -> list[int]:
    """Channels pair up by name. Only a flag can have given others, which pair up in its order."""
    from sysid.data.names import places_of

    if len(given) != len(wanted):
        raise InputError(
            f"The fit has the {kind}s {list(wanted)}, but --{kind}s gives {list(given)}. "
            "Give one column for each."
        )
    places = places_of(wanted, given)
    others = (at for at in range(len(given)) if at not in places.values())
    order = [places[name] if name in places else next(others) for name in wanted]
    notes += [
        f"The {kind} {given[at]!r} was taken to be the fit's {name!r}."
        for at, name in zip(order, wanted, strict=True)
        if given[at] != name
    ]
    return order


def _writers(fit: "Fit", check: "Validation", fields: dict[str, Any], title: str) -> output.Writers:
    import numpy as np

    import sysid
    from sysid.views.style import save_figure

    series = {
        "": np.concatenate([log.states for log in check.logs]),
        " simulated": check.simulated,
        " forecast": check.forecast,
        " predicted": check.predicted,
        " smoothed": check.smoothed,
        " stderr": check.smoothed_stderr,
    }
    writers = (
        output.json_writer(fields),
        lambda path: output.write_series(path, check.logs, check.logs[0].state_names, series),
        lambda path: save_figure(sysid.plot_samples(check), path),
        lambda path: sysid.write_report(fit, check, path, title=title),
    )
    return dict(zip(_OUTPUTS, writers, strict=True))
