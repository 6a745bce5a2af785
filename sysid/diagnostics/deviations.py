"""How far each sample lies from what all the others predict, and whether the plant moved there.

A kept sample's miss is α/κ with the variance 1/κ, from the smoother. The same pass gives v²/N, the
evidence for a jump in a state (de Jong and Penzer, 1998). A glitch explains more than any jump.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import bdtrc, stdtrit

from sysid.common.checks import Array, Mask
from sysid.common.policy import POLICY
from sysid.diagnostics.screening import stretches
from sysid.estimate.likelihood import Likelihood
from sysid.kernel.kalman import run_smoother
from sysid.model.parameters import CLEAN, NEARLY_CLEAN, Parameters

_ANY_START = 100  # widens the prior, so that a run's first sample is judged by the next ones alone
_MEDIAN = 0.6745  # of a Gaussian's magnitude
_EFFICIENCY = 0.37  # of that median, as an estimate of σ
_REACTION = 2  # rows after a move


@dataclass(frozen=True, eq=False)
class Deviations:
    """A column for each sensor, with NaN where there is no sample."""

    likelihood: Likelihood
    out: Mask  # the samples that the model did not see
    misses: Array
    sizes: Array  # the misses over their standard deviations
    jumps: Array  # the most that a jump would explain at each row, in the same terms
    innovations: Array
    residuals: Array

    @classmethod
    def of(cls, likelihood: Likelihood, at: Parameters, out: Mask) -> "Deviations":
        """`likelihood` has every sample."""
        sensing, y = likelihood.sensing, likelihood.data.y
        system = likelihood.system(replace(at, r=np.maximum(at.r, CLEAN**2)))
        wider = np.where(np.arange(len(system.prior)) < likelihood.n, _ANY_START, 1)
        system = system._replace(prior=wider * system.prior)
        if flow := system.flow:  # whose first states are in θ, and must not seem certain either
            prior = np.where(wider > 1, _ANY_START * at.level, system.prior)
            system = system._replace(prior=prior, flow=flow._replace(pinned=flow.pinned & False))
        unseen = out[:, sensing.sensor_of]
        data = likelihood.data._replace(y=np.where(unseen, np.nan, y))
        smoothed = run_smoother(system, data, watched=system.C if out.any() else None)
        filtered, misses = smoothed.filtered, smoothed.sample_scores
        # The smoother's arrays are reused, since a long log has no room for more.
        variances = np.reciprocal(smoothed.sample_information, out=smoothed.sample_information)
        misses *= variances
        if out.any():
            rows = np.flatnonzero(out.any(axis=1))
            missed = y[rows] - smoothed.states[rows] @ system.C.T - data.u[rows] @ system.D.T
            misses[unseen] = missed[unseen[rows]]
            variances[unseen] = (smoothed.variances + data.variances(system.R))[unseen]

        n, C = likelihood.n, system.C[: out.shape[1]]
        of_states = np.abs(smoothed.state_scores[:, :n], out=smoothed.state_scores[:, :n])
        of_states /= np.sqrt(smoothed.state_information[:, :n])
        of_states[likelihood.problem.first] = 0
        del smoothed, data
        # A sensor's own states and the hidden ones, or all if a flow computes its reading.
        behind = (C[:, :n] != 0) | ~C[:, :n].any(axis=0) | ~C[:, :n].any(axis=1, keepdims=True)
        jumps = np.column_stack(
            [np.fmax.reduce(of_states[:, own], axis=1, initial=0) for own in behind]
        )
        columns = (misses, misses / np.sqrt(variances), filtered.innovations, filtered.residuals)
        misses, sizes, innovations, residuals = map(sensing.by_sensor, columns)
        return cls(
            likelihood, out, misses, sizes, np.nan_to_num(jumps, copy=False), innovations, residuals
        )

    def beyond(
        self,
        resolution: Array,
        limit: float | None = None,
        *,
        margin: float = 1.0,
        least_scale: float = 0.0,
    ) -> Mask:
        """The samples more than `limit` standard deviations off; by default, `margin` times what
        chance allows. A kept one must also be better explained as a glitch than as a jump.

        While glitches inflate the model's noise, the median size gives the truer scale. A sample
        must also stand out among its like: those around it, and those after like moves of an input.
        """
        found, total = np.zeros(self.out.shape, dtype=bool), np.isfinite(self.sizes).sum()
        problem = self.likelihood.problem
        for k, column in enumerate(self.sizes.T):
            rows = np.flatnonzero(np.isfinite(column) & ~problem.lead_in)
            if len(rows) <= POLICY.fewest_samples:
                continue
            size = np.abs(column[rows])
            far = limit or -margin * stdtrit(
                _EFFICIENCY * len(rows), POLICY.false_alarm / total / 2
            )
            plain = np.abs(self.misses[rows, k]) > max(
                POLICY.flicker_steps * resolution[k], NEARLY_CLEAN
            )
            at = np.flatnonzero(plain & (size > far * max(np.median(size) / _MEDIAN, least_scale)))
            # The largest jump since each sample's forerunner, so two of these span both sides.
            jumps = np.maximum.reduceat(self.jumps[: rows[-1] + 1, k], np.append(0, rows[:-1] + 1))
            jump = np.maximum(jumps[at], np.append(jumps, 0)[at + 1])
            at = at[self.out[rows[at], k] | (size[at] >= jump * (1 - 1e-6))]
            likenesses = (rows, *self._moves[rows].T) if len(at) else ()
            windows = len(likenesses) * total / POLICY.half_window
            usual = [_among_its_like(size, likeness, at, windows) for likeness in likenesses]
            found[rows[at], k] = size[at] > far * np.max(usual, axis=0, initial=0)
        return found

    @property
    def spiky(self) -> bool:
        """Whether lone samples make clearly more of the noise than a Gaussian's would. A plant's
        own disturbances, however uneven, are better explained by jumps."""
        noisy = np.nanmedian(np.abs(self.sizes), axis=0) > POLICY.exact_sensor_sigmas
        sizes = np.abs(self.sizes[(seen := np.isfinite(self.sizes) & ~self.out & noisy)])
        if len(sizes) <= POLICY.fewest_samples:
            return False
        typical = np.median(sizes) / _MEDIAN
        chance = POLICY.significant_sigmas / np.sqrt(2 * _EFFICIENCY * len(sizes))
        large = sizes > POLICY.suspect_sigmas * typical
        jumps = np.maximum(self.jumps, np.roll(self.jumps, -1, axis=0))[seen]
        lone = sizes[large] >= jumps[large] * (1 - 1e-6)
        return bool(typical < (1 - chance) * np.sqrt(np.mean(sizes**2)) and lone.mean() > 0.5)

    def echoed(self, cells: Mask) -> Mask:
        """The stretches of these unseen samples that the plant goes on from."""
        first, echoed = self.likelihood.problem.first, np.zeros(cells.shape, dtype=bool)
        for k, rows, begins, ends in self._stretches(cells):
            last, following = rows[ends - 1], rows[np.minimum(ends, len(rows) - 1)]
            goes_on = (
                self.innovations[following, k] / self.misses[last, k] > POLICY.persisting_share
            )
            goes_on &= (np.abs(self.residuals[following, k]) > POLICY.suspect_sigmas) & ~first[
                following
            ]
            echoed[rows[cells[rows, k]], k] = np.repeat(goes_on, ends - begins)
        return echoed

    def with_inputs(self, cells: Mask) -> Mask:
        """The stretches that begin as an input moves, if most do and that is no accident.

        The plant would also have done it after other moves as large.
        """
        explained = np.zeros(cells.shape, dtype=bool)
        moves = self._moves * (self._moves > np.sqrt(np.mean(self._moves**2, axis=0)))
        recent = np.max([np.roll(moves, lag, axis=0) for lag in range(_REACTION + 1)], axis=0)
        for k, rows, begins, ends in self._stretches(cells):
            for move in recent[rows].T:
                hits, after = move[begins] > 0, np.mean(move > 0)
                chance = bdtrc(hits.sum() - 1, len(hits), after) * moves.shape[1]
                if not (chance < POLICY.screening_level and hits.mean() > 0.5 > after):
                    continue
                occasions = len(stretches(move >= move[begins][hits].min())[0])
                if hits.sum() >= POLICY.reaction_share * occasions:
                    explained[rows[cells[rows, k]], k] |= np.repeat(hits, ends - begins)
        return explained

    def _stretches(self, cells: Mask) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """For each sensor, the rows of its samples and the stretches of `cells` among them."""
        for k in np.flatnonzero(cells.any(axis=0)).tolist():
            rows = np.flatnonzero(np.isfinite(self.misses[:, k]))
            yield k, rows, *stretches(cells[rows, k])

    @cached_property
    def _moves(self) -> Array:
        problem = self.likelihood.problem
        inputs = problem.drive[:, : problem.m]
        return np.abs(inputs - np.roll(inputs, 1, axis=0)) * ~problem.first[:, None]


def _among_its_like(sizes: Array, likeness: np.ndarray, at: np.ndarray, windows: float) -> Array:
    """For each of these samples, the median size of those next to it in order of `likeness`.

    Large ones excuse each other only if they crowd more than chance allows in so many `windows`.
    """
    order = np.argsort(likeness, kind="stable")
    around = np.abs(
        np.argsort(order)[at, None] + np.arange(-POLICY.half_window, POLICY.half_window + 1)
    )
    usual = np.median(sizes[order][np.minimum(around, 2 * len(sizes) - 2 - around)], axis=1)
    least, width = sizes[at].min(), min(2 * POLICY.half_window + 1, len(sizes))
    large = np.flatnonzero(sizes[order] >= least)
    crowd = np.max(np.searchsorted(large, large + width) - np.arange(len(large)))
    by_chance = bdtrc(crowd - 1, len(large), width / len(sizes)) * windows > POLICY.screening_level
    return np.where(by_chance & (usual >= least), 0.0, usual)
