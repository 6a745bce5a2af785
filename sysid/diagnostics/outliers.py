"""What to tell the user of the samples that were not measurements of the plant."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sysid.common.checks import Mask
from sysid.data.log import Log, row_text
from sysid.data.settings import Settings
from sysid.diagnostics.screening import stretches

_MOST_NAMED = 4  # sensors, and stretches of each


@dataclass(frozen=True, eq=False)
class Outliers:
    """Masks over the samples of the runs, end to end."""

    spikes: Mask
    frozen: Mask
    clipped: Mask
    unresolved: bool = False  # others are left, and still bend the model

    @property
    def cells(self) -> Mask:
        return self.spikes | self.frozen | self.clipped


def outlier_warnings(
    found_outliers: Outliers, runs: Sequence[Log], settings: Settings
) -> list[str]:
    fate = (
        "They were left out, and fit.outliers marks them; robust=False (--no-robust) keeps them."
        if settings.robust
        else "They were kept, which can ruin the fit; robust=True (--robust) leaves them out."
    )
    beyond = fate.replace("were left out", "count only as lying beyond it")
    kinds = (
        (found_outliers.spikes, "Some samples are outliers, or glitches", False, fate),
        (found_outliers.frozen, "A sensor froze, and repeated its last value", True, fate),
        (found_outliers.clipped, "A sensor clipped at the end of its range", True, beyond),
    )
    return [
        f"{fault}: {_places(cells, runs, lasting)}. {outcome}"
        for cells, fault, lasting, outcome in kinds
        if cells.any()
    ] + [
        "More glitches seem to be left than could be singled out, and they still bend the model. "
        "Set the bad samples to NaN if you know them, or log for longer."
    ] * found_outliers.unresolved


def _places(cells: Mask, runs: Sequence[Log], lasting: bool) -> str:
    sampled = np.vstack([~np.isnan(run.states) for run in runs])
    places = []
    for k in np.flatnonzero(cells.any(axis=0)):
        rows = np.flatnonzero(sampled[:, k])
        begins, ends = stretches(cells[rows, k])
        where = f"the first at {row_text(runs, rows[begins[0]])}"
        if lasting:
            longest = np.sort(np.argsort(begins - ends, kind="stable")[:_MOST_NAMED])
            spans = (
                f"{row_text(runs, rows[begins[at]])} to {rows[ends[at] - 1]}" for at in longest
            )
            where = ", ".join(spans) + f" and {len(begins) - _MOST_NAMED} more" * (
                len(begins) > _MOST_NAMED
            )
        places.append(f"{runs[0].state_names[k]!r} ({cells[:, k].sum()}, {where})")
    more = len(places) - _MOST_NAMED
    return "; ".join(places[:_MOST_NAMED]) + f"; and {more} more sensors" * (more > 0)
