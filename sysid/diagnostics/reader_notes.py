"""What the reader noticed, as it bears on a fit."""

from collections.abc import Sequence

from sysid.common.errors import InputError
from sysid.data.equations.binding import Binding
from sysid.data.log import Log
from sysid.data.log_notes import CAUTION, held_amounts_note, infusion_note
from sysid.data.settings import Settings
from sysid.data.warning import FitWarning


def check_infusions(runs: Sequence[Log], settings: Settings) -> None:
    """A rate that is taken for an amount gives a wrong model with no sign of it."""
    for name in _impulses(runs[0], settings):
        if infusion_note(name) in _notes(runs):
            raise InputError(f"{infusion_note(name)} Drop its hold (hold, --hold).")


def reader_warnings(runs: Sequence[Log], settings: Settings) -> list[FitWarning]:
    notes = _notes(runs)
    warnings = [
        FitWarning("suspect_log", note.removeprefix(CAUTION))
        for note in notes
        if note.startswith(CAUTION)
    ]
    impulses = _impulses(runs[0], settings)
    for name in runs[0].input_names:
        if name not in impulses and held_amounts_note(name) in notes:
            warnings.append(FitWarning("amounts_held", held_amounts_note(name)))
    return warnings


def _notes(runs: Sequence[Log]) -> list[str]:
    """Each once, since the runs of one file share theirs."""
    return list(dict.fromkeys(str(note) for run in runs for note in run.notes))


def _impulses(log: Log, settings: Settings) -> list[str]:
    if not settings.equations:
        return []
    holds = Binding(settings.equations, log).holds
    return [name for name, hold in zip(log.input_names, holds, strict=True) if hold == "impulse"]
