"""The identification problem as every solver sees it.

The unknown is θ = [A B offset], one row per state, so that x[t+1] = θ z[t] with the regressors
z[t] = (x[t], u[t], 1). Runs lie end to end along time, and `linked` says where one stops.

With feedthrough θ = [A B D offset], as `feedthrough.py` explains.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sysid.common.checks import Array, Mask
from sysid.common.policy import POLICY
from sysid.data.model import Model
from sysid.data.settings import ControlLaw
from sysid.posing.rows import SAME_ROW, LogRows

_MOST_OF_IT = 0.8  # a share of a log that is not worth cutting out
_BY_ROW = ("samples", "drive", "lead_in", "stepped", "row", "issued", "noise", "sites", "unlogged")
_MOST_WINDOWS = 8  # each of which spends samples on an initial state


@dataclass(frozen=True, eq=False)
class SensorNoise:
    """What is stated of the sensors' variances."""

    known: Array  # NaN where it is to be estimated
    shares: Array | None = None  # if the others are tied together, their proportions

    @cached_property
    def free(self) -> Mask:
        """The variances that stand for themselves, or for all that are tied to them."""
        unknown = np.isnan(self.known)
        return unknown if self.shares is None else unknown & (np.cumsum(unknown) == 1)

    def tied(self, r: Array) -> Array:
        if self.shares is None or not self.free.any():
            return r
        return np.where(np.isnan(self.known), self.shares * (r / self.shares)[self.free], r)

    def imposed(self, r: Array) -> Array:
        return self.tied(np.where(np.isnan(self.known), r, self.known))

    def scaled(self, factors: Array) -> "SensorNoise":
        return SensorNoise(
            self.known * factors, None if self.shares is None else self.shares * factors
        )


@dataclass(frozen=True, eq=False)
class Problem:
    samples: Array  # (T, n), NaN where not measured, as hidden states never are
    drive: Array  # (T, ·): u[t], then u[t+1] for feedthrough, then ones for an offset
    linked: Mask  # (T,): row t + 1 follows row t in the same run
    lead_in: Mask  # (T,): rows driven by delayed inputs from before their run began
    stepped: Mask  # (T,): rows at which the sensors' levels step
    row: NDArray[np.intp]  # (T,): the index of each row among the `log_rows`
    log_rows: LogRows
    lower: Array  # limits on θ; equal where an entry is known
    upper: Array
    offset: bool
    hidden: int
    structured: bool  # whether the user knows or bounds any entry
    stable: bool
    direct: bool
    windows: NDArray[np.intp]  # (sensors,): the steps that each sample is the mean of
    baselines: bool  # each run has its own level, and so has each stretch between steps
    drift: float  # the steps over which drift is measured, or zero if there is none
    sensor_noise: SensorNoise
    process_covariance: str  # "diagonal", "full", or "auto" for whichever the log prefers
    law: ControlLaw | None = None
    issued: Array | None = None  # the inputs at their own rows, if a delay has moved any
    # (T, sensors, 2): a sample's variance is its sensor's times the first, plus the second.
    noise: Array | None = None
    # For each stand-in for a censored sample, what it leaves out of log L; NaN for a true sample.
    sites: Array | None = None
    unlogged: Mask | None = None  # (T, m): where an input is a guess
    wobble: Array | None = None  # (m,): the variance that a guess's error gains in each step
    # If each run counts from its very first row: the number of states that are known there.
    anchored: int | None = None
    planned_from: int | None = None  # the row from which on no controller sets the inputs

    @property
    def n(self) -> int:
        return self.samples.shape[1]

    @property
    def m(self) -> int:
        return (self.drive.shape[1] - self.offset) // (1 + self.direct)

    @property
    def sensors(self) -> int:
        return self.n - self.hidden

    @property
    def of_B(self) -> slice:
        return slice(self.n, self.n + self.m)

    @property
    def of_D(self) -> slice:
        return slice(self.n + self.m, self.n + self.m * (1 + self.direct))

    @property
    def plain(self) -> bool:
        """Whether each sample reads the plant at its own row, and nothing else."""
        return not (self.baselines or self.drift or (self.windows > 1).any() or self.guessed)

    @cached_property
    def unknown(self) -> Mask:
        """The cells that were not measured."""
        return np.isnan(self.samples)

    @property
    def guessed(self) -> list[int]:
        """The inputs that have unlogged rows."""
        return [] if self.wobble is None else np.flatnonzero(self.wobble).tolist()

    @property
    def commands(self) -> Array:
        return self.drive[:, : self.m] if self.issued is None else self.issued

    @cached_property
    def commanded(self) -> Mask:
        """Where a controller may have set each input, which is not held there as in manual
        operation. An input that mostly stands still or at its limits, as a relay's does, has no
        such rows, except under a stand-in, which describes every row."""
        found, inserted = np.zeros(self.commands.shape, dtype=bool), self.log_rows.inserted
        logged = np.ones(len(self.row), dtype=bool) if inserted is None else ~inserted[self.row]
        if self.planned_from is not None:
            logged &= self.row < self.planned_from
        for j, u in enumerate(self.commands[logged].T):
            changes = np.diff(u, prepend=np.nan) != 0
            lengths = np.diff(np.flatnonzero(changes), append=len(u))
            rows = np.repeat(lengths < POLICY.manual_rows, lengths)
            within_limits = (u > u.min(initial=np.inf)) & (u < u.max(initial=-np.inf))
            restless = (
                np.mean(rows & within_limits) > POLICY.automatic_share
                and changes[rows].mean() > 1 - POLICY.automatic_share
            )
            found[logged, j] = rows & restless
        if self.law and self.law.stand_in:
            found[np.ix_(logged, np.array(self.law.inputs))] = True
        return found if self.unlogged is None else found & ~self.unlogged

    @cached_property
    def counts(self) -> NDArray[np.intp]:
        """Of each sensor's samples."""
        return np.asarray((~self.unknown[:, : self.sensors]).sum(axis=0))

    @cached_property
    def complete(self) -> Mask:
        """The set 𝒦 of Section 3.3: rows with every state measured."""
        return np.asarray(~self.unknown.any(axis=1))

    @cached_property
    def first(self) -> Mask:
        """The first row of each run."""
        return ~np.roll(self.linked, 1)

    @cached_property
    def sampled(self) -> Mask:
        """The rows with at least one sample."""
        return np.asarray(~self.unknown.all(axis=1))

    @cached_property
    def run(self) -> NDArray[np.intp]:
        """The number of each row's run, from 1."""
        return np.cumsum(self.first)

    @cached_property
    def informative(self) -> Mask:
        """The rows from each run's first sample to its last. The others tell nothing about θ."""
        seen, run = self.sampled & ~self.lead_in, self.run
        begun = seen | (self.first & (self.anchored is not None))
        for k in np.flatnonzero(self.windows > 1).tolist():
            rows = np.flatnonzero(seen & ~self.unknown[:, k])
            begun[self.window_starts(k)[rows]] = True
        after_first = np.maximum.accumulate(np.where(begun, run, 0)) == run
        before_last = np.minimum.accumulate(np.where(seen, run, run[-1] + 1)[::-1])[::-1] == run
        return after_first & before_last

    @cached_property
    def step_in_run(self) -> NDArray[np.intp]:
        steps = np.arange(len(self.first))
        return steps - np.maximum.accumulate(np.where(self.first, steps, 0))

    @cached_property
    def elapsed(self) -> np.ndarray:
        """The time since each run's first row, in steps."""
        if not self.log_rows.uneven:
            return self.step_in_run
        times = self.log_rows.timeline.times[self.row]
        return np.asarray(times - times[self.first][self.run - 1])

    @cached_property
    def duration(self) -> float:
        """Of the longest run, in steps."""
        return float(self.elapsed.max())

    def clock(self, gap: float) -> Array:
        """The time on one axis, on which the runs lie more than this gap apart."""
        return np.asarray(self.elapsed + self.run * np.ceil(self.duration + gap + 1))

    def window_starts(self, sensor: int) -> NDArray[np.intp]:
        """Where the averaging window that ends at each row begins, or else its run."""
        clock = self.clock(self.windows[sensor])
        return np.searchsorted(clock, clock - (self.windows[sensor] - 1) - SAME_ROW)

    def has_whole_window(self, sensor: int) -> Mask:
        return np.asarray(self.elapsed >= self.windows[sensor] - 1 - SAME_ROW)

    @cached_property
    def free(self) -> Mask:
        """The entries of θ to estimate."""
        return self.lower < self.upper

    @cached_property
    def equations(self) -> int:
        """Samples left to determine θ, once each run has spent up to n on its initial state."""
        return self._left_after(max(self.n - (self.anchored or 0), 0))

    def _left_after(self, spent: int) -> int:
        per_run = np.add.reduceat((~self.unknown).sum(axis=1), np.flatnonzero(self.first))
        return int(np.maximum(per_run - spent, 0).sum())

    def informed(self, n: int) -> Mask:
        """Where a run has had a sample of this sensor, and enough in all to fix n states."""
        seen: Mask = ~self.unknown[:, : self.sensors]
        before: np.ndarray = np.cumsum(seen, axis=0) - seen
        before -= before[np.arange(len(seen)) - self.step_in_run]
        return np.logical_and(before > 0, before.sum(axis=1, keepdims=True) >= n)

    def regressors(self, states: Array) -> Array:
        return np.hstack([states, self.drive])

    def residuals(self, theta: Array, states: Array) -> Array:
        """x[t+1] − θ z[t], and zero in the last row of a run."""
        following = np.roll(states, -1, axis=0)
        return (following - self.regressors(states) @ theta.T) * self.linked[:, None]

    def theta_of(self, model: Model) -> Array:
        D = np.pad(model.D, ((0, self.n - len(model.D)), (0, 0)))
        return np.column_stack(
            [model.A, model.B, *[D] * self.direct, *[model.offset] * self.offset]
        )

    def clip(self, theta: Array) -> Array:
        return np.clip(theta, self.lower, self.upper)

    def filled(self, states: Array | float) -> Array:
        """The samples, with `states` wherever there is none."""
        return np.where(self.unknown, states, self.samples)

    def rows(self, keep: Mask) -> "Problem":
        """The problem on some of the rows. A run breaks wherever rows are left out."""
        linked, kept = self.linked & np.roll(keep, -1), np.flatnonzero(keep)
        # One stretch shares the log's memory.
        adjacent = len(kept) and kept[-1] - kept[0] < len(kept)
        rows = slice(kept[0], kept[-1] + 1) if adjacent else kept
        series = {name: getattr(self, name) for name in _BY_ROW}
        cut = {name: values[rows] for name, values in series.items() if values is not None}
        return replace(self, linked=linked[rows], **cut)

    def blanked(self, cells: Mask) -> "Problem":
        """Without these samples; `cells` has a column for each sensor."""
        gone = np.pad(cells, ((0, 0), (0, self.hidden)))
        return replace(self, samples=np.where(gone, np.nan, self.samples))

    def portion(self, equations: int) -> "Problem":
        """A part with about that many equations, from windows spread over a long log. It is the
        same for any number of hidden states, so that their likelihoods compare."""
        share = equations / max(self._left_after(self.sensors), 1)
        if share > _MOST_OF_IT:
            return self
        windows = min(round(0.5 / share), _MOST_WINDOWS)
        counted = np.cumsum((~self.unknown).sum(axis=1))
        return self.rows((counted - 1) * windows % counted[-1] < share * counted[-1]).trimmed()

    def trimmed(self) -> "Problem":
        return self if self.informative.all() else self.rows(self.informative)
