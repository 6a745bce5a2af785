"""Fitting without the samples that are not measurements of the plant.

Whatever looks wrong by its value alone is left out of a first fit. Every sample is then tested
against what the others predict, and the model refitted without those that fail. As the worst go the
noise shrinks, and smaller ones show. Only if it shrinks much can the first optimum be a wrong
one, so only then does the multistart run again. The samples that remain beyond doubt stay out.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from sysid.common.checks import Mask
from sysid.common.pace import go_on
from sysid.common.policy import POLICY
from sysid.data.log import Log
from sysid.data.settings import Settings
from sysid.diagnostics.deviations import Deviations
from sysid.diagnostics.outliers import Outliers
from sysid.diagnostics.screening import Screen, screen
from sysid.estimate.likelihood import Likelihood
from sysid.estimate.refiner import Estimate
from sysid.estimate.residuals import rejected
from sysid.estimate.starts.least_squares import LeastSquares
from sysid.kinds.kind import SearchOptions
from sysid.model.modes import cut_at_long_gaps
from sysid.model.parameters import CLEAN, NEARLY_CLEAN
from sysid.posing.posing import as_reported, blanked, pose
from sysid.select.candidate import Candidate
from sysid.select.compare import logger

_MOST_PASSES = 25
_MOST_RESTARTS = 3
_OPENING = 2  # sampled rows of a run, which are enough to give a bent model its first state
_ITERATIONS = 6  # of each refit
_SETTLED = 0.8  # the share of the noise's variance that a pass leaves, once no more is to be found


def without_outliers(
    runs: Sequence[Log],
    settings: Settings,
    search: Callable[[SearchOptions, Sequence[Log]], Candidate],
) -> tuple[Candidate, Outliers]:
    """If there are no glitches, the result is that of `search(Brief(), runs)`. Without
    `settings.robust` they are found but kept."""
    suspects = screen(runs)
    out = suspects.far | suspects.frozen | suspects.clipped
    first = latest = search(SearchOptions(), blanked(runs, (screened := out) * settings.robust))
    if not np.isfinite(latest.estimate.value) or (latest.estimate.rms < CLEAN and not out.any()):
        return latest, Outliers(none := np.zeros(out.shape, dtype=bool), none, none)
    for restart in range(_MOST_RESTARTS + 1):
        found_outliers, estimate, doubtful = _concentrate(runs, settings, latest, suspects, out)
        last = not settings.robust or restart == _MOST_RESTARTS
        if last or doubtful is None or np.array_equal(doubtful, out):
            break
        logger.info("%d doubtful samples made most of the noise: starting again", doubtful.sum())
        latest, out = search(SearchOptions(), blanked(runs, doubtful)), doubtful
    if np.array_equal(found_outliers.cells, screened):
        latest = first
    elif settings.robust and not np.array_equal(found_outliers.cells, out):
        logger.info("%d samples are glitches: refitting", found_outliers.cells.sum())
        near = SearchOptions([(latest.plant, estimate)], afresh=False)
        search_options = (
            near if found_outliers.cells.any() or estimate.rms < CLEAN else SearchOptions()
        )
        latest = search(search_options, blanked(runs, found_outliers.cells))
    if settings.robust and found_outliers.spikes.any() and not latest.estimate.by_least_squares:
        found_outliers = replace(found_outliers, unresolved=_still_bent(latest))
    return latest, found_outliers


def _still_bent(fitted: Candidate) -> bool:
    """Whether lone samples that no test could single out still decide what the model is."""
    problem, estimate = fitted.problem, fitted.estimate
    none = np.zeros((len(problem.row), problem.sensors), dtype=bool)
    found = Deviations.of(fitted.refiner.likelihood, estimate.parameters, none)
    if not found.spiky:
        return False
    sizes = np.abs(found.sizes)
    typical = np.nanmedian(sizes, axis=0)
    if (
        typical < POLICY.exact_sensor_sigmas
    ).any():  # the other sensors are exact, so these would be too
        return True
    rest = problem.blanked(sizes > POLICY.suspect_sigmas * typical).trimmed()
    moved = fitted.refiner.on(rest).maximum_likelihood(estimate, _ITERATIONS).theta - estimate.theta
    return bool(np.abs(moved).max(initial=0) > POLICY.outlier_bias)


def _concentrate(
    runs: Sequence[Log], settings: Settings, first: Candidate, suspects: Screen, left_out: Mask
) -> tuple[Outliers, Estimate, Mask | None]:
    """The glitches and the estimate without them. If they made most of the noise, `first` may lie
    at the wrong optimum, and then also every sample that a new search should do without."""
    estimate, scaling = first.estimate, first.plant.scaling
    if CLEAN <= estimate.rms < np.inf:  # the rounds alone, which estimate no noise
        noises = first.refiner.likelihood.with_noise(estimate.theta, 1.0, 0.01)
        estimate = first.refiner.unrefined(estimate.start, noises)
    whole = scaling.apply(pose(runs, settings))
    resolution = suspects.resolution / scaling.scale[: whole.sensors]

    def posed(cells: Mask) -> Mask:
        """From the log's rows to those that the samples describe."""
        return (pose(blanked(runs, cells), settings).unknown & ~whole.unknown)[:, : whole.sensors]

    def reported(cells: Mask) -> Mask:
        return as_reported(runs, settings, cells.astype(float)) == 1

    def deviations(out: Mask) -> Deviations:
        kept = cut_at_long_gaps(whole.blanked(out), first.refiner.dynamics(estimate))
        plant = first.plant.on(kept)  # whose prior no glitch has widened
        likelihood = Likelihood(replace(whole, linked=kept.linked), plant)
        return Deviations.of(likelihood, estimate.parameters, out)

    none = np.zeros(suspects.far.shape, dtype=bool)
    out, far, *stuck = (
        posed(cells) if cells.any() else none
        for cells in (left_out, suspects.far, suspects.frozen, suspects.clipped)
    )
    found = deviations(out)
    first_noise = estimate.parameters.level
    frozen, clipped = (cells & _unlike(found, cells, resolution, suspects.noisy) for cells in stuck)
    certain, level = found.beyond(resolution) & ~(stuck[0] | stuck[1]), np.inf
    visited = {certain.tobytes()}
    # In a short log, many glitches can hide each other from every test.
    begun = certain.any() or found.spiky
    first_level = _median_square(found) if begun else 0.0
    for _ in range(_MOST_PASSES if begun and estimate.rms >= CLEAN and go_on() else 0):
        out = found.beyond(
            resolution, POLICY.suspect_sigmas
        )  # on the way it is safer to leave out too much
        out |= certain | frozen | clipped
        kept = cut_at_long_gaps(whole.blanked(out), first.refiner.dynamics(estimate)).trimmed()
        estimate = first.refiner.on(kept).maximum_likelihood(estimate, _ITERATIONS)
        found = deviations(out)
        certain = found.beyond(resolution) & ~(frozen | clipped)
        previous, level = level, _median_square(found)
        settled = certain.tobytes() in visited and not level < _SETTLED * previous
        if settled or level < NEARLY_CLEAN**2:  # below which only least squares can go on
            break
        visited.add(certain.tobytes())
    # One state that is still bent can hold up the mean noise, but not the median miss.
    quieter = level < max(NEARLY_CLEAN**2, first_level / POLICY.restart_noise_ratio)
    quieter |= estimate.parameters.level < first_noise / POLICY.restart_noise_ratio
    # Only later samples can test a run's first ones, and a model can bend to meet those.
    seen, run = whole.sampled, whole.run
    count: np.ndarray = np.cumsum(seen) - (np.cumsum(seen) - seen)[whole.first][run - 1]
    opening = np.asarray(
        (count <= _OPENING) & (np.bincount(run, seen) > POLICY.fewest_samples)[run]
    )
    out = out | certain | (opening[:, None] & ~whole.unknown[:, : whole.sensors])
    doubtful = reported(out) if quieter else None
    if certain.any() and estimate.rms < CLEAN:  # which no long gap can blur, as it can the filter
        states = LeastSquares(whole.blanked(out)).states(estimate.theta)
        certain &= (np.abs(whole.samples - states) > NEARLY_CLEAN)[:, : whole.sensors]
    if certain.any():
        found = deviations(certain | frozen | clipped)
        # Unless the rest now fit exactly, the model's own noise has the last word. A wrong model
        # also makes large misses of its own.
        if _median_square(found) > CLEAN**2:
            margin = POLICY.wrong_model_margin if rejected(whole, found.residuals) else 1.0
            certain &= found.beyond(resolution, margin=margin, least_scale=1.0)
        certain &= ~found.echoed(certain) & ~found.with_inputs(certain | far)
    return Outliers(reported(certain), reported(frozen), reported(clipped)), estimate, doubtful


def _median_square(found: Deviations) -> float:
    return float(np.nanmedian(found.misses**2))


def _unlike(found: Deviations, cells: Mask, resolution: np.ndarray, noisy: Mask) -> Mask:
    """The sensors whose repeats are not what they would have read anyway."""

    def rms(values: np.ndarray, among: Mask) -> np.ndarray:
        return np.sqrt(np.nansum(values**2 * among, axis=0) / among.sum(axis=0))

    off = (rms(found.sizes, cells) > POLICY.stuck_sigmas) | noisy
    return np.asarray(off & (rms(found.misses, cells) > np.maximum(resolution, 10 * CLEAN)))
