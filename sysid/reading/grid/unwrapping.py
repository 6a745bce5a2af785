"""Making angles and counters that wrap around continuous."""

from dataclasses import replace

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.reading.columns.selection import Plan
from sysid.reading.grid.placing import Stretch
from sysid.reading.notes import Notes
from sysid.reading.options import option
from sysid.reading.records import Record


def unwrapped(stretch: Stretch, plan: Plan, notes: Notes) -> Stretch:
    """A run starts at its logged value, and goes the short way round from sample to sample."""
    if not plan.periods:
        return stretch
    return replace(stretch, records=[_unwrapped(record, plan, notes) for record in stretch.records])


def _unwrapped(record: Record, plan: Plan, notes: Notes) -> Record:
    values = record.values.copy()
    for channel, samples in zip(record.channels, values.T, strict=True):
        rows = np.flatnonzero(~np.isnan(samples))
        if channel not in plan.periods or len(rows) < 2:
            continue
        name, period = plan.names[channel], plan.periods[channel]
        wraps = np.rint(np.diff(samples[rows]) / period)
        samples[rows[1:]] -= period * np.cumsum(wraps)
        for what, found, grave in (
            (f"Wraps of {name!r} by {period:g} that were undone", wraps != 0, False),
            (
                f"Gaps in which {name!r} may have made more turns than {option('unwrap')} counted, "
                "to judge by its speed on both sides",
                _hides_turns(record.time[rows], samples[rows], period),
                True,
            ),
        ):
            notes.count(what, found.sum(), record.place(rows[found.argmax() + 1]), warn=grave)
    return replace(record, values=values)


def _hides_turns(time: Array, samples: Array, period: float) -> Mask:
    """The intervals over which the speeds before and after both point to another turn."""
    lengths, moves = np.diff(time), np.diff(samples)
    speeds = np.pad(moves / lengths, 1, constant_values=np.nan)
    before, after = (np.rint((s * lengths - moves) / period) for s in (speeds[:-2], speeds[2:]))
    return (before * after > 0) & (lengths > 1.5 * np.median(lengths))
