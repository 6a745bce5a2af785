"""How large a log may be. Checked before the memory is asked for."""

from sysid.common.errors import InputError

MAX_ROWS = 20_000_000
MAX_STATES = 100
MAX_INPUTS = 200
MAX_CELLS = 200_000_000  # rows × (states + inputs), on the time grid and over all runs


def check_size(
    rows: float,
    states: int,
    inputs: int,
    *,
    cells: float | None = None,
    what: str = "The log",
    cure: str = "",
) -> None:
    """Refuse a log past the limits, with the memory that its numbers alone would need."""
    cells = rows * (states + inputs) if cells is None else cells
    shorten = cure or "Use a shorter stretch or fewer channels."
    for count, limit, unit, advice in (
        (states, MAX_STATES, "states", "Choose fewer states."),
        (inputs, MAX_INPUTS, "inputs", "Choose fewer inputs."),
        (rows, MAX_ROWS, "rows", shorten),
        (cells, MAX_CELLS, "cells (rows × channels)", shorten),
    ):
        if count > limit:
            raise InputError(
                f"{what} would have {_count(count)} {unit}, and the limit is {limit:,}. "
                f"Its samples alone would need about {memory_text(8 * cells)} of memory. {advice}"
            )


def memory_text(size: float) -> str:
    """A number of bytes as people say it."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"


def _count(count: float) -> str:
    return f"{count:,.0f}" if count < 1e15 else f"{count:.3g}"
