"""How far each sample lies from what all the others predict, and whether the plant moved there.

A kept sample's error is α/κ with the variance 1/κ, from the smoother. The same pass gives v²/N, the
evidence for a jump in a state (de Jong and Penzer, 1998). An outlier explains more than any jump.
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
from sysid.kernel.system import System
from sysid.model.parameters import CLEAN, NEARLY_CLEAN, Parameters

_ANY_START = 100  # widens the prior, so that a run's first sample is judged by the next ones alone
MEDIAN = 0.6745  # of a Gaussian's magnitude
_EFFICIENCY = 0.37  # of that median, as an estimate of σ
_TIE = 1 - 1e-6  # an outlier that explains as much as a jump, but for rounding, wins


@dataclass(frozen=True, eq=False)
class Deviations:
    """Leave-one-out residuals: a column for each sensor, with NaN where there is no sample."""

    likelihood: Likelihood
    system: System  # with a wide prior
    left_out: Mask  # the samples that the model did not see
    errors: Array  # each sample, less what the others predict
    standardised: Array  # the errors over their standard deviations
    jumps: Array  # the most that a jump would explain at each row, in the same terms
    innovations: Array  # of the filter
    residuals: Array  # the standardised innovations

    @classmethod
    def of(cls, likelihood: Likelihood, at: Parameters, left_out: Mask) -> "Deviations":
        """`likelihood` has every sample, also those to be `left_out`."""
        sensing, y = likelihood.sensing, likelihood.data.y
        system = _with_wide_prior(likelihood, at)
        unseen = left_out[:, sensing.sensor_of]
        data = likelihood.data._replace(y=np.where(unseen, np.nan, y))
        smoothed = run_smoother(system, data, watched=system.C if left_out.any() else None)
        filtered = smoothed.filtered

        # The smoother's arrays are reused, since a long log has no room for more.
        variances = np.reciprocal(smoothed.sample_information, out=smoothed.sample_information)
        errors = smoothed.sample_scores
        errors *= variances
        if left_out.any():
            rows = np.flatnonzero(left_out.any(axis=1))
            of_rows = y[rows] - smoothed.states[rows] @ system.C.T - data.u[rows] @ system.D.T
            errors[unseen] = of_rows[unseen[rows]]
            variances[unseen] = (smoothed.variances + data.variances(system.R))[unseen]

        n = likelihood.n
        state_jumps = np.abs(smoothed.state_scores[:, :n], out=smoothed.state_scores[:, :n])
        state_jumps /= np.sqrt(smoothed.state_information[:, :n])
        state_jumps[likelihood.problem.first] = 0
        del smoothed, data
        jumps = _jumps_by_sensor(state_jumps, system.C[: left_out.shape[1], :n])
        return cls(
            likelihood,
            system,
            left_out,
            errors=sensing.by_sensor(errors),
            standardised=sensing.by_sensor(errors / np.sqrt(variances)),
            jumps=jumps,
            innovations=sensing.by_sensor(filtered.innovations),
            residuals=sensing.by_sensor(filtered.residuals),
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
        chance allows. A kept one must also be better explained as an outlier than as a jump.

        While outliers inflate the model's noise, the median error gives the truer scale, though
        none below `least_scale` is taken. A sample must also stand out among its neighbours.
        """
        outliers = np.zeros(self.left_out.shape, dtype=bool)
        total = np.isfinite(self.standardised).sum()
        for sensor, column in enumerate(self.standardised.T):
            rows = np.flatnonzero(np.isfinite(column) & ~self.likelihood.problem.lead_in)
            if len(rows) <= POLICY.fewest_samples:
                continue
            sizes = np.abs(column[rows])
            threshold = limit or margin * by_chance(len(rows), total)
            scale = max(np.median(sizes) / MEDIAN, least_scale)
            flicker = max(POLICY.flicker_steps * resolution[sensor], NEARLY_CLEAN)
            visible = np.abs(self.errors[rows, sensor]) > flicker
            large = np.flatnonzero(visible & (sizes > threshold * scale))

            no_jump = sizes[large] >= self._jumps_around(sensor, rows)[large] * _TIE
            large = large[self.left_out[rows[large], sensor] | no_jump]
            if len(large):
                usual = self._usual_sizes(sizes, rows, large, total)
                outliers[rows[large], sensor] = sizes[large] > threshold * usual
        return outliers

    def _jumps_around(self, sensor: int, rows: np.ndarray) -> Array:
        """For each of a sensor's samples, the largest jump from the one before to the one after."""
        begins = np.append(0, rows[:-1] + 1)
        before = np.maximum.reduceat(self.jumps[: rows[-1] + 1, sensor], begins)
        after = np.append(before[1:], 0)
        return np.maximum(before, after)

    def _usual_sizes(self, sizes: Array, rows: np.ndarray, large: np.ndarray, total: int) -> Array:
        """For the `large` samples, the most that is usual among their neighbours: those around them
        in time, and those after a like move of each input."""
        orderings = (rows, *self._input_moves[rows].T)
        windows = len(orderings) * total / POLICY.half_window
        usual = [_median_of_neighbours(sizes, key, large, windows) for key in orderings]
        return np.asarray(np.max(usual, axis=0, initial=0))

    @property
    def spiky(self) -> bool:
        """Whether lone samples make clearly more of the noise than a Gaussian's would. A plant's
        own disturbances, however uneven, are better explained by jumps."""
        noisy = np.nanmedian(np.abs(self.standardised), axis=0) > POLICY.exact_sensor_sigmas
        tested = np.isfinite(self.standardised) & ~self.left_out & noisy
        sizes = np.abs(self.standardised[tested])
        if len(sizes) <= POLICY.fewest_samples:
            return False
        robust_scale = np.median(sizes) / MEDIAN
        scatter = POLICY.significant_sigmas / np.sqrt(2 * _EFFICIENCY * len(sizes))
        if not robust_scale < (1 - scatter) * np.sqrt(np.mean(sizes**2)):
            return False
        large = sizes > POLICY.suspect_sigmas * robust_scale
        jumps = np.maximum(self.jumps, np.roll(self.jumps, -1, axis=0))[tested]
        lone = sizes[large] >= jumps[large] * _TIE
        return bool(lone.mean() > 0.5)

    def persisting(self, cells: Mask) -> Mask:
        """The stretches of these left-out samples whose error goes on into the next sample, so that
        the plant itself must have moved."""
        persisting = np.zeros(cells.shape, dtype=bool)
        for sensor, rows, begins, ends in self.stretches(cells):
            last = rows[ends - 1]
            following = rows[np.minimum(ends, len(rows) - 1)]
            share = self.innovations[following, sensor] / self.errors[last, sensor]
            significant = np.abs(self.residuals[following, sensor]) > POLICY.suspect_sigmas
            same_run = ~self.likelihood.problem.first[following]
            goes_on = (share > POLICY.persisting_share) & significant & same_run
            persisting[rows[cells[rows, sensor]], sensor] = np.repeat(goes_on, ends - begins)
        return persisting

    def following_inputs(self, cells: Mask) -> Mask:
        """The stretches that begin as an input moves, if most do and that is no accident.

        A plant that reacts so would also have done it after other moves as large.
        """
        moves = self._input_moves
        large_moves = moves * (moves > np.sqrt(np.mean(moves**2, axis=0)))
        lags = range(POLICY.reaction_rows + 1)
        recent_moves = np.max([np.roll(large_moves, lag, axis=0) for lag in lags], axis=0)

        explained = np.zeros(cells.shape, dtype=bool)
        for sensor, rows, begins, ends in self.stretches(cells):
            for recent in recent_moves[rows].T:
                hits = recent[begins] > 0
                base_rate = np.mean(recent > 0)
                p_value = bdtrc(hits.sum() - 1, len(hits), base_rate) * moves.shape[1]
                if not (p_value < POLICY.screening_level and hits.mean() > 0.5 > base_rate):
                    continue
                as_large, _ = stretches(recent >= recent[begins][hits].min())
                if hits.sum() >= POLICY.reaction_share * len(as_large):
                    explained[rows[cells[rows, sensor]], sensor] |= np.repeat(hits, ends - begins)
        return explained

    def stretches(self, cells: Mask) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """For each sensor, the rows of its samples and the stretches of `cells` among them."""
        for sensor in np.flatnonzero(cells.any(axis=0)).tolist():
            rows = np.flatnonzero(np.isfinite(self.errors[:, sensor]))
            yield sensor, rows, *stretches(cells[rows, sensor])

    @cached_property
    def _input_moves(self) -> Array:
        problem = self.likelihood.problem
        inputs = problem.drive[:, : problem.m]
        return np.abs(inputs - np.roll(inputs, 1, axis=0)) * ~problem.first[:, None]


def by_chance(samples: int, total: int) -> float:
    """The sigmas that none of `total` errors reaches, if sigma is from the median of `samples`."""
    return float(-stdtrit(_EFFICIENCY * samples, POLICY.false_alarm / total / 2))


def _with_wide_prior(likelihood: Likelihood, at: Parameters) -> System:
    """The system with some noise on every sensor, and next to no knowledge of the initial state."""
    system = likelihood.system(replace(at, r=np.maximum(at.r, CLEAN**2)))
    wider = np.where(np.arange(len(system.prior)) < likelihood.n, _ANY_START, 1)
    system = system._replace(prior=wider * system.prior)
    if (plant := system.varying) and plant.known_initial.any():
        # Its initial states are in θ, and must not seem certain either.
        prior = np.where(wider > 1, _ANY_START * at.level, system.prior)
        unknown = plant._replace(known_initial=np.zeros_like(plant.known_initial))
        system = system._replace(prior=prior, varying=unknown)
    return system


def _jumps_by_sensor(state_jumps: Array, C: Array) -> Array:
    """At each row, the largest jump in a state that could move each sensor: its own states and the
    hidden ones, or all of them if its reading is computed."""
    hidden = ~C.any(axis=0)
    computed = ~C.any(axis=1, keepdims=True)
    behind = (C != 0) | hidden | computed
    jumps = [np.fmax.reduce(state_jumps[:, states], axis=1, initial=0) for states in behind]
    return np.nan_to_num(np.column_stack(jumps), copy=False)


def _median_of_neighbours(
    sizes: Array, key: np.ndarray, large: np.ndarray, windows: float
) -> Array:
    """For each of the `large` samples, the median size of those next to it in order of `key`.

    Large ones excuse each other only if they crowd more than chance allows in so many `windows`.
    """
    order = np.argsort(key, kind="stable")
    in_order = sizes[order]
    offsets = np.arange(-POLICY.half_window, POLICY.half_window + 1)
    around = np.abs(np.argsort(order)[large, None] + offsets)  # reflected at both ends
    around = np.minimum(around, 2 * len(sizes) - 2 - around)
    medians = np.median(in_order[around], axis=1)

    least = sizes[large].min()
    width = min(len(offsets), len(sizes))
    places = np.flatnonzero(in_order >= least)
    crowd = np.max(np.searchsorted(places, places + width) - np.arange(len(places)))
    p_value = bdtrc(crowd - 1, len(places), width / len(sizes)) * windows
    return np.where((p_value > POLICY.screening_level) & (medians >= least), 0.0, medians)
