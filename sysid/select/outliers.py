"""Fitting without the samples that are not measurements of the plant.

Whatever looks wrong by its value alone is left out of a first fit. Every sample is then tested
against what the others predict, and the model refitted without those that fail. As the worst go the
noise shrinks, and smaller ones show. Only if it shrinks much can the first optimum be a wrong
one, so only then does the multistart run again. The samples that still clearly fail stay out.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.pace import go_on
from sysid.common.policy import POLICY
from sysid.data.log import Log
from sysid.data.settings import Settings
from sysid.diagnostics.deviations import Deviations
from sysid.diagnostics.outliers import Outliers
from sysid.diagnostics.screening import Screen, screen
from sysid.diagnostics.true_samples import disturbances, local_limits
from sysid.estimate.likelihood import Likelihood
from sysid.estimate.refiner import Estimate
from sysid.estimate.residuals import rejected
from sysid.estimate.starts.least_squares import LeastSquares
from sysid.kinds.kind import SearchOptions
from sysid.model.modes import cut_at_long_gaps
from sysid.model.parameters import CLEAN, NEARLY_CLEAN
from sysid.posing.posing import blanked, pose
from sysid.posing.problem import Problem
from sysid.select.candidate import Candidate
from sysid.select.compare import logger

_MOST_PASSES = 25
_HIGH_ORDER_PASSES = 3  # each of which is dear, and whose start was near the optimum already
_MOST_RESTARTS = 3
_OPENING_ROWS = 2  # sampled rows of a run, which are enough to set a biased model's initial state
_ITERATIONS = 6  # of each refit
_MOST_RETRIALS = 8  # spikes that each get a refit of their own
_SETTLED = 0.8  # the share of the noise's variance that a pass leaves, once no more is to be found


def without_outliers(
    runs: Sequence[Log],
    settings: Settings,
    search: Callable[[SearchOptions, Sequence[Log]], Candidate],
) -> tuple[Candidate, Outliers]:
    """The fit without the outliers, and where they are.

    If there are none, the fit is that of `search(SearchOptions(), runs)`. Without `settings.robust`
    they are found but kept.
    """
    suspects = screen(runs)
    screened = suspects.far | suspects.frozen | suspects.clipped
    first = search(SearchOptions(), blanked(runs, screened & settings.robust))
    if not np.isfinite(first.estimate.value) or (first.estimate.rms < CLEAN and not screened.any()):
        none = np.zeros(screened.shape, dtype=bool)
        return first, Outliers(none, none, none)

    latest, left_out = first, screened
    for restart in range(_MOST_RESTARTS + 1):
        trimming = _Trimming(runs, settings, latest, suspects)
        outliers, estimate, restart_without = trimming.run(left_out)
        # A high order has only the one start, so a new search would find nothing new.
        last = not settings.robust or restart == _MOST_RESTARTS or latest.plant.held_basis
        if last or restart_without is None or np.array_equal(restart_without, left_out):
            break
        left_out = restart_without
        logger.info("%d suspect samples made most of the noise: starting again", left_out.sum())
        latest = search(SearchOptions(), blanked(runs, left_out))

    if np.array_equal(outliers.cells, screened):
        latest = first
    elif settings.robust and not np.array_equal(outliers.cells, left_out):
        logger.info("%d samples are outliers: refitting", outliers.cells.sum())
        if outliers.cells.any() or estimate.rms < CLEAN:
            options = SearchOptions([(latest.plant, estimate)], afresh=False)
        else:
            options = SearchOptions()
        latest = search(options, blanked(runs, outliers.cells))

    if settings.robust and outliers.spikes.any() and not latest.estimate.by_least_squares:
        outliers = replace(outliers, unresolved=_still_biased(latest))
    return latest, outliers


def _still_biased(fitted: Candidate) -> bool:
    """Whether lone samples that no test could single out still decide what the model is."""
    problem, estimate = fitted.problem, fitted.estimate
    none = np.zeros((len(problem.row), problem.sensors), dtype=bool)
    deviations = Deviations.of(fitted.refiner.likelihood, estimate.parameters, none)
    if not deviations.spiky:
        return False
    sizes = np.abs(deviations.standardised)
    typical = np.nanmedian(sizes, axis=0)
    if (typical < POLICY.exact_sensor_sigmas).any():  # some are exact, so the others would be too
        return True
    trimmed = problem.blanked(sizes > POLICY.suspect_sigmas * typical).trimmed()
    refitted = fitted.refiner.on(trimmed).maximum_likelihood(estimate, _ITERATIONS)
    return bool(np.abs(refitted.theta - estimate.theta).max(initial=0) > POLICY.outlier_bias)


class _Trimmed(NamedTuple):
    outliers: Outliers
    estimate: Estimate  # without them
    # If they made most of the noise, the first fit may lie at the wrong optimum. These are then
    # the samples that a new search should do without.
    restart_without: Mask | None


class _Trimming:
    """Leaves out the samples that deviate most and refits, in turns, from one first fit.

    The masks that it takes and returns are on the log's rows. Inside, they are on the rows that the
    samples describe, which differ for a late sensor.
    """

    def __init__(
        self, runs: Sequence[Log], settings: Settings, first: Candidate, suspects: Screen
    ) -> None:
        self.runs = runs
        self.settings = settings
        self.first = first
        self.suspects = suspects
        scaling = first.plant.scaling
        self.whole = scaling.apply(pose(runs, settings))
        self.resolution = suspects.resolution / scaling.scale[: self.whole.sensors]

        self.estimate = first.estimate
        if CLEAN <= self.estimate.rms < np.inf:  # the rounds alone, which estimate no noise
            noises = first.refiner.likelihood.with_noise(self.estimate.theta, 1.0, 0.01)
            self.estimate = first.refiner.unrefined(self.estimate.start, noises)

    def run(self, left_out: Mask) -> _Trimmed:
        """`left_out` are the samples that the first fit did not see."""
        deviations = self._deviations(self._posed(left_out))
        frozen = self._posed(self.suspects.frozen)
        clipped = self._posed(self.suspects.clipped)
        spikes = deviations.beyond(self.resolution) & ~(frozen | clipped)
        frozen &= self._repeats_are_wrong(deviations, frozen)
        clipped &= self._repeats_are_wrong(deviations, clipped)
        stuck = frozen | clipped

        quieter = False
        # In a short log, many outliers can hide each other from every test.
        if (spikes.any() or deviations.spiky) and self.estimate.rms >= CLEAN and go_on():
            first_square = _median_square(deviations)
            first_noise = self.estimate.parameters.level
            deviations, spikes = self._refit_until_settled(deviations, spikes, stuck)
            # One state that is still biased can hold up the mean noise, but not the median.
            ratio = POLICY.restart_noise_ratio
            quieter = _median_square(deviations) < max(NEARLY_CLEAN**2, first_square / ratio)
            quieter |= self.estimate.parameters.level < first_noise / ratio

        suspect = deviations.left_out | spikes | self._opening_samples()
        restart_without = self._reported(suspect) if quieter else None
        spikes = self._confirmed(spikes, stuck, suspect)
        outliers = Outliers(self._reported(spikes), self._reported(frozen), self._reported(clipped))
        return _Trimmed(outliers, self.estimate, restart_without)

    def _refit_until_settled(
        self, deviations: Deviations, spikes: Mask, stuck: Mask
    ) -> tuple[Deviations, Mask]:
        """Moves `self.estimate`, and returns the deviations and the spikes under the last one."""
        visited = {spikes.tobytes()}
        previous_square = np.inf
        for _ in range(_HIGH_ORDER_PASSES if self.first.plant.held_basis else _MOST_PASSES):
            # On the way it is safer to leave out too much.
            left_out = deviations.beyond(self.resolution, POLICY.suspect_sigmas) | spikes | stuck
            refiner = self.first.refiner.on(self._without(left_out).trimmed())
            self.estimate = refiner.maximum_likelihood(self.estimate, _ITERATIONS)
            deviations = self._deviations(left_out)
            spikes = deviations.beyond(self.resolution) & ~stuck

            square = _median_square(deviations)
            settled = spikes.tobytes() in visited and not square < _SETTLED * previous_square
            if settled or square < NEARLY_CLEAN**2:  # below which only least squares can go on
                break
            visited.add(spikes.tobytes())
            previous_square = square
        return deviations, spikes

    def _confirmed(self, spikes: Mask, stuck: Mask, suspect: Mask) -> Mask:
        """The spikes that the final estimate still rejects, and that the plant did not cause."""
        whole = self.whole
        if spikes.any() and self.estimate.rms < CLEAN:
            # No long gap can blur least squares, as it can the filter.
            states = LeastSquares(whole.blanked(suspect)).states(self.estimate.theta)
            spikes = spikes & (np.abs(whole.samples - states) > NEARLY_CLEAN)[:, : whole.sensors]
        if not spikes.any():
            return spikes

        deviations = self._deviations(spikes | stuck)
        # Unless the rest now fit exactly, the model's own noise has the last word.
        noisy = _median_square(deviations) > CLEAN**2
        if noisy:
            # A wrong model also makes large errors of its own.
            margin = POLICY.wrong_model_margin if rejected(whole, deviations.residuals) else 1.0
            spikes = spikes & deviations.beyond(self.resolution, margin=margin, least_scale=1.0)
        far = self._posed(self.suspects.far)
        spikes = (
            spikes & ~deviations.persisting(spikes) & ~deviations.following_inputs(spikes | far)
        )
        if noisy and spikes.any():
            spikes &= ~disturbances(deviations, deviations.left_out & ~stuck)
            spikes &= self._studentised(deviations, spikes) > local_limits(deviations, spikes)
        return spikes

    def _studentised(self, deviations: Deviations, spikes: Mask) -> Array:
        """The sizes of the deviations, with an allowance for the model's own error.

        In a short log one sample can be all that shows a parameter. Its studentised residual is
        the geometric mean of its errors under the fits with it and without it.
        """
        sizes = np.abs(deviations.standardised)
        samples, unknowns = int(np.isfinite(sizes).sum()), self.first.entries
        short = unknowns < samples < POLICY.short_log_samples * unknowns
        if not short or spikes.sum() > _MOST_RETRIALS:
            return sizes
        for cell in map(tuple, np.argwhere(spikes)):
            others = deviations.left_out.copy()
            others[cell] = False
            refiner = self.first.refiner.on(self._without(others).trimmed())
            theta = refiner.maximum_likelihood(self.estimate, _ITERATIONS).theta
            at = replace(self.estimate.parameters, theta=theta)
            with_it = Deviations.of(deviations.likelihood, at, deviations.left_out)
            # The fit has also absorbed its share of the noise.
            share = abs(with_it.errors[cell] / deviations.errors[cell]) * (1 - unknowns / samples)
            sizes[cell] *= np.sqrt(np.fmin(share, 1))
        return sizes

    def _repeats_are_wrong(self, deviations: Deviations, repeats: Mask) -> Mask:
        """The sensors whose repeats are not what they would have read anyway."""

        def rms(values: Array) -> Array:
            return np.sqrt(np.nansum(values**2 * repeats, axis=0) / repeats.sum(axis=0))

        unlikely = (rms(deviations.standardised) > POLICY.stuck_sigmas) | self.suspects.noisy
        visible = rms(deviations.errors) > np.maximum(self.resolution, 10 * CLEAN)
        return np.asarray(unlikely & visible)

    def _opening_samples(self) -> Mask:
        """Each run's first samples. Only later ones can test them, and a model can be pulled to
        meet those."""
        whole = self.whole
        sampled, run = whole.sampled, whole.run
        so_far = np.cumsum(sampled)
        before_run: np.ndarray = (so_far - sampled)[whole.first][run - 1]
        long_enough = np.bincount(run, sampled) > POLICY.fewest_samples
        opening = np.asarray((so_far - before_run <= _OPENING_ROWS) & long_enough[run])
        return opening[:, None] & ~whole.unknown[:, : whole.sensors]

    def _without(self, cells: Mask) -> Problem:
        A = self.first.refiner.dynamics(self.estimate)
        return cut_at_long_gaps(self.whole.blanked(cells), A)

    def _deviations(self, left_out: Mask) -> Deviations:
        kept = self._without(left_out)
        plant = self.first.plant.on(kept)  # whose prior no outlier has widened
        likelihood = Likelihood(replace(self.whole, linked=kept.linked), plant)
        return Deviations.of(likelihood, self.estimate.parameters, left_out)

    def _posed(self, cells: Mask) -> Mask:
        """From the log's rows to those that the samples describe."""
        sampled = ~self.whole.unknown[:, : self.whole.sensors]
        if not cells.any():
            return np.zeros(sampled.shape, dtype=bool)
        return np.asarray(sampled & (self.whole.log_rows.placed(cells.astype(float)) == 1))

    def _reported(self, cells: Mask) -> Mask:
        """Back to the log's rows."""
        return self.whole.log_rows.reported(cells.astype(float)) == 1


def _median_square(deviations: Deviations) -> float:
    return float(np.nanmedian(deviations.errors**2))
