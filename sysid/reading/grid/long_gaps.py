"""Outages of an input, which filling would hide."""

import numpy as np

from sysid.common.checks import Array
from sysid.reading.columns.selection import Plan
from sysid.reading.grid.placing import Stretch
from sysid.reading.notes import Notes
from sysid.reading.options import option

_LONG = 10  # times the usual interval between an input's samples
_ENOUGH_SAMPLES = 10


def warn_of_long_gaps(stretch: Stretch, plan: Plan, notes: Notes) -> None:
    for record, position in zip(stretch.records, stretch.positions, strict=True):
        for channel, values in zip(record.channels, record.values.T, strict=True):
            name, fill = plan.names[channel], plan.fills.get(channel)
            hides = fill not in (None, "split", "estimate")
            if plan.role(channel) == "state" or channel in plan.doses or not (hides or plan.exact):
                continue
            if len(rows := np.flatnonzero(~np.isnan(values))) < _ENOUGH_SAMPLES:
                continue
            end = stretch.rows - 1 if fill == "hold" else position[rows[-1]]
            ends = np.append(position[rows], end)
            gaps = np.diff(stretch.elapsed(ends))
            if gaps.max() <= _LONG:
                continue
            typical, usual = np.quantile(gaps[:-1], [0.5, 0.9], method="lower").clip(1)
            if fill == "zero" and usual > 1.5 * typical:  # Events keep no pace.
                continue
            if (worst := _outage(gaps, usual)) is None:
                continue
            cure = f"let the fit allow for that with {option('fill_inputs', f'{name}=estimate')}"
            if ends[worst + 1] - ends[worst] == 1:  # At exact times, no row may lie in the gap.
                cure = f"end the run there with a smaller {option('max_gap')}"
            elif not hides:
                continue
            elif usual < 1.5 and not plan.exact:  # A slower input would end a run at each sample.
                cure += f", or end the run there with {option('fill_inputs', f'{name}=split')}"
            notes.worst(
                f"gap in {name}",
                gaps[worst],
                f"Input {name!r} has a long gap of {gaps[worst]:,.0f} steps after "
                f"{record.place(rows[worst])}, which was filled ({fill if hides else 'hold'}). "
                f"A fit takes those values as known, so its intervals may be too narrow. If the "
                f"input moved unseen, {cure}.",
                warn=True,
            )


def _outage(gaps: Array, usual: float) -> int | None:
    """The longest gap that stands out. Among others like it, the logger has only slowed down."""
    long = np.flatnonzero(gaps > _LONG * usual)
    nearby = np.pad(gaps, 2)[long[:, None] + np.arange(5)]
    long = long[gaps[long] > _LONG * np.median(nearby, axis=1)]
    return int(long[gaps[long].argmax()]) if len(long) else None
