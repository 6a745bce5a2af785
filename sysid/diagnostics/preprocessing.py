"""What was done to the samples before they were saved, and how a fit undoes it.

It is found from the samples alone. A search for the model structure would imitate it with hidden
states.
"""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sysid.common.checks import Mask
from sysid.common.policy import POLICY
from sysid.data.log import Log
from sysid.data.settings import Settings
from sysid.data.warning import FitWarning
from sysid.diagnostics.filled import Filled, filled
from sysid.diagnostics.smoothed import Smoothed, smoothed

_KEPT = "They were kept, which biases the model; robust=True (--robust) leaves them out."
_LEFT_OUT = "fit.outliers marks the others, and robust=False (--no-robust) keeps them."


@dataclass(frozen=True, eq=False)
class Preprocessing:
    redundant: Mask  # the samples to leave out, with the runs end to end
    settings: Settings  # with the moving means that are modelled
    warnings: list[FitWarning]
    fills: dict[int, Filled]  # by sensor
    spacing: dict[int, int]  # by sensor, the rows between those of its means that are kept


def preprocessing(runs: Sequence[Log], settings: Settings, *, may_add: bool) -> Preprocessing:
    """With `may_add`, a moving mean that the settings do not state is added to them."""
    names = runs[0].state_names
    redundant = np.zeros((sum(len(run.states) for run in runs), len(names)), dtype=bool)
    warnings, fills, spacing = [], {}, {}
    for sensor, name in enumerate(names):
        if fill := filled(runs, sensor):
            warnings.append(_filled_warning(name, fill, runs, sensor, settings.robust))
            if settings.robust:
                redundant[:, sensor], fills[sensor] = fill.cells, fill
        elif mean := smoothed(runs, sensor):
            sampled = np.concatenate([~np.isnan(run.states[:, sensor]) for run in runs])
            apart = np.concatenate([_apart(len(run.states), mean.window) for run in runs])
            stated = settings.average.get(name)
            allowed = stated == mean.window or (not stated and (may_add or mean.with_inputs))
            enough = np.sum(sampled & apart) >= POLICY.fewest_windows
            undone = settings.robust and allowed and enough
            warnings.append(_smoothed_warning(name, mean, undone, enough))
            if undone:
                redundant[:, sensor], spacing[sensor] = sampled & ~apart, mean.window
                settings = _with_mean(settings, name, mean)
    return Preprocessing(redundant, settings, warnings, fills, spacing)


def _apart(rows: int, window: int) -> Mask:
    """Means whose windows do not overlap have independent noises. None reaches out of the run,
    whether it is centred or not."""
    apart = np.zeros(rows, dtype=bool)
    apart[window - 1 : max(rows - window // 2, 0) : window] = True
    return apart


def _with_mean(settings: Settings, name: str, mean: Smoothed) -> Settings:
    if mean.with_inputs:
        return settings
    settings = replace(settings, average={**settings.average, name: mean.window})
    if mean.centred and name not in settings.centred:
        return replace(settings, centred=(*settings.centred, name))
    return settings


def _filled_warning(
    name: str, fill: Filled, runs: Sequence[Log], sensor: int, robust: bool
) -> FitWarning:
    samples = sum(np.count_nonzero(~np.isnan(run.states[:, sensor])) for run in runs)
    count = f"{fill.cells.sum():,} of the {samples:,} samples of {name!r}"
    fate = f"Only the true samples were used; {_LEFT_OUT}" if robust else _KEPT
    if fill.held:
        return FitWarning("held_samples", f"{count} only repeat the last true one. {fate}")
    text = f"{count} lie on straight lines between true ones, so they were interpolated. {fate}"
    return FitWarning("interpolated_samples", text)


def _smoothed_warning(name: str, mean: Smoothed, undone: bool, enough: bool) -> FitWarning:
    kind = "centred" if mean.centred else "moving"
    also = ", as were the inputs" if mean.with_inputs else ""
    text = f"{name!r} was smoothed by a {kind} mean of {mean.window} rows{also}. "
    if undone:
        text += f"The fit allows for that, with one sample of each window; {_LEFT_OUT} "
    else:
        text += "That biases the time constants and their errors, and can pass for hidden states. "
    if undone and not (mean.centred or mean.with_inputs) and mean.window > 2:
        lead = (mean.window - 1) // 2
        text += f"If the mean was centred, the dead times are {lead} rows longer than fitted. "
    text += "Fit the raw samples if you have them"
    if enough and not undone and not mean.with_inputs:
        flag = shlex.join(["--average", f"{name}={mean.window}"])
        text += f", or give average={{{name!r}: {mean.window}}} ({flag}) with robust=True"
    return FitWarning("smoothed_samples", f"{text}.")
