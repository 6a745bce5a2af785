"""The flags that say which model structure to fit."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

_FLAGS = ("direct", "delay", "average", "baselines", "drift", "level_steps")


def _delay(context: click.Context, option: click.Parameter, rules: tuple[str, ...]) -> Any:
    if len(rules) == 1 and "=" not in rules[0]:
        return _steps(rules[0])
    return _by_name(context, option, rules)


def _by_name(context: click.Context, option: click.Parameter, rules: tuple[str, ...]) -> Any:
    """A comma ends a rule only after its number, since a name may hold one too."""
    given: dict[str, Any] = {}
    for rule in rules:
        pending = ""
        for part in rule.split(","):
            name, equals, value = (pending + part).rpartition("=")
            if not equals:
                pending += part + ","
            elif (name := name.strip()) in given:
                raise click.BadParameter(f"{name!r} is given twice.")
            else:
                given[name], pending = _steps(value), ""
        if pending:
            raise click.BadParameter(f"{rule!r} must name a channel, as in NAME=3.")
    return given or None


def _steps(text: str) -> int | str | tuple[int, ...]:
    try:
        ends = () if text == "auto" else tuple(map(int, text.split(":", 1)))
    except ValueError:
        raise click.BadParameter(
            f"{text!r} is not a whole number of steps, or a range such as 0:20."
        ) from None
    return ends if len(ends) > 1 else ends[0] if ends else text


def _rows(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    if text == "none":
        return False
    try:
        return [int(row) for row in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not 'none', or rows such as 500,1100.") from None


_OPTIONS = (
    click.option(
        "--direct/--no-direct",
        default=None,
        help="The sensors read C x + D u: an input acts in its own row, or moves between rows.",
    ),
    click.option(
        "--delay",
        metavar="[NAME=]STEPS",
        multiple=True,
        callback=_delay,
        help="Steps by which an input acts late or a sensor reports late, or 'auto' or a range "
        "such as 0:20 to find them. With no name, for all inputs. May be repeated.",
    ),
    click.option(
        "--average",
        metavar="NAME=ROWS",
        multiple=True,
        callback=_by_name,
        help="Each sample of this state is its mean over so many rows. May be repeated.",
    ),
    click.option("--baselines/--no-baselines", default=None, help="Each run has its own offset."),
    click.option(
        "--drift/--no-drift", default=None, help="A slow unmeasured disturbance, such as a trend."
    ),
    click.option(
        "--level-steps",
        metavar="ROWS",
        callback=_rows,
        help="Row indices, such as 500,1100, from which the sensors sit at a new level that no "
        "input explains; or 'none'.",
    ),
)


def model_flags(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the flags, and passes those that were given as one dict of keywords, `model_options`."""

    @wraps(command)
    def gathered(**flags: Any) -> Any:
        model_options = {name: value for name in _FLAGS if (value := flags.pop(name)) is not None}
        return command(model_options=model_options, **flags)

    for option in reversed(_OPTIONS):
        gathered = option(gathered)
    return gathered
