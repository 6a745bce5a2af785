"""What to tell the user of the samples that were not measurements of the plant."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sysid.common.checks import Mask
from sysid.data.log import Log, row_text
from sysid.data.settings import Settings
from sysid.data.warning import FitWarning
from sysid.diagnostics.screening import stretches

_MOST_NAMED = 4  # sensors, and stretches of each

_UNRESOLVED = FitWarning(
    "unresolved_outliers",
    "More outliers seem to be left than could be singled out, and they still bias the model. Set "
    "the bad samples to NaN if you know them, or log for longer.",
)


@dataclass(frozen=True, eq=False)
class Outliers:
    """Masks over the samples of the runs, end to end."""

    spikes: Mask
    frozen: Mask
    clipped: Mask
    unresolved: bool = False  # others are left, and still bias the model

    @property
    def cells(self) -> Mask:
        return self.spikes | self.frozen | self.clipped


def outlier_warnings(
    outliers: Outliers, runs: Sequence[Log], settings: Settings
) -> list[FitWarning]:
    """A warning for each kind of bad sample: where they are, and what was done with them."""

    def treatment(if_robust: str) -> str:
        if not settings.robust:
            return "They were kept, which can ruin the fit; robust=True (--robust) leaves them out."
        return f"{if_robust}, and fit.outliers marks them; robust=False (--no-robust) keeps them."

    warnings = []
    if outliers.spikes.any():
        places = _places(outliers.spikes, runs, as_stretches=False)
        text = f"Some samples are outliers: {places}. {treatment('They were left out')}"
        warnings.append(FitWarning("outliers", text))
    if outliers.frozen.any():
        places = _places(outliers.frozen, runs, as_stretches=True)
        fate = treatment("They were left out")
        text = f"A sensor froze, and repeated its last value: {places}. {fate}"
        warnings.append(FitWarning("frozen_sensor", text))
    if outliers.clipped.any():
        places = _places(outliers.clipped, runs, as_stretches=True)
        fate = treatment("They count only as lying beyond it")
        text = f"A sensor clipped at the end of its range: {places}. {fate}"
        warnings.append(FitWarning("clipped_sensor", text))
    if outliers.unresolved:
        warnings.append(_UNRESOLVED)
    return warnings


def _places(cells: Mask, runs: Sequence[Log], *, as_stretches: bool) -> str:
    """Each sensor with its count of these cells, and their longest stretches or their first row."""
    sampled = np.vstack([~np.isnan(run.states) for run in runs])
    places = []
    for sensor in np.flatnonzero(cells.any(axis=0)):
        rows = np.flatnonzero(sampled[:, sensor])
        begins, ends = stretches(cells[rows, sensor])
        if as_stretches:
            longest = np.sort(np.argsort(begins - ends, kind="stable")[:_MOST_NAMED])
            where = ", ".join(
                f"{row_text(runs, rows[begins[k]])} to {rows[ends[k] - 1]}" for k in longest
            )
            if len(begins) > _MOST_NAMED:
                where += f" and {len(begins) - _MOST_NAMED} more"
        else:
            where = f"the first at {row_text(runs, rows[begins[0]])}"
        places.append(f"{runs[0].state_names[sensor]!r} ({cells[:, sensor].sum()}, {where})")

    text = "; ".join(places[:_MOST_NAMED])
    if len(places) > _MOST_NAMED:
        text += f"; and {len(places) - _MOST_NAMED} more sensors"
    return text
