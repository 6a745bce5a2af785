"""Samples that were filled in between true ones, by straight lines or by holding the last value.

A true sample is a knot. Noise makes sharp corners at the knots, which a smooth response lacks. A
plant's own ramps and steps have corners too, but its inputs explain those exactly.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array, Index, Mask
from sysid.common.policy import POLICY
from sysid.data.log import Log, elapsed
from sysid.diagnostics.screening import correlation, rounding, stretches

_MOST_SPLITS = 40  # rounds of halving the chords


class Filled(NamedTuple):
    cells: Mask  # of one sensor, with the runs end to end
    held: bool  # or else interpolated
    rounding: float  # the largest step to which its values were rounded


def filled(runs: Sequence[Log], sensor: int) -> Filled | None:
    """None if all this sensor's samples seem to be true ones."""
    column = np.concatenate([run.states[:, sensor] for run in runs])
    rows = np.flatnonzero(~np.isnan(column))
    if len(rows) <= 2 * POLICY.fewest_samples or not np.ptp(column[rows]):
        return None
    series = _Series(runs, rows, column[rows])
    for held, find in (True, _held_knots), (False, _line_knots), (False, _gap_knots):
        knots = find(series)
        if knots is None:
            continue
        if _is_the_plants_own(series, knots, np.vstack([run.inputs for run in runs])):
            return None
        cells = np.zeros(len(column), dtype=bool)
        cells[rows] = ~knots
        return Filled(cells, held, float(series.step.max()))
    return None


class _Series:
    """One sensor's samples. Every other array here has an entry for each."""

    def __init__(self, runs: Sequence[Log], rows: Index, y: Array) -> None:
        self.rows, self.y, self.step = rows, y, rounding(y)
        times = [elapsed(run) / run.dt for run in runs]
        self.run = np.repeat(np.arange(len(runs)), [len(of_run) for of_run in times])[rows]
        begins = np.cumsum([0, *(of_run[-1] + 1 for of_run in times)])
        self.time = np.concatenate(times)[rows] + begins[self.run]
        self.first = np.diff(self.run, prepend=-1) > 0
        self.ends = self.first | np.roll(self.first, -1)
        self.bends = self.corners(np.arange(len(y)))
        steps = np.maximum(self.step, np.maximum(np.roll(self.step, 1), np.roll(self.step, -1)))
        self.sharp = np.abs(self.bends) > steps

    def corners(self, knots: Index) -> Array:
        """How far each knot lies from the chord of its neighbours; zero at the ends of a run."""
        t, y = self.time[knots], self.y[knots]
        chords = y[:-2] + (y[2:] - y[:-2]) * (t[1:-1] - t[:-2]) / (t[2:] - t[:-2])
        return np.concatenate([[0], y[1:-1] - chords, [0]]) * ~self.ends[knots]

    def off_lines(self, knots: Mask) -> Array:
        """Each sample's distance from the lines through the knots, over what rounding allows."""
        lines, steps = (
            np.interp(self.time, self.time[knots], x[knots]) for x in (self.y, self.step)
        )
        return np.asarray(2 * np.abs(self.y - lines) / (self.step + steps))


def _held_knots(series: _Series) -> Mask | None:
    """A coarse sensor also repeats itself, but it moves at any row, and by a single step."""
    moves = np.abs(np.diff(series.y, prepend=np.nan)) / series.step
    changes = (moves > 0) & ~series.first
    repeats = (moves == 0) & ~series.first
    if changes.sum() <= POLICY.fewest_samples or repeats.mean() < POLICY.filled_share:
        return None
    regular = _regular(series, changes)
    # Chance puts at most every other change on a regular row.
    on_beat = regular is not None and not (changes & ~regular).any()
    if on_beat and 0.5 ** changes.sum() < POLICY.false_alarm:
        return regular
    knots = changes | series.first
    return knots if _stand_out(knots, moves[changes], POLICY.flicker_steps) else None


def _line_knots(series: _Series) -> Mask | None:
    """Douglas and Peucker's splitting finds the corners that rounding hides from one row."""
    knots = series.sharp | series.ends
    if np.mean(~knots) < POLICY.filled_share:
        return None
    for _ in range(_MOST_SPLITS):
        off = series.off_lines(knots)
        chord = np.cumsum(knots) - 1
        worst = np.maximum.reduceat(off, np.flatnonzero(knots))[chord]
        new = np.flatnonzero((off > 1) & (off == worst))
        if not len(new):
            break
        knots[new[np.unique(chord[new], return_index=True)[1]]] = True
    if (knots & ~series.ends).sum() <= POLICY.fewest_samples:
        return None

    regular = _regular(series, knots & ~series.ends)
    if regular is not None and series.off_lines(regular | series.ends).max() <= 1:
        # The corners of a smooth curve would fit as well anywhere else.
        shifted = np.roll(regular, int(np.median(np.diff(np.flatnonzero(regular)))) // 2)
        off = series.off_lines(shifted | series.ends)[regular]
        if np.mean(off > POLICY.flicker_steps) > POLICY.turning_share:
            return regular
    knots = _unpaired(series, knots)
    places = np.flatnonzero(knots)
    depths = (np.abs(series.corners(places)) / series.step[places])[~series.ends[places]]
    return knots if _stand_out(knots, depths, POLICY.corner_steps) else None


def _gap_knots(series: _Series) -> Mask | None:
    """Straight stretches in a sensor that is noisy elsewhere. Level ones are a frozen sensor's."""
    straight = ~series.sharp & ~series.ends
    turns = (series.bends * np.roll(series.bends, 1))[series.sharp & np.roll(series.sharp, 1)] < 0
    if straight.sum() < POLICY.fewest_samples or not turns.sum() > len(turns) / 2:
        return None
    begins, ends = stretches(straight)
    before = begins - 1
    depths = np.abs(series.bends) / series.step
    # Noise that makes such corners puts a sample on a line with this chance.
    chance = 2 / np.maximum(np.minimum(depths[before], depths[ends]), 2)
    # Values that were computed from counts take few kinds of corner, and no corner is one of them.
    _, counts = np.unique(np.round(series.bends / series.step)[series.sharp], return_counts=True)
    chance = np.maximum(chance, counts.max() / counts.sum())
    p_values = chance ** (ends - begins)
    ranked = np.sort(p_values)  # for Benjamini and Hochberg's test
    passed = ranked[ranked * len(depths) <= POLICY.false_discovery * np.arange(1, len(ranked) + 1)]
    if not len(passed):
        return None
    on_line = np.maximum.reduceat(series.off_lines(~straight), begins) <= 1
    sloping = np.abs(series.y[ends] - series.y[before]) > POLICY.corner_steps * series.step[ends]
    straight[straight] = np.repeat((p_values <= passed[-1]) & on_line & sloping, ends - begins)
    return ~straight if straight.sum() >= POLICY.fewest_samples else None


def _regular(series: _Series, knots: Mask) -> Mask | None:
    """Every so many rows, at the knots' commonest spacing and each run's commonest phase."""
    rows, run = series.rows[knots], series.run[knots]
    period = int(np.bincount(np.diff(rows)).argmax())
    if period <= np.diff(series.rows).min():
        return None
    votes = np.zeros((series.run[-1] + 1, period))
    np.add.at(votes, (run, rows % period), 1)
    return np.asarray(series.rows % period == votes.argmax(axis=1)[series.run])


def _unpaired(series: _Series, knots: Mask) -> Mask:
    """True samples between the rows bend the line at two rows each. The nearer stands for it."""
    pairs = np.flatnonzero(knots[:-1] & knots[1:] & (series.bends[:-1] * series.bends[1:] > 0))
    lone_pairs = pairs[~knots[pairs - 1] & ~np.roll(knots, -2)[pairs]]
    if len(lone_pairs) <= POLICY.fewest_samples:
        return knots
    sizes = np.abs(series.bends)
    nearer = knots.copy()
    nearer[lone_pairs + (sizes[lone_pairs] > sizes[lone_pairs + 1])] = False
    return nearer


def _stand_out(knots: Mask, depths: Array, least: float) -> bool:
    """Whether the usual corner, in steps of the rounding, is so deep that the samples between the
    knots cannot be in line by chance."""
    between, depth = np.median(np.diff(np.flatnonzero(knots))) - 1, np.median(depths)
    return bool(depth > least and between * np.log(depth) > -np.log(POLICY.screening_level))


def _is_the_plants_own(series: _Series, knots: Mask, inputs: Array) -> bool:
    """Whether a static or first-order plant with no noise makes every sample from the last knot."""
    y, rows, count = series.y, series.rows, len(inputs)
    bends = np.zeros(count)
    bends[rows] = series.bends
    first_rows = rows[series.first][np.cumsum(series.first) - 1]
    columns, lead_in = [np.ones(len(y)), np.roll(y - y.mean(), 1)], 0
    for u in inputs.T:
        products = correlation(bends, np.diff(u, prepend=u[0]))
        lag = int(np.abs(products[: count // 3]).argmax())
        near = range(max(lag - 1, 0), lag + 4)
        columns += [u[np.maximum(rows - k, first_rows)] - u.mean() for k in near]
        lead_in = max(lead_in, near[-1])
    rates = np.column_stack(columns) * np.diff(series.time, prepend=0)[:, None]
    totals = np.cumsum(np.column_stack([rates, np.diff(y, prepend=y[0])]), axis=0)

    last_knot = np.maximum.accumulate(np.where(knots | series.first, np.arange(len(y)), 0))
    # What acted in a run's first rows was never logged.
    judged = ~series.first[1:] & ((rows - first_rows)[last_knot[:-1]] >= lead_in)
    since = (totals[1:] - totals[last_knot[:-1]])[judged]
    if len(since) < POLICY.equations_per_unknown * len(columns):
        return False
    regressors = since[:, :-1] / np.maximum(np.abs(since[:, :-1]).max(axis=0), 1e-300)
    errors = since[:, -1] - regressors @ np.linalg.lstsq(regressors, since[:, -1])[0]
    return bool(np.sqrt(np.mean(errors**2)) < 2 * POLICY.rounding_rms * series.step.max())
