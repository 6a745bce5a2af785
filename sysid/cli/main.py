"""The `sysid` command. Subcommands import the numerical code only when they run."""

import importlib
from typing import Any

import click

from sysid.common.errors import InputError

_COMMANDS = ("identify", "validate", "observe", "simulate", "sweep", "qcqp", "compile")
_INTERRUPTED = 130  # as a shell reports Ctrl-C


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        return importlib.import_module(f"sysid.cli.{cmd_name}").command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            raise click.exceptions.Exit(_INTERRUPTED) from None
        except BrokenPipeError:
            raise
        except (InputError, OSError) as error:
            raise _BadInput(str(error)) from None
        except MemoryError:
            raise _BadInput("Out of memory. Use fewer rows or fewer channels.") from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="parabolic-sysid")
def main() -> None:
    """Identify x[t+1] = A x[t] + B u[t] + offset from logs with missing samples.

    Exit codes: 0 a result, 1 no trustworthy result, 2 bad input, 130 interrupted.
    """
