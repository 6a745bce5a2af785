"""Settling what the user left open: some delays, or the whole model structure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from sysid.data.lags import Span
from sysid.data.log import Log
from sysid.data.settings import Settings
from sysid.estimate.multistart import Effort
from sysid.kinds.kind import Kind, SearchOptions
from sysid.posing.posing import blanked
from sysid.select.auto import Selection, select
from sysid.select.candidate import Candidate
from sysid.select.compare import bic_gain, compare
from sysid.select.cross_validation import CrossValidation
from sysid.select.delays import find_delays
from sysid.select.feedback import Feedback, find_controller
from sysid.select.late_sensors import sensor_delay_interval
from sysid.select.outliers import without_outliers
from sysid.select.paths import path_model
from sysid.select.pool import Pool
from sysid.select.stepwise import Unresolved

# Enough to tell structures apart. The one chosen then gets the full search.
EFFORT = Effort(equations=6000, width=3, iterations=30, rough=True)


@dataclass(frozen=True)
class ChosenStructure:
    candidate: Candidate | None = None  # a quick fit of it; None if it is the one stated
    intervals: Mapping[str, Span] = field(default_factory=dict)  # of the delays that were found
    selection: Selection | None = None  # the record of the search


def with_found_delays(
    kind: type[Kind], runs: Sequence[Log], settings: Settings, unresolved: Unresolved
) -> ChosenStructure:
    """The stated structure, with the delays that the user asked to have found."""
    if not unresolved.delays:
        return ChosenStructure()

    # Outliers and a controller come first, or a delay would be chosen for imitating them.
    pool = Pool(kind, runs, EFFORT)
    if settings.robust:
        pool = _without_outliers(pool, settings)
    start = pool.fit(settings)
    feedback = Feedback() if start.exact else find_controller(pool, start)
    if feedback.closed_loop and feedback.accepted:
        start = feedback.closed_loop
    return ChosenStructure(*find_delays(pool, start, unresolved.delays))


def choose_structure(
    stated: Candidate, runs: Sequence[Log], unresolved: Unresolved, so_far: ChosenStructure
) -> ChosenStructure:
    """From the fit of the stated structure, and the runs without its outliers."""
    pool = Pool(type(stated.plant), runs, EFFORT)
    options, settings = unresolved.options, replace(stated.settings, law=None)

    # Paths come before the free search, which would grow hidden states to imitate their delays.
    paths = path_model(pool, stated, settings, options) if "paths" in options else None
    if paths and not paths.rejected:
        return _as_paths(paths, stated, stated)
    selection = select(pool, stated, unresolved)
    best = selection.winner
    if "paths" in options and not (paths or best is stated or best.plant.held_basis):
        paths = path_model(pool, best, settings, options)
    free_fits = best, selection.cross_validation.ml_fit
    if paths and all(compare(free, paths) > 0 for free in free_fits):
        return _as_paths(paths, best, stated)
    if best is stated:
        return replace(so_far, candidate=None, selection=selection)

    # Each interval holds the delay that was chosen, even if cross-validation chose it.
    searched = unresolved.spans
    chosen = {name: steps for name, steps in best.settings.delay.items() if name in searched}
    _, found = find_delays(pool, best, {name: searched[name] for name in chosen}, screen=False)
    intervals = {
        name: (min(low, chosen[name]), max(high, chosen[name]))
        for name, (low, high) in found.items()
    }
    for name in sorted(best.settings.delay.keys() - {*settings.delay, *searched}):
        intervals[name] = sensor_delay_interval(pool, best, name)
    return ChosenStructure(best, intervals, selection)


def _as_paths(paths: Candidate, free: Candidate, stated: Candidate) -> ChosenStructure:
    bics = {free: bic_gain(free, paths), paths: 0.0}
    return ChosenStructure(paths, {}, Selection(stated, CrossValidation.skipped(paths), bics))


def _without_outliers(pool: Pool, settings: Settings) -> Pool:
    def quick_fit(_: SearchOptions, runs: Sequence[Log]) -> Candidate:
        return pool.of(runs).fit(settings)

    _, outliers = without_outliers(pool.runs, settings, quick_fit)
    return pool.of(blanked(pool.runs, outliers.cells))
